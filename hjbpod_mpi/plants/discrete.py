"""The steps of a `StepModel`, which are its function. The cost is taken at the beginning of each."""

import numpy as np

from .._types import Array
from ..codegen.tape import Tape
from ..problem.expansion import linearised_rate, quadratic_cost
from ..problem.model import StepModel
from ..problem.problem import Problem
from ..problem.ridges import ridges_of
from .small import tape_of
from .stepping import LocalModel, Stepper

_OPTIMISERS_WORK = 8e9  # multiply-adds for the derivatives of a learnt model along one run: about ten seconds
_FEWEST_ITERATIONS = 12  # however large such a model is


def most_iterations_for(problem: Problem) -> int:
    """Of an optimiser. They are fewer than usual only for a large learnt model with a long horizon."""
    ridges = ridges_of(problem.model)
    if ridges is None or not ridges.powers.size:
        return Stepper.most_iterations
    an_iteration = (len(problem.times) - 1) * ridges.powers.size * ridges.dynamics.size
    return int(np.clip(_OPTIMISERS_WORK / an_iteration, _FEWEST_ITERATIONS, Stepper.most_iterations))


class Discrete(Stepper):
    accuracy = 0.0

    def __init__(self, problem: Problem, model: StepModel) -> None:
        self._problem = problem
        self._model = model

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        return self._model.function(states, controls), step * self._problem.cost.evaluate(states, controls)

    def tape(self, step: float) -> Tape | None:
        return tape_of(lambda state, control: np.append(*self.advance(state, control, step)), self._problem)

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        slopes = step * np.vstack(self._problem.cost.gradients(states, controls)).T
        if self._model.function.is_traced:
            return np.concatenate(self._model.function.jacobians(states, controls), axis=2), slopes
        moves = step * np.concatenate(self._model.column_jacobians(states, controls), axis=2)
        return moves + np.eye(len(states), moves.shape[2]), slopes

    def adjoints(
        self, costates: Array, weights: Array, states: Array, controls: Array, next_states: Array, step: float
    ) -> tuple[Array, Array]:
        ridges = ridges_of(self._model)
        if ridges is None:
            return super().adjoints(costates, weights, states, controls, next_states, step)
        slopes = step * np.vstack(self._problem.cost.gradients(states, controls))
        gradients = ridges.pulled_back(costates, states, controls) + weights * slopes
        return gradients[: len(states)], gradients[len(states) :]

    def curvature(self, step: float) -> tuple[Array, Array]:
        problem = self._problem
        whole = problem.cost.hessian(problem.target, problem.cost.control_target)
        return step * whole, np.zeros((problem.model.size,) * 2)

    def local_model(self, step: float) -> LocalModel:
        moves = step * linearised_rate(self._problem)
        return LocalModel(moves + np.eye(len(moves), moves.shape[1]), step * quadratic_cost(self._problem))
