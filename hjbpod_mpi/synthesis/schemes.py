"""The values of the setting `scheme`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..optimisation.groundwork import Groundwork
from ..problem.problem import Problem
from ..runtime.progress import Progress
from ..settings import Settings
from .grid import paper
from .grid.equation import Equation, Levers, require_valid_grid
from .grid.tuning import GridTuner
from .search import search
from .snapshots import given_snapshots
from .task import Design, Task


@dataclass(frozen=True)
class SchemeParts:
    """`require_valid` refuses at once what can be seen to fail. `largest_equation` solves nothing."""

    require_valid: Callable[[Problem, Settings], None]
    groundwork: Callable[[Task], Groundwork]
    design: Callable[[Task, Groundwork], Design]
    largest_equation: Callable[[Task], Equation]


def _for_training(task: Task) -> Groundwork:
    snapshots = partial(given_snapshots, task.problem, task.settings, task.comm)
    return Groundwork(task.plant, task.settings, task.comm, task.progress, snapshots)


def _for_the_verdict(task: Task) -> Groundwork:
    return Groundwork(task.plant, task.settings, task.comm, Progress(), several_starts=False)


def _require_valid_default(problem: Problem, settings: Settings) -> None:
    if settings.chosen_law in ("auto", "grid"):
        require_valid_grid(problem, settings, None)


def _papers(make: paper.EquationMaker) -> SchemeParts:
    return SchemeParts(
        paper.require_valid, _for_the_verdict, lambda task, _: paper.design(task, make), lambda task: make(task)[0]
    )


SCHEMES = {
    "default": SchemeParts(
        _require_valid_default,
        _for_training,
        search,
        lambda task: GridTuner(task, _for_training(task), Levers()).largest_equation(),
    ),
    "paper": _papers(paper.on_uniform_grid),
    "vertices": _papers(paper.on_vertices),
}
