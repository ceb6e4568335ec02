"""Everything that is known about a result, as `summary.json` holds it."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ..problem.controls import ControlList
from ..runtime.libraries import versions
from ..runtime.memory import peak_of_this_rank
from ..synthesis.task import Design, Task
from ..verdict.checks import run_record
from ..verdict.distances import trajectory_distance
from ..verdict.judge import Verdict

_STAGES = ("snapshots", "pod", "assembly", "solve", "closed_loop", "baselines")
_SUMMARY_VERSION = 1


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
    problem, loops, baselines = task.problem, verdict.loops, verdict.baselines
    optimum = baselines.optimum
    summary = {
        "format_version": _SUMMARY_VERSION,
        "problem": problem.name,
        "unknowns": problem.model.size,
        "steps": len(problem.times) - 1,
        "cost": loops.noisy.cost,
        "noise_free_cost": loops.clean.cost,
        "saved_controller_cost": loops.saved.cost,
        "reduced_cost": loops.reduced.cost,
        "value_at_initial_state": float(design.controller.value(problem.initial_state)),
        **design.facts,
        "singular_values": design.basis.singular_values.tolist(),
        "baselines": {
            "uncontrolled": baselines.uncontrolled.cost,
            "lqr": baselines.lqr and baselines.lqr.cost,
            "optimum": optimum and optimum.trajectory.cost,
            "optimum_converged": optimum and optimum.converged,
            "optimum_iterations": optimum and optimum.iterations,
            "optimum_is_local": True,
            "optimum_is_relaxed": isinstance(problem.controls, ControlList),
            "skipped": baselines.skipped,
        },
        **asdict(verdict.checks),
        "under_noise": run_record(problem, design.controller, loops.noisy) if problem.noise else None,
        "surrogate_gaps": list(design.surrogate_gaps),
        "distance_to_reduced_loop": trajectory_distance(problem, loops.clean, loops.reduced, design.basis),
        "distance_under_same_control": trajectory_distance(problem, loops.clean, loops.driven, design.basis),
        "distance_to_lqr": trajectory_distance(problem, loops.clean, baselines.lqr),
        "warnings": verdict.warnings,
        "seconds": {stage: task.progress.seconds[stage] for stage in _STAGES},
        "peak_memory_bytes": task.comm.allreduce(peak_of_this_rank()),
        "ranks": task.comm.size,
        "settings": task.settings.record() | design.used | {"noise": problem.noise},
        "versions": versions(task.comm),
    }
    return task.comm.bcast(finite_only(summary))
