"""What was noticed before any closed loop ran: while the problem was read, and while the law was made."""

from ...problem.traced import refusals
from ..evidence import Evidence
from ..finding import Findings


def on_the_problem(evidence: Evidence) -> Findings:
    """Doubts about the problem as it was stated, and the functions that could not be compiled."""
    task = evidence.plant.task
    problem = task.problem
    notes = [*problem.notes, *evidence.model.task.untraced.values()]
    refused: list[str] = next(filter(None, task.comm.allgather(refusals(problem))), [])
    notes += [f"At some states {text.rstrip('.')}. A run that goes there counts as lost." for text in refused]
    return Findings("problem", "problem", warnings=list(problem.cost.warnings), notes=notes)


def on_the_law(evidence: Evidence) -> Findings:
    """What its synthesiser and the transforms have to say."""
    design = evidence.model.design
    return Findings("law", evidence.model.task.plant_name, warnings=list(design.warnings), notes=list(design.notes))


def on_the_time_limit(evidence: Evidence) -> Findings | None:
    """Whether any work was cut short. It comes last, since the other checks may be."""
    task = evidence.plant.task
    if not task.was_cut_short:
        return None
    note = (
        f"Time ran out (time_limit = {task.settings.time_limit:g} s), so this is the best controller so far. Such a "
        "result depends on the machine."
    )
    return Findings("time_limit", task.plant_name, notes=[note])
