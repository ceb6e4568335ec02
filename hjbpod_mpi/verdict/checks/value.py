"""Whether the controller's `value` at the initial state is what its closed loop costs."""

import numpy as np

from ..._types import Array
from ...problem.problem import Problem
from ..evidence import Evidence
from ..finding import MISPREDICTED, Findings
from ..sampling import SIGNIFICANT, mean_and_error
from .suboptimality import is_beyond_mending

_TABLE_MISPREDICTED = 0.25  # for a grid that the user chose, whose value is left as it is


def last_step_costs(problem: Problem, starts: Array) -> Array:
    """About what a run costs more than its value, which ends within the step that reaches the target set."""
    if problem.target_set is None:
        return np.zeros(len(starts))
    controls = np.tile(problem.rest_control, (len(starts), 1))
    return problem.typical_step * np.abs(problem.cost.evaluate(starts.T, controls.T))


def _cost_for_all_time(evidence: Evidence) -> tuple[float, float, bool]:
    """The cost; by how much it is uncertain; and whether the loop ends so that a value could predict it."""
    problem = evidence.solved.task.problem
    long_run = evidence.long_run
    sample = evidence.solved_sample
    if long_run is not None and problem.diffusion is None:
        return long_run.total, 0.0, long_run.behaviour.settles
    mean, error = mean_and_error(sample.costs + sample.beyond)
    doubt = SIGNIFICANT * error + float(last_step_costs(problem, problem.initial_state[None])[0])
    return mean, doubt, mean < np.inf and (long_run is None or long_run.behaviour.settles)


def check(evidence: Evidence) -> Findings:
    """On the plant whose law was chosen, since the value includes its penalties."""
    design = evidence.solved.design
    problem = evidence.solved.task.problem
    value = float(design.controller.value(problem.initial_state, time=0))
    total, doubt, is_predictable = _cost_for_all_time(evidence)
    error = evidence.gap_between(value, total) if is_predictable else None
    figures = {
        "value_at_initial_state": value,
        "predicted_cost": value - float(evidence.solved_sample.beyond.mean()),
        "cost_for_all_time": total,
        "value_error": error,
    }
    found = Findings("value", evidence.model.task.plant_name, figures)
    if error is None or is_beyond_mending(evidence):
        return found
    clear_error = abs(error) - doubt / (abs(total) or 1.0)
    misprediction = f"The value predicts a cost of {value:.4g}, but the plant pays {total:.4g}. {design.advice.value}"
    if clear_error > (_TABLE_MISPREDICTED if design.value_is_as_asked else MISPREDICTED):
        found.warnings.append(misprediction)
    elif clear_error > MISPREDICTED:
        found.opening = "Only the control holds"
        found.claims.append(f"But its value is {100 * abs(error):.0f} % off.")
        found.notes.append(misprediction)
    return found
