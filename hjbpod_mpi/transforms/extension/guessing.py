"""Prepare a constrained plant for the optimiser's guesses, which may lead far beyond the constraints.

A model often means nothing there, as a tyre's slip at a standstill does. Its derivatives then lead nowhere, and its
steps take hundreds of substeps. Runs under constant controls show both.
"""

from dataclasses import replace

import numpy as np

from ..._types import Array, Comm
from ...plants.compiled import CompiledStepper
from ...plants.fixed_substeps import FixedSubsteps
from ...plants.substeps import OF_A_SURROGATE
from ...reduction.snapshots import extreme_controls
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts, roll_out, substeps_along
from .extended import ExtendedPlant

_MANY_SUBSTEPS = 40  # a step, on average; some ten times what a smooth run takes


def _idle_control(extended: ExtendedPlant, runs: Rollouts) -> Array | None:
    """The cheapest control that keeps the constraints; None if the first one, the rest control, does or none does."""
    is_broken = extended.penalised_excess(runs).max(axis=1) > extended.stepper.penalty.widths.max()
    costs = np.where(is_broken, np.inf, runs.costs)
    return None if costs[0] < np.inf or costs.min() == np.inf else runs.controls[0, costs.argmin()]


def prepared_for_guesses(extended: ExtendedPlant, comm: Comm) -> ExtendedPlant:
    """With an idle control, and with a bound on its substeps if it needs one. Collective.

    The guesses of a plant with an equilibrium come from its Riccati law, and need neither.
    """
    problem = extended.problem
    if not problem.ends:
        return extended
    plant = Plant(problem)
    controls = np.vstack([problem.rest_control, extreme_controls(problem)])
    runs = roll_out(plant, lambda _, __: controls, np.tile(problem.initial_state, (len(controls), 1)))
    idle, substeps = comm.bcast((_idle_control(extended, runs), substeps_along(plant, runs[runs.costs < np.inf])))
    stepper = extended.stepper
    if substeps > _MANY_SUBSTEPS and isinstance(stepper.base, CompiledStepper):
        stepper = replace(stepper, base=stepper.base.at_precision(OF_A_SURROGATE, FixedSubsteps.accuracy))
    problem = problem.replaced(admissible_constant=idle, scales=problem.scales)
    return replace(extended, stepper=stepper, problem=problem).with_penalty(stepper.stiffness)
