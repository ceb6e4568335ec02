"""Whether the controller's `value` is what its closed loops cost."""

import numpy as np

from ..evidence import Evidence
from ..finding import MISPREDICTED, Findings
from ..sampling import SIGNIFICANT, mean_and_error
from ..unseen import last_step_costs, unseen_gaps
from .suboptimality import is_beyond_mending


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
    """On the plant whose law was chosen, since the value includes its penalties. A wrong one harms no plant."""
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
    if is_beyond_mending(evidence):
        return found

    unseen = unseen_gaps(evidence)
    worst = (unseen and unseen.worst_value_error) or 0.0
    if error is not None and abs(error) - doubt / (abs(total) or 1.0) > MISPREDICTED:
        found.claims.append(f"But its value is {100 * abs(error):.0f} % off.")
        found.notes.append(f"The value predicts a cost of {value:.4g}, but it is {total:.4g}. {design.advice.value}")
    if worst > MISPREDICTED:
        found.claims.append(f"From unseen initial conditions its value is up to {100 * worst:.0f} % off.")
    found.opening = "Rely on its control, but not on its value" if found.claims else ""
    return found
