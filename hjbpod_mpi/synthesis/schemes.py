"""The values of the setting `scheme`."""

from collections.abc import Callable
from dataclasses import dataclass

from ..optimisation.family import Family
from ..problem.problem import Problem
from ..settings import Settings
from .grid import paper
from .grid.equation import Equation, Levers, require_valid_grid
from .grid.tuning import GridTuner
from .models import train_on_the_family
from .search import search
from .task import Made, Task


@dataclass(frozen=True)
class SchemeParts:
    """`require_valid` refuses at once what can be seen to fail. `largest_equation` solves nothing."""

    require_valid: Callable[[Problem, Settings], None]
    design: Callable[[Task, Family], Made]
    largest_equation: Callable[[Task], Equation]


def _largest_default_equation(task: Task) -> Equation:
    training = train_on_the_family(task, Family(task.plant, task.settings.seed, task.comm))
    return GridTuner(task, training, None, Levers()).largest_equation()


def _require_valid_default(problem: Problem, settings: Settings) -> None:
    if settings.chosen_law in ("auto", "grid"):
        require_valid_grid(problem, settings, None)


def _papers(make: paper.EquationMaker) -> SchemeParts:
    return SchemeParts(paper.require_valid, lambda task, _: Made(paper.design(task, make)), lambda task: make(task)[0])


SCHEMES = {
    "default": SchemeParts(_require_valid_default, search, _largest_default_equation),
    "paper": _papers(paper.on_uniform_grid),
    "vertices": _papers(paper.on_vertices),
}
