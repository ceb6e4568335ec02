"""Everything that is known about a result, as `summary.json` holds it."""

import math
from typing import Any

import numpy as np

from ..controller.storage import Record
from ..problem.distributed import CompressedModel
from ..runtime.libraries import versions
from ..runtime.memory import peak_of_this_rank
from ..simulation.plant import Trajectory
from ..synthesis.design import Design
from ..synthesis.task import Task
from ..tasks.fingerprint import problem_identity
from ..transforms.arguments import given_states
from ..verdict.verdict import Verdict

_SUMMARY_VERSION = 1  # keys may be added without changing it
_MOST_EXAMPLES = 16  # states of the closed loop that are stored with a controller
_EXAMPLE_ENTRIES = 20_000  # the most numbers in them, so that the test vectors of a large model stay small
_STAGES = ("snapshots", "pod", "assembly", "solve", "closed_loop", "baselines", "certificate")

# Every summary has these keys. Each is None unless the law or a check has something to say under it.
_OF_SOME_LAWS = (
    "error_bound", "error_bounds", "sweeps", "nodes", "grid_shape", "controls", "operators_reason", "error_terms",
    "fit", "region",
)  # fmt: skip
_OF_SOME_CHECKS = (
    "growth_at_rest", "under_noise", "unseen_starts", "sensors", "robustness", "limits", "learnt", "expectation",
    "arrival_time", "certificate", "parameters",
)  # fmt: skip


def finite_only(value: Any) -> Any:
    """Plain Python values for JSON, which has no infinity."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: finite_only(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [finite_only(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summarise(task: Task, design: Design, verdict: Verdict) -> dict[str, Any]:
    """The law's facts, the figures of the findings, and how the solve was run. Collective."""
    problem = task.problem
    law = design.controller.law.kind
    used = design.used | {"law": law, "noise": problem.noise, "stepping": problem.stepping}
    summary = {
        "format_version": _SUMMARY_VERSION,
        "problem": problem.name,
        "problem_identity": problem_identity(task.as_written.problem, task.comm),
        "unknowns": (problem.stated or problem).model.size,
        "stepping": problem.stepping,
        "steps": len(problem.times) - 1,
        "law": law,
        "law_reason": design.reason,
        "law_is_optimal": design.is_optimal,
        "converged": design.converged,
        "resumed": False,
        **dict.fromkeys(_OF_SOME_LAWS),
        **design.facts,
        "singular_values": design.basis.singular_values.tolist(),
        **dict.fromkeys(_OF_SOME_CHECKS),
        **verdict.figures,
        "headline": verdict.headline,
        "aspects": verdict.aspects,
        "findings": [finding.record() for finding in verdict.findings],
        "unchecked": verdict.unchecked,
        "warnings": verdict.warnings,
        "notes": verdict.notes,
        "seconds": {stage: task.progress.seconds[stage] for stage in _STAGES},
        "peak_memory_bytes": task.comm.allreduce(peak_of_this_rank()),
        "ranks": task.comm.size,
        "settings": task.settings.record() | used,
        "versions": versions(task.comm),
    }
    return task.comm.bcast(finite_only(summary))


def verdict_in(summary: dict[str, Any]) -> dict[str, Any]:
    """The part of a summary that travels with its controller."""
    kept = {key: summary.get(key) for key in ("headline", "warnings", "aspects", "certificate")}
    return {"reliable": not summary["warnings"], **kept}


def record_of(task: Task, summary: dict[str, Any], run: Trajectory) -> Record:
    """What is stored with the controller whose closed loop is `run`."""
    problem = task.problem
    count = int(np.clip(_EXAMPLE_ENTRIES // problem.model.size, 2, _MOST_EXAMPLES))
    steps = np.unique(np.geomspace(1, len(run.states), count).astype(int) - 1)
    previous = np.vstack([problem.rest_control, run.controls])
    states = run.states[steps] if problem.family is None else given_states(problem.family, run.states[steps])
    examples = np.column_stack([states, previous[steps], run.times[steps]])
    if isinstance(problem.model, CompressedModel):  # its states are only coordinates
        examples = np.empty(0)
    return Record(verdict_in(summary), problem.typical_step, examples)
