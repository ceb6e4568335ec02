"""How much work the runs of a problem are. The effort of a design and of its checks follows from this.

Work is counted and not timed, so that all ranks agree on it, and a solve repeats on any machine.
"""

from dataclasses import dataclass

import numpy as np

from ..problem.cost import FunctionCost
from ..problem.model import FunctionModel, Model
from ..problem.problem import Problem
from ..problem.quadratic_terms import QuadraticTensor, QuadraticTerm

FIRST_MODES = 32  # of the first surrogate
FIRST_MODES_OF_A_FLOW = 64  # the same for a flow
_RATES_AN_ACCURATE_STEP = 16  # about: four substeps of four stages
_MOST_REPEATED = 5_000_000  # entries of a run that an optimiser can repeat some hundred times within a minute
_MOST_IN_PASSING = 1e8  # entries of all runs of a check that takes a few seconds
_OVERHEAD_OF_A_STEP = 1000  # entries that take as long as the calls of a single run's step
_EXPENSIVE_STEP = 3.2e5  # multiply-adds; from here they outweigh NumPy's overhead, so batches of runs are not free


@dataclass(frozen=True)
class Work:
    """The size of a problem's runs.

    Attributes:
        steps: in one run.
        states: the length of a state.
        entries_a_step: that a step of the full model works through.
        is_differenced: whether a gradient takes a step for each state, since a function has no tape.
        dense_products: multiply-adds that a nonlinear step spends on dense matrices, and on the tensors which its
            quadratic terms become under projection.
    """

    steps: int
    states: int
    entries_a_step: int
    is_differenced: bool
    dense_products: float

    @property
    def entries_a_run(self) -> int:
        return (self.steps + 1) * self.entries_a_step

    @property
    def is_expensive(self) -> bool:
        """Whether a design has to make do with few runs and loose tolerances."""
        return self.dense_products > _EXPENSIVE_STEP

    def affords(self, runs: int) -> bool:
        """Whether so many runs take little time."""
        return runs * self.entries_a_run <= _MOST_IN_PASSING

    def affordable_iterations(self, slowness: float) -> int:
        """Of an optimiser on a single run, whose steps take `slowness` times as long as semi-implicit ones."""
        return int(_MOST_IN_PASSING / (self.steps * slowness * (self.entries_a_step + _OVERHEAD_OF_A_STEP)))

    @property
    def has_slow_gradients(self) -> bool:
        """Whether the differences along one run take too long."""
        return self.is_differenced and self.states**2 * self.steps > _MOST_REPEATED

    @property
    def too_much_to_repeat(self) -> str | None:
        """Why the many runs of an optimisation would take too long, if they would."""
        size = f"{self.states:,} states over {self.steps:,} steps"
        if self.has_slow_gradients:
            return f"{size}, with derivatives by differences, are too many to simulate again and again"
        if self.states * self.steps > _MOST_REPEATED:
            return f"{size} are too many to simulate again and again"
        return None


def _is_differenced(problem: Problem) -> bool:
    model, cost = problem.model, problem.cost
    if isinstance(cost, FunctionCost) and not cost.evaluate.is_traced:
        return True
    return isinstance(model, FunctionModel) and model.jacobian is None and not model.function.is_traced


def _dense_products(problem: Problem) -> float:
    model = problem.model
    if not isinstance(model, Model) or model.is_linear:
        return 0.0
    products: float = model.operator.size if isinstance(model.operator, np.ndarray) else 0
    modes = 0
    if any(isinstance(term, QuadraticTensor) for term in model.terms):
        modes = model.size
    elif any(isinstance(term, QuadraticTerm) for term in model.terms):
        modes = min(model.size, FIRST_MODES_OF_A_FLOW if problem.is_flow else FIRST_MODES)
    products += modes**2 * (modes + 1) / 2  # the tensor is symmetric
    return products * (_RATES_AN_ACCURATE_STEP if problem.stepping == "accurate" else 1)


def work_of(problem: Problem) -> Work:
    """The work of a problem's runs, from the sizes of its matrices and terms."""
    size = problem.model.size
    entries = size**2 if problem.is_large_and_dense else size
    return Work(len(problem.times) - 1, size, entries, _is_differenced(problem), _dense_products(problem))
