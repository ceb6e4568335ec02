"""Say in plain words why a closed loop does not come to rest at its target."""

import numpy as np

from .._types import Array
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.steady import holding_control
from ..reduction.growth import describe_unreachable, least_growth
from .asymptotics import NEAR, Ending, lengths
from .checks import ends_much_nearer
from .evidence import Evidence
from .long_run import LONG_TAIL

_MOSTLY = 0.5
_MOST_NAMED, _MOST_SHOWN_ENTRIES = 8, 4


def _shown(vector: Array) -> str:
    return "[" + ", ".join(f"{entry:.6g}" for entry in vector) + "]"


def more_authority(problem: Problem) -> str:
    """How to give the inputs more hold on the state, as the beginning of a sentence."""
    is_bounded = np.isfinite([problem.controls.lower, problem.controls.upper]).any()
    return "Widen the bounds" if is_bounded else "Move or add an actuator"


def unreachable(found: Evidence) -> list[str]:
    """Inputs may hold a nonlinear model in ways that its linearisation does not show."""
    model, rates, long_run = found.problem.model, found.baselines.unreachable_rates, found.long_run
    held = long_run.behaviour.ending == Ending.AT_TARGET and not long_run.growth
    proven = model.is_linear or not (isinstance(model, Model) and model.couplings or held)
    return [describe_unreachable(rates)] if rates and proven else []


def _lets_a_mode_grow(found: Evidence) -> str | None:
    if (
        found.riccati is None
        or found.riccati.growth <= least_growth(found.problem)
        or found.baselines.unreachable_rates
        or found.riccati.unheld
    ):
        return None
    return (
        f"The optimal law lets a mode grow at the rate {found.riccati.growth:.3g}, since the cost ignores it or the "
        "discount outweighs it. To have it stabilised, give it weight or lower the discount."
    )


def _cause(found: Evidence) -> str:
    behaviour = found.long_run.behaviour
    if cause := unreachable(found):
        return cause[0]
    if (
        (best := found.baselines.optimum)
        and found.checks.gap_is_large
        and not found.design.is_optimal
        and (found.run.cost == np.inf or ends_much_nearer(found.problem, best.trajectory, found.run))
    ):
        return f"The best control found does better. {found.design.advice.poor}"
    if behaviour.saturated > _MOSTLY:
        return "The input is too weak: it stays at its bounds. Widen them, or start nearer to the target."
    return _lets_a_mode_grow(found) or (
        "Either the inputs have no hold on that motion, or stopping it is not worth its cost. Move an actuator, or "
        "lower control_weight or the discount."
    )


def _steady_control(found: Evidence) -> Array | None:
    """The admissible control that would hold the target, if the cost makes the law give less."""
    problem = found.problem
    if not isinstance(problem.cost, QuadraticCost) or problem.cost.control_target.any():
        return None
    control = holding_control(problem.model, problem.target, problem.rest_control)
    if control is None or not problem.cost.of_control(control) > 0:
        return None
    return control if np.all((control >= problem.controls.lower) & (control <= problem.controls.upper)) else None


def _from_other_starts(found: Evidence) -> list[str]:
    starts, lost = found.problem.other_starts, found.design.lost_starts
    advice = more_authority(found.problem)

    def named(rows: list[int]) -> str:
        assert starts is not None
        names = [
            f"row {row + 1}" + f" {_shown(starts[row])}" * (starts.shape[1] <= _MOST_SHOWN_ENTRIES) for row in rows
        ]
        return f"{len(rows)} of other_starts ({', '.join(names[:_MOST_NAMED])}{', ...' * (len(rows) > _MOST_NAMED)})"

    if starts is None:
        count = max(len(lost), found.unseen.unsettled if found.unseen else 0) * found.problem.has_family
        return [f"From {count} of the starts that other_starts drew, the state does not settle. {advice}."] * (
            count > 0
        )
    hopeless = [row for row in found.unsettled_rows if any(np.array_equal(starts[row], start) for start in lost)]
    others = [row for row in found.unsettled_rows if row not in hopeless and found.checks.settles]
    return [
        *[f"No control was found that keeps the model finite from {named(hopeless)}. {advice}."] * bool(hopeless),
        *[f"The state does not settle from {named(others)}. {advice}, or lower the discount."] * bool(others),
    ]


def _under_noise(found: Evidence) -> list[str]:
    noisy = found.long_run.noisy
    if noisy is None or not noisy.blown_up + noisy.unsettled:
        return []
    what = (
        f"the plant blows up in {noisy.blown_up}"
        if noisy.blown_up
        else f"the state does not settle in {noisy.unsettled}"
    )
    return [
        f"With noise {found.problem.noise:g} {what} of {noisy.runs} runs, though without noise it settles. The law is "
        f"made without noise. {more_authority(found.problem)}, or start nearer to the target."
    ]


def _without_an_end(found: Evidence) -> list[str]:
    problem, behaviour = found.problem, found.long_run.behaviour
    if problem.discount or not behaviour.settles:
        return []
    paid = float(problem.cost.evaluate(behaviour.end, found.design.controller(behaviour.end)))
    goes_on = behaviour.ending == Ending.ELSEWHERE and paid * problem.times[-1] > LONG_TAIL * abs(found.run.cost)
    return [
        "Without a discount the cost has no end, since the plant goes on paying where it comes to rest. Give a "
        "discount, or a target and a control_target at which it can rest."
    ] * (goes_on or found.long_run.total == np.inf)


def settling_warnings(found: Evidence) -> list[str]:
    ending, distance = found.long_run.behaviour.ending, found.checks.final_distance
    warnings = [] if ending in (Ending.DIVERGES, Ending.MOVING) else unreachable(found)
    if ending == Ending.DIVERGES:
        warnings.append(
            f"The state diverges{': the plant blows up' * (found.long_run.total == np.inf)}. {_cause(found)}"
        )
    elif ending == Ending.MOVING:
        horizons = len(found.long_run.behaviour.costs)
        warnings.append(f"The state does not settle: after {horizons} horizon(s) it still moves. {_cause(found)}")
    elif ending == Ending.UNKNOWN:
        warnings.append(f"The state ends {distance:.3g} from the target, and may not settle. Lengthen the horizon.")
    elif found.long_run.growth and not warnings:
        cause = _lets_a_mode_grow(found) or found.design.advice.poor
        warnings.append(
            f"The resting point is unstable: a nudge grows at the rate {found.long_run.growth:.3g}. {cause}"
        )
    elif ending == Ending.ELSEWHERE and (control := _steady_control(found)) is not None:
        warnings.append(
            f"The state comes to rest {distance:.3g} from the target, since holding the target needs a steady control, "
            f"which the cost charges for. To reach it, give the cost control_target = {_shown(control)}."
        )
    return warnings + _without_an_end(found) + _under_noise(found) + _from_other_starts(found)


def settling_notes(found: Evidence) -> list[str]:
    behaviour, distance, notes = found.long_run.behaviour, found.checks.final_distance, []
    if found.design.is_optimal and (growing := _lets_a_mode_grow(found)):
        notes.append(growing)
    if behaviour.ending == Ending.ELSEWHERE and found.checks.settles and _steady_control(found) is None:
        notes.append(
            f"The state comes to rest away from the target ({distance:.3g} at the horizon): the inputs cannot hold it "
            "there, or that is not worth its cost."
        )
    elif (
        behaviour.settles
        and lengths(found.problem, found.run.states[-1] - behaviour.end) > NEAR * behaviour.reach
        or behaviour.ending == Ending.SLOWING
    ):
        notes.append(f"The state settles only after the horizon, at which it is {distance:.3g} from the target.")
    return notes
