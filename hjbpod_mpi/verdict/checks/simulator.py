"""What the controller does on an opaque simulator, beside what the learnt model promised."""

from ..evidence import Evidence
from ..finding import Findings

MORE_CALLS = "Raise max_plant_calls, and check that the state holds all that the simulator remembers."


def check(evidence: Evidence) -> Findings | None:
    """For a simulator."""
    trial, exploration = evidence.simulator_trial, evidence.exploration
    if trial is None or exploration is None:
        return None
    found = Findings("simulator", evidence.plant.task.plant_name)
    if trial.faults:
        found.warnings.append(f"On the simulator the controller is poor: {'; '.join(trial.faults)}. {MORE_CALLS}")
    if trial.is_own_optimum:
        found.claims.append("Costs are the simulator's, and by its adjoint so is the optimum from initial_state.")
    elif trial.gaps.size:
        found.claims.append(
            "Costs are the simulator's, but the optimum is only the learnt model's, followed on the simulator."
        )
    else:
        found.claims.append("On the simulator it costs what the learnt model predicts.")
    if not evidence.plant.task.problem.ends:
        found.unchecked.append("what follows the horizon (only on the learnt model)")
    if not trial.is_own_optimum:
        found.unchecked.append("the simulator's own optimum")
    if exploration.simulator.has_adjoint and not trial.is_own_optimum:
        found.notes.append(
            "The adjoint did not confirm an optimum. That takes calls to spare, a right gradient, and a problem "
            "without bounds on the state, slew or set points."
        )
    if not exploration.simulator.is_repeatable:
        found.notes.append(
            "A step that is repeated ends elsewhere: the simulator is random, or remembers more than its state holds."
        )
    runs = exploration.simulator.runs
    failures = [run.failure for run in runs if run.failure]
    if failures:
        found.notes.append(f"The simulator failed in {len(failures)} of {len(runs)} runs; at first, {failures[0]}.")
    return found
