"""How well a learnt model fits its runs, and whether the closed loop stays where the recorded ones went."""

from typing import Any

import numpy as np

from ...learning.learnt import Learnt
from ...runtime.histories import by_parts
from ...transforms.identification import Identification
from ..evidence import Evidence
from ..finding import Findings, percent

_POOR_MODEL = 0.1  # the relative error over whole runs
_DRAWN = 32  # starts from a sampler, which are compared with the data
_FEW_STARTS = 0.05  # the share that may lie just beyond the data by chance


def _record(evidence: Evidence, identification: Identification) -> dict[str, Any]:
    record = {"source": "data", "cost": evidence.steady_run(evidence.model).cost, "gap": evidence.solved_gap}
    record |= identification.learnt.record()
    record |= dict.fromkeys(("plant_calls", "resumed_calls", "max_plant_calls", "failed_runs", "cost_difference"))
    if identification.exploration is None or evidence.simulator_trial is None:
        return record
    simulator = identification.exploration.simulator
    return record | {
        "source": "simulator",
        "plant_calls": simulator.calls,
        "resumed_calls": simulator.resumed_calls,
        "max_plant_calls": simulator.budget,
        "failed_runs": sum(bool(run.failure) for run in simulator.runs),
        "cost_difference": float(evidence.simulator_trial.differences.max()),
    }


def _beyond_the_data(evidence: Evidence, learnt: Learnt) -> list[str]:
    problem = evidence.plant.task.problem
    includes = learnt.range.includes
    advice = "There the model is a guess. Record runs that pass through such states."
    if not includes(problem.initial_state):
        return [f"initial_state is unlike any recorded state. {advice}"]
    warnings = []
    steps_outside = int(np.sum(~by_parts(includes, evidence.run.states)))
    if steps_outside:
        warnings.append(f"The closed loop leaves the recorded states for {steps_outside} steps. {advice}")
    others = (
        problem.other_starts if problem.sampler is None else problem.sampled_starts(np.random.default_rng(0), _DRAWN)
    )
    outside = np.zeros(1, bool) if others is None else ~by_parts(includes, others)
    if outside.mean() > _FEW_STARTS:
        warnings.append(f"{outside.sum()} of {len(outside)} other_starts are unlike any recorded state. {advice}")
    return warnings


def _steps_held_back(evidence: Evidence) -> int:
    """Those in which the control is at the end of the recorded range, short of its own bound."""
    given = evidence.plant.task.problem.controls
    used = evidence.plant.design.controller.limits
    controls = evidence.run.controls
    from_below = (controls <= used.lower) & (used.lower > given.lower)
    from_above = (controls >= used.upper) & (used.upper < given.upper)
    return int((from_below | from_above).any(axis=1).sum())


def _add_limits_of_the_data(evidence: Evidence, learnt: Learnt, found: Findings) -> None:
    error = percent(learnt.score.error)
    found.scope.append(
        f"Nothing was tried on the plant: this verdict is on the learnt model, which is {error} off on recorded runs "
        "that were kept out of the fit."
    )
    found.unchecked.append("the plant itself")
    if learnt.score.error > _POOR_MODEL:
        found.warnings.append(
            f"The learnt model is {error} off over whole runs that were kept out of the fit. Record more runs, with "
            "all states that matter and little noise. On an unstable or chaotic plant any error grows that large."
        )
    found.warnings += _beyond_the_data(evidence, learnt)
    steps = _steps_held_back(evidence)
    if steps:
        found.notes.append(
            f"The controller keeps within the range of the recorded controls, which holds it back in {steps} steps. "
            "The optimum has the same range. Record larger controls to widen it."
        )


def check(evidence: Evidence) -> Findings | None:
    """For a simulator or recorded runs."""
    identification = evidence.identification
    if identification is None:
        return None
    found = Findings("learnt_model", "recorded runs", {"learnt": _record(evidence, identification)})
    if identification.exploration is None:
        _add_limits_of_the_data(evidence, identification.learnt, found)
    if not identification.learnt.surrounds_the_centre and not evidence.plant.task.problem.ends:
        found.warnings.append(
            "No run comes near the target, so the model is a guess there. Check the target, or add such runs."
        )
    return found
