"""The values of the setting `scheme`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..optimisation.training import Training, train
from ..problem.problem import Problem
from ..settings import Settings
from .grid import paper
from .grid.equation import Equation, Levers, require_valid_grid
from .grid.tuning import GridTuner
from .snapshots import given_snapshots
from .task import Design, Task


@dataclass(frozen=True)
class SchemeParts:
    """`require_valid` refuses at once what can be seen to fail. `largest_equation` solves nothing."""

    require_valid: Callable[[Problem, Settings], None]
    design: Callable[[Task], tuple[Design, Training | None]]
    largest_equation: Callable[[Task], Equation]


def _trained(task: Task) -> Training:
    with task.progress.stage("snapshots"):
        given = given_snapshots(task.problem, task.settings, task.comm)
    return train(task.plant, task.settings, task.comm, task.progress, given)


def _default_design(task: Task) -> tuple[Design, Training]:
    training = _trained(task)
    return GridTuner(task, training, Levers()).run(), training


def _papers(make: paper.EquationMaker) -> SchemeParts:
    return SchemeParts(paper.require_valid, lambda task: (paper.design(task, make), None), lambda task: make(task)[0])


SCHEMES = {
    "default": SchemeParts(
        partial(require_valid_grid, step=None),
        _default_design,
        lambda task: GridTuner(task, _trained(task), Levers()).largest_equation(),
    ),
    "paper": _papers(paper.on_uniform_grid),
    "vertices": _papers(paper.on_vertices),
}
