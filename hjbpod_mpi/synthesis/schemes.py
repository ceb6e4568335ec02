"""What depends on the setting `scheme` before any equation is solved."""

from ..problem.problem import Problem
from ..settings import Settings
from .grid import paper
from .grid.equation import Equation, Levers, require_valid_grid
from .grid.tuning import GridTuner
from .models import train_on_all_starts
from .task import Task


def require_valid_scheme(problem: Problem, settings: Settings) -> None:
    """Refuses at once a grid that can be seen to fail."""
    if settings.scheme != "default":
        paper.require_valid(problem, settings)
    elif settings.chosen_law in ("auto", "grid"):
        require_valid_grid(problem, settings, None)


def largest_equation(task: Task) -> Equation:
    """The largest equation that a solve of a regulation would try, without solving any."""
    if task.settings.scheme != "default":
        return paper.equation(task)[0]
    return GridTuner(task, train_on_all_starts(task), None, Levers()).largest_equation()
