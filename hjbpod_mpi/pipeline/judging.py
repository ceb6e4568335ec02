"""Close the loop on the full and the reduced model, and gather everything that is known about the result."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .._types import Array
from ..analysis import verdict
from ..analysis.baselines import Baselines, add_lqr, add_optimum, too_large_to_repeat
from ..analysis.distances import distances_to_target, trajectory_distance
from ..analysis.error_terms import error_terms
from ..controller import Controller
from ..errors import SimulationError
from ..problem.controls import ControlList
from ..problem.problem import Problem
from ..runtime.libraries import versions
from ..runtime.memory import peak_of_this_rank
from ..runtime.progress import Progress
from ..simulation.plant import Plant, Trajectory, feedback, open_loop
from .job import Job
from .result import Result
from .search import Design
from .tabulate import minimising_law
from .training import train

_STAGES = ("snapshots", "pod", "assembly", "solve", "closed_loop", "baselines")
_SUMMARY_VERSION = 1


def _baselines(job: Job, design: Design, run: Trajectory) -> Baselines:
    problem, training = job.problem, design.training
    baselines = Baselines(job.plant.run(open_loop(0 * problem._rest_control), strict=False))
    if not job.settings.baselines:
        baselines.skipped = dict.fromkeys(("lqr", "optimum"), "baselines are turned off")
        return baselines
    job.progress.say("computing the baselines")
    add_lqr(baselines, job.plant, job.comm)
    if reason := too_large_to_repeat(problem):
        baselines.skipped["optimum"] = reason
    else:
        try:
            training = training or train(Job(problem, job.settings, job.comm, Progress()), several_starts=False)
            add_optimum(
                baselines,
                job.plant,
                [run, training.replayed],
                training.surrogate.problem,
                training.surrogate.basis,
            )
        except SimulationError as error:
            baselines.skipped["optimum"] = str(error)
    if training is not None:
        baselines.unstable_modes = verdict.unstable_modes(training.surrogate.problem, training.surrogate.basis)
    return baselines


def finite_only(value: Any) -> Any:
    """Plain Python values for JSON, which has no infinity."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: finite_only(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [finite_only(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def run_record(problem: Problem, controller: Controller, run: Trajectory) -> dict[str, Any]:
    outside = int(verdict.outside_grid(controller, run).sum())
    return {
        "cost": run.cost,
        "final_distance": float(distances_to_target(problem, run)[-1]),
        "steps_outside_box": outside,
    }


def _baseline_record(job: Job, baselines: Baselines) -> dict[str, Any]:
    optimum = baselines.optimum
    return {
        "uncontrolled": baselines.uncontrolled.cost,
        "lqr": baselines.lqr and baselines.lqr.cost,
        "optimum": optimum and optimum.trajectory.cost,
        "optimum_converged": optimum and optimum.converged,
        "optimum_iterations": optimum and optimum.iterations,
        "optimum_is_local": True,
        "optimum_is_relaxed": isinstance(job.problem.controls, ControlList),
        "skipped": baselines.skipped,
    }


def _solve_warnings(job: Job, design: Design, baselines: Baselines) -> list[str]:
    table, found = design.table, []
    if not table.converged:
        found.append(
            f"The solve did not converge: after {len(table.bounds)} sweeps the error bound is {table.bounds[-1]:.2e}, "
            f"above the tolerance {table.tolerance:.2e}. Raise max_iterations or tolerance."
        )
    own, *others = design.surrogate_gaps or (0.0,)
    if isinstance(job.problem.controls, ControlList):  # the optima may use controls between the listed ones
        return found
    if baselines.optimum is None and own > verdict.POOR_GAP:
        found.append(
            f"On the surrogate model the controller costs {own:.1%} more than the optimum. Raise nodes or modes."
        )
    if job.problem.other_starts is not None and (worst := max(others, default=0)) > 2 * verdict.POOR_GAP:
        found.append(f"From one of other_starts it costs {worst:.1%} more than the optimum. Raise nodes or modes.")
    return found


def judge(job: Job, design: Design, domain_errors: Array | None) -> Result:
    problem, settings, progress, table = job.problem, job.settings, job.progress, design.table
    controller, draft, basis = design.controller, table.draft, table.draft.basis
    afresh = minimising_law(table, controller)
    law = afresh if settings.feedback == "minimise" else controller

    with progress.stage("closed_loop"):
        clean = job.plant.run(feedback(law), strict=False)
        run = job.plant.run(feedback(law), None, problem.noise, settings.seed, strict=False) if problem.noise else clean
        saved = clean if law is controller else job.plant.run(feedback(controller), strict=False)
        reduced = Plant(draft.reduced).run(lambda _, x: law(basis.lift(x)), strict=False)
        driven = Plant(draft.reduced).run(open_loop(clean.controls), strict=False) if clean.cost < math.inf else None
    with progress.stage("baselines"):
        baselines = job.baselines or _baselines(job, design, clean)
        checks = verdict.check(problem, controller, basis, clean, baselines)
        terms = None
        if not too_large_to_repeat(problem):
            terms = error_terms(job.plant, basis, draft.grid, draft.scheme, settings.seed, domain_errors)

    used: dict[str, Any] = {"modes": draft.grid.dimension, "spacing": draft.spacing, "hjb_step": draft.scheme.step}
    used |= {"operators": table.plan.operators, "tolerance": table.tolerance, "noise": problem.noise}
    summary = {
        "format_version": _SUMMARY_VERSION,
        "problem": problem.name,
        "unknowns": problem.model.size,
        "steps": len(problem.times) - 1,
        "cost": run.cost,
        "noise_free_cost": clean.cost,
        "saved_controller_cost": saved.cost,
        "reduced_cost": reduced.cost,
        "value_at_initial_state": float(controller.value(problem.initial_state)),
        "converged": table.converged,
        "error_bound": table.bounds[-1],
        "error_bounds": table.bounds,
        "sweeps": len(table.bounds),
        "resumed": table.resumed,
        "nodes": draft.grid.size,
        "grid_shape": list(draft.grid.shape),
        "controls": len(draft.scheme.controls),
        "operators_reason": table.plan.reason,
        "singular_values": basis.singular_values.tolist(),
        "baselines": _baseline_record(job, baselines),
        **asdict(checks),
        "under_noise": run_record(problem, controller, run) if problem.noise else None,
        "surrogate_gaps": list(design.surrogate_gaps),
        "distance_to_reduced_loop": trajectory_distance(problem, clean, reduced, basis),
        "distance_under_same_control": trajectory_distance(problem, clean, driven, basis),
        "distance_to_lqr": trajectory_distance(problem, clean, baselines.lqr),
        "error_terms": terms,
        "warnings": _solve_warnings(job, design, baselines)
        + verdict.warnings_for(problem, checks, baselines, settings.scheme == "default"),
        "seconds": {stage: progress.seconds[stage] for stage in _STAGES},
        "peak_memory_bytes": job.comm.allreduce(peak_of_this_rank()),
        "ranks": job.comm.size,
        "settings": settings._record() | used,
        "versions": versions(job.comm),
    }
    return Result(problem, controller, afresh, basis, run, reduced, job.comm.bcast(finite_only(summary)), baselines)
