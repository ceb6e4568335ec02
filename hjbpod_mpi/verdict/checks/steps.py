"""Stated Euler steps are the plant. One closed loop at half the step shows how far that is from the equation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...plants.stepping import Stepper
from ...simulation.excess import excess_of
from ...simulation.paths import path
from ...simulation.plant import Plant
from ..baselines import TURNED_OFF
from ..evidence import Evidence
from ..finding import POOR_GAP, Findings

_MISLEADING = 0.25  # the relative error of the cost from which the steps are warned of
_MISLEADING_EXCESS = 0.01  # the same for a constraint, as a share of its scale
_OTHER_STARTS = 4  # that are run at half the step too
_KEYS = ("cost", "half_step_cost", "loss", "misreported", "skipped", "other_starts")
_ADVICE = "Leave stepping out, which makes it accurate, or take a smaller time step."


@dataclass(frozen=True, eq=False)
class _TwoHalves:
    """Takes each step in two halves, with the control held over both."""

    half: Stepper
    discount: float

    def native(self, step: float) -> None:
        return None

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        middle, first_costs = self.half.advance(states, controls, step / 2)
        ends, second_costs = self.half.advance(middle, controls, step / 2)
        return ends, first_costs + np.exp(-self.discount * step / 2) * second_costs


def _with_halved_steps(plant: Plant) -> Plant:
    problem = plant.problem
    halved = Plant(problem.replaced(times=problem.times / 2), plant.comm)
    steps: Any = _TwoHalves(halved.stepper, problem.discount)
    return halved.for_problem(problem).stepping_by(steps)


def _extrapolated(cost: float, half_step_cost: float, negligible: float) -> dict[str, Any]:
    """The equation's own cost, and the relative error of `cost`. Euler's error is of first order."""
    record: dict[str, Any] = dict.fromkeys(_KEYS)
    if half_step_cost == np.inf:
        return record | {"misreported": 1.0}
    estimate = 2 * half_step_cost - cost
    error = abs(estimate - cost) / (max(abs(estimate), abs(cost), negligible) or 1.0)
    return record | {"cost": estimate, "half_step_cost": half_step_cost, "misreported": error}


def _worst_from_other_starts(evidence: Evidence, halved: Plant) -> dict[str, Any] | None:
    """The same from some of `other_starts`, which may excite modes that the initial state leaves alone."""
    level = evidence.model
    task = level.task
    if (
        not task.problem.has_other_starts
        or not task.plant.work.affords(3 * _OTHER_STARTS)
        or task.plant.work.is_expensive
    ):
        return None
    records = []
    plant = task.plant.without_diffusion()
    policy = level.policy()
    for start in task.initial_conditions.starts[1 : 1 + _OTHER_STARTS]:
        cost = path(plant, policy, start, strict=False).cost
        if cost < np.inf:
            half_step_cost = path(halved, policy, start, strict=False).cost
            records.append(_extrapolated(cost, half_step_cost, evidence.negligible_cost))
    return max(records, key=lambda record: record["misreported"], default=None)


def check(evidence: Evidence) -> Findings:
    """Warns if the differential equation would pay much more or less than the stated steps say."""
    level = evidence.model
    task = level.task
    problem = level.task.problem
    record: dict[str, Any] = dict.fromkeys(_KEYS)
    found = Findings("steps", task.plant_name, {"continuous": record})
    if problem.steps_are_the_plants:
        record |= {"cost": evidence.run.cost, "loss": 0.0, "misreported": 0.0}
        return found
    stepped = evidence.steady_run(level)
    record["skipped"] = task.plant.work.too_much_to_repeat if task.settings.baselines else TURNED_OFF
    if stepped.cost == np.inf:
        record["skipped"] = "the stepped plant blows up"
    if record["skipped"]:
        found.unchecked.append("the error of the time steps")
        return found

    task.progress.say("checking the controller at half the step")
    halved_plant = _with_halved_steps(task.plant.without_diffusion())
    halved = path(halved_plant, level.policy(), strict=False)
    designed = f"The controller was designed and judged on {problem.stepping} steps, where it costs {stepped.cost:.4g}."
    if halved.cost == np.inf:
        found.warnings.append(f"{designed} At half the step the plant blows up. {_ADVICE}")
        return found
    from_others = _worst_from_other_starts(evidence, halved_plant)
    record |= _extrapolated(stepped.cost, halved.cost, evidence.negligible_cost) | {"other_starts": from_others}
    error = record["misreported"]
    how_far = f"the differential equation is about {100 * error:.1f} % off"
    at_half = f"half the step it costs {halved.cost:.4g}, so {how_far}."
    excess, broken = excess_of(task.plant, halved)
    if error > _MISLEADING:
        found.warnings.append(f"{designed} At {at_half} {_ADVICE}")
    elif from_others is not None and from_others["misreported"] > _MISLEADING:
        found.warnings.append(
            f"{designed} From one of other_starts, half the step shows that the differential equation is about "
            f"{100 * from_others['misreported']:.0f} % off. {_ADVICE}"
        )
    elif excess > _MISLEADING_EXCESS + excess_of(task.plant, stepped)[0]:
        found.warnings.append(f"At half the step a constraint is broken: {broken}. {_ADVICE}")
    elif error > POOR_GAP:
        found.claims.append(f"That is on {problem.stepping} steps; at {at_half}")
    return found
