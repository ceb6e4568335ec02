"""The checks. Each takes the evidence, and gives its findings or None if it does not apply. All are collective."""

from collections.abc import Callable

from ..evidence import Evidence
from ..finding import Findings
from . import (
    certificate,
    closed_loop,
    learnt_model,
    limits,
    margins,
    noise,
    other_starts,
    outcome,
    parameters,
    remarks,
    sensors,
    settling,
    simulator,
    steps,
    suboptimality,
    value,
)

# Warnings come in this order, so that causes stand before their effects.
CHECKS: tuple[Callable[[Evidence], Findings | None], ...] = (
    remarks.on_the_problem,
    learnt_model.check,
    simulator.check,
    limits.check,
    closed_loop.check,
    outcome.check,
    settling.check,
    noise.check,
    remarks.on_the_law,
    suboptimality.check,
    certificate.check,
    certificate.on_the_region,
    other_starts.check,
    parameters.check,
    value.check,
    steps.check,
    sensors.check,
    margins.check,
    remarks.on_the_time_limit,
)
