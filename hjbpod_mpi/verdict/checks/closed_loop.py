"""The closed loop from the initial state: what it costs, and how far it is from the law's range and from other runs."""

from typing import Any

import numpy as np

from ...controller.feedback import Controller
from ...problem.problem import Problem
from ...simulation.plant import Plant, Trajectory
from ...simulation.policies import feedback, open_loop
from ..distances import final_distance, projection_error, traced, trajectory_distance
from ..evidence import Evidence
from ..finding import Findings


def run_record(problem: Problem, controller: Controller, run: Trajectory) -> dict[str, Any]:
    """The few figures that any closed loop gets."""
    return {
        "cost": run.cost,
        "final_distance": final_distance(problem, run),
        "steps_outside_box": int(traced(controller, run).outside.sum()),
    }


def _against_the_reduced_model(evidence: Evidence) -> dict[str, float | None]:
    """The paper's figures for a grid: its reduced model in closed loop, and under the plant's own controls."""
    design = evidence.plant.design
    problem = evidence.plant.task.problem
    run = evidence.run
    if design.reduced is None:
        return dict.fromkeys(("reduced_cost", "distance_to_reduced_loop", "distance_under_same_control"))
    driven = Plant(design.reduced).run(open_loop(run.controls), strict=False) if run.cost < np.inf else None
    return {
        "reduced_cost": evidence.reduced_run.cost,
        "distance_to_reduced_loop": trajectory_distance(problem, run, evidence.reduced_run, design.basis),
        "distance_under_same_control": trajectory_distance(problem, run, driven, design.basis),
    }


def check(evidence: Evidence) -> Findings:
    """Only measures. The other checks say what is wrong with these figures."""
    task = evidence.plant.task
    design = evidence.plant.design
    run = evidence.run
    saved = run
    if task.settings.feedback == "minimise":
        saved = task.as_written.run(feedback(design.controller), strict=False)
    trace = traced(design.controller, run)
    figures = {
        "cost": evidence.noisy_run.cost,
        "noise_free_cost": run.cost,
        "saved_controller_cost": saved.cost,
        "realised_cost": run.cost,
        "final_distance": final_distance(task.problem, run),
        "projection_error": projection_error(design.basis, run, task.problem.scales),
        "steps_outside_box": int(trace.outside.sum()),
        "time_outside_box": float(np.diff(run.times) @ trace.outside),
        "steps_under_riccati_law": int(trace.under_riccati_law.sum()),
        "distance_to_lqr": trajectory_distance(task.problem, run, evidence.baselines.lqr),
    }
    return Findings("closed_loop", task.plant_name, figures | _against_the_reduced_model(evidence))
