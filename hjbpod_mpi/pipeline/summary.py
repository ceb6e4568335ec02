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
_TERMS = ("h", "basis_norm", "sampled_projection_error", "projection_over_h", "diameter", "grid_term")
_CONSTANTS = ("lipschitz_f", "lipschitz_g", "largest_f")
_HYPOTHESES = ("scheme_is_the_papers", "discount_above_lipschitz_f", "discount_above_lipschitz_g")
# The keys that only a grid gives a meaning keep their types under any other law.
_FACTS_WITHOUT_A_GRID = {
    "converged": True,
    "error_bound": 0.0,
    "error_bounds": [],
    "sweeps": 0,
    "resumed": False,
    "nodes": 0,
    "grid_shape": [],
    "controls": 0,
    "operators_reason": "",
    "fit": None,
    "error_terms": dict.fromkeys(_TERMS + _CONSTANTS, 0.0)
    | dict.fromkeys(("vertex_projection_error", "share_leaving", "bound"))
    | {"hypotheses": dict.fromkeys(_HYPOTHESES, False)},
}
_USED_WITHOUT_A_GRID = {"modes": 0, "spacing": None, "hjb_step": 0.0, "operators": "", "tolerance": 0.0}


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
    optimum, law = baselines.optimum, design.controller.law.kind
    used = _USED_WITHOUT_A_GRID | design.used | {"law": law, "noise": problem.noise, "stepping": problem.stepping}
    noisy_runs = asdict(verdict.noisy) if verdict.noisy else {}
    summary = {
        "format_version": _SUMMARY_VERSION,
        "problem": problem.name,
        "unknowns": problem.model.size,
        "stepping": problem.stepping,
        "steps": len(problem.times) - 1,
        "cost": loops.noisy.cost,
        "noise_free_cost": loops.clean.cost,
        "saved_controller_cost": loops.saved.cost,
        "reduced_cost": loops.reduced.cost,
        "value_at_initial_state": float(
            design.controller.value(problem.initial_state, previous=design.controller.first_control, time=0)
        ),
        "law": law,
        "law_reason": design.reason,
        "law_is_optimal": design.is_optimal,
        **(_FACTS_WITHOUT_A_GRID | design.facts),
        "singular_values": design.basis.singular_values.tolist(),
        "baselines": {
            "uncontrolled": baselines.uncontrolled.cost,
            "lqr": baselines.lqr and baselines.lqr.cost,
            "lqr_unknowns": baselines.lqr_unknowns,
            "optimum": optimum and optimum.trajectory.cost,
            "optimum_converged": optimum and optimum.converged,
            "optimum_iterations": optimum and optimum.iterations,
            "optimum_is_local": True,
            "optimum_is_relaxed": isinstance(problem.controls, ControlList),
            "skipped": baselines.skipped,
        },
        **asdict(verdict.checks),
        "under_noise": run_record(problem, design.controller, loops.noisy) | noisy_runs if problem.noise else None,
        "surrogate_gaps": list(design.surrogate_gaps),
        "distance_to_reduced_loop": trajectory_distance(problem, loops.clean, loops.reduced, design.basis),
        "distance_under_same_control": trajectory_distance(problem, loops.clean, loops.driven, design.basis),
        "distance_to_lqr": trajectory_distance(problem, loops.clean, baselines.lqr),
        "continuous": asdict(verdict.continuous),
        "unseen_starts": verdict.unseen and asdict(verdict.unseen),
        "sensors": verdict.sensors and asdict(verdict.sensors),
        "robustness": verdict.robustness and asdict(verdict.robustness),
        "limits": verdict.limits,
        "learnt": verdict.learnt,
        **(verdict.further or dict.fromkeys(("expectation", "arrival_time", "best_constant_cost"))),
        "headline": verdict.headline,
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
