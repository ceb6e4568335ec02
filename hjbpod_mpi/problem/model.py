"""Models `M y' = f(y, u)`, from matrices or from a function; and models that are given by their step."""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..codegen.symbols import Symbols
from ..environments import Environment
from ..errors import InputError
from .arrays import (
    as_columns,
    as_matrix,
    as_square,
    as_vector,
    dense,
    is_complex,
    is_function,
    numeric_array,
    shape_text,
    whole_number,
)
from .functions import ColumnFunction, column_jacobians, difference_jacobians, like, require_state_and_control
from .mass import energy_of
from .nonlinearity import CubicModulus, ExpandedTerm, Pointwise
from .parameters import names_taken
from .quadratic_terms import QuadraticTerm
from .stacking import stacked_matrix, stacked_step, stacked_vectors
from .toolboxes import Imported, imported

_LARGEST_DIFFERENCED = 3000  # states for which a dense Jacobian by differences is affordable

GivenTerm: TypeAlias = Pointwise | QuadraticTerm | CubicModulus


def _listed_terms(nonlinearity: Any) -> list[Any]:
    terms = list(nonlinearity) if isinstance(nonlinearity, Sequence) else [nonlinearity]
    if not all(term is None or isinstance(term, GivenTerm) for term in terms):
        raise InputError(
            "nonlinearity must be Polynomial([...]), Pointwise(function), QuadraticTerm(...), or a list of them."
        )
    return [term for term in terms if term is not None]


def _stacked_term(term: GivenTerm, size: int, mass: Matrix) -> Pointwise | QuadraticTerm:
    if isinstance(term, CubicModulus):
        return term.stacked(size, mass)
    if isinstance(term, QuadraticTerm):
        if term.left.shape[1] != 2 * size:
            raise InputError(
                f"a quadratic term is real, but this model is complex. State it for {2 * size} states: the real parts "
                "and then the imaginary ones."
            )
    elif term.inner is None or term.inner.shape[1] != 2 * size:
        raise InputError(
            f"a pointwise term is real, but this model is complex. Use CubicModulus for |y|^2 y, or give the term an "
            f"inner of {2 * size} columns, for the real parts and then the imaginary ones."
        )
    return term


def _listed_matrices(value: Any) -> list[Any]:
    """A list of rows of numbers is one matrix; any other list, or a stack, is several."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        is_row = [isinstance(row, list | tuple) and not any(isinstance(x, list | tuple) for x in row) for row in value]
        return [value] if value and all(is_row) else list(value)
    return list(value) if isinstance(value, np.ndarray) and value.ndim == 3 else [value]


def _coupling(value: Any, size: int) -> Matrix:
    matrix = numeric_array(value, "bilinear", as_matrix)
    if matrix.shape != (size, size):
        raise InputError(f"bilinear must hold {size} x {size} matrices, but one is {shape_text(matrix)}.")
    return matrix


class Model:
    """The plant `mass @ y' = operator @ y + input @ u + source + nonlinearity(y) + sum of u[i] bilinear[i] @ y`.

    Matrices may be NumPy's, SciPy's sparse ones or PETSc's. A complex model is stacked: its state is the real parts
    followed by the imaginary ones, and its controls are real. It has the attributes `size`, `inputs`, `operator`,
    `input`, `mass` and `source`.

    Args:
        operator: a square matrix.
        input: a matrix with a column for each input, or one vector. With `bilinear` it may be None.
        mass: an invertible matrix, its diagonal or a number. Zero rows make algebraic equations.
        nonlinearity: a `Polynomial`, `Pointwise`, `QuadraticTerm` or `CubicModulus`, or a list of them.
        source: a constant vector; or a function of `t`, `p` or both that gives one.
        bilinear: a list with a square matrix or None for each input, or the one matrix of a single input.
        parametric: a list with a square matrix for each parameter. The operator gains `p[i] * parametric[i]`.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> model = hjb.Model([[0, 1], [-1, 0]], [0, 1])
        >>> model.size, model.inputs
        (2, 1)
    """

    is_constrained, has_equations, is_ours = False, True, False
    origin = Imported({})
    unlagged: Any = None  # of a constrained model: the one that was given, from which a new problem starts

    def __init__(
        self,
        operator: Any,
        input: Any,
        *,
        mass: Any = None,
        nonlinearity: GivenTerm | Sequence[GivenTerm] | None = (),
        source: Any = None,
        bilinear: Any = None,
        parametric: Any = None,
    ) -> None:
        self.operator = numeric_array(operator, "operator", as_matrix)
        size: int = self.operator.shape[0]
        if self.operator.shape[1] != size:
            raise InputError(f"operator must be square, but is {shape_text(self.operator)}.")
        couplings = _listed_matrices(bilinear)
        terms = _listed_terms(nonlinearity)
        input = np.zeros((size, len(couplings))) if input is None and couplings else input
        self.input = numeric_array(input, "input", partial(as_columns, size=size))
        self.inputs: int = self.input.shape[1]
        if len(couplings) not in (0, self.inputs):
            raise InputError(
                f"bilinear has {len(couplings)} matrices, but input has {self.inputs} column(s). Give one for each."
            )
        self.couplings = {i: _coupling(matrix, size) for i, matrix in enumerate(couplings) if matrix is not None}
        self.mass = None if mass is None else numeric_array(mass, "mass", partial(as_square, size=size))
        self.parametric = [
            sparse.csr_array((size, size)) if matrix is None else as_square(matrix, "each of parametric", size)
            for matrix in _listed_matrices(parametric)
        ]
        self.source_function = source if is_function(source) else None
        if self.source_function is not None and not names_taken(source, 0):
            raise InputError("a function as source must take t, p or both, and nothing else.")
        source = None if self.source_function else source
        self.source = None if source is None else numeric_array(source, "source", partial(as_vector, size=size))
        parts = self.operator, self.input, self.mass, self.source, *self.couplings.values()
        self.is_complex = any(map(is_complex, parts)) or any(isinstance(term, CubicModulus) for term in terms)
        self.size = 2 * size if self.is_complex else size
        if self.is_complex:
            self._stack()
            terms = [_stacked_term(term, size, self.mass) for term in terms]
        self.energy = energy_of(self.mass)
        self.terms: list[Pointwise | ExpandedTerm] = [term.fitted_to(self.size, self.mass) for term in terms]

    @classmethod
    def from_system(cls, system: Any, **terms: Any) -> "Model | FunctionModel":
        """From a `StateSpace` of python-control or SciPy, a python-control nonlinear system, or a pyMOR `LTIModel`.

        Only its state equation is taken. What that cannot hold is refused, and the verdict names a feedthrough.

        Args:
            system: continuous in time, and time-invariant.
            terms: further arguments of the model, such as `nonlinearity`.

        Example:
            >>> from scipy.signal import StateSpace
            >>> import hjbpod_mpi as hjb
            >>> hjb.Model.from_system(StateSpace(-1, 1, 1, 0)).operator.tolist()
            [[-1.0]]
        """
        found = imported(system)
        kind = FunctionModel if "function" in found.arguments else cls
        for name in terms.keys() - (known := inspect.signature(kind).parameters).keys():
            allowed = ", ".join(key for key, parameter in known.items() if parameter.kind == parameter.KEYWORD_ONLY)
            raise InputError(f"this system becomes a {kind.__name__}, which has no {name}. It takes: {allowed}.")
        model = kind(**found.arguments | terms)
        model.origin = found._replace(arguments={})
        return model

    def _stack(self) -> None:
        self.operator, self.input = stacked_matrix(self.operator), np.vstack([self.input.real, self.input.imag])
        self.couplings = {index: stacked_matrix(matrix) for index, matrix in self.couplings.items()}
        self.mass = None if self.mass is None else stacked_matrix(self.mass)
        self.source = None if self.source is None else stacked_vectors(self.source, "source", self.size)

    @property
    def is_linear(self) -> bool:
        return not self.terms and not self.couplings

    def rate(self, states: Array, controls: Array) -> Array:
        """The right side of the equation, before the mass matrix is divided by.

        Args:
            states: one state, or several as columns.
            controls: one control, or a column for each state.
        """
        return self.operator @ states + self.explicit_rate(states, controls)

    def explicit_rate(self, states: Array, controls: Array) -> Array:
        rate = np.dot(self.input, controls)
        if isinstance(states, Symbols):
            rate = rate + 0 * states
        if self.source is not None:
            rate += like(self.source, states)
        for term in self.terms:
            rate += term.evaluate(states)
        for index, matrix in self.couplings.items():
            rate += controls[index] * (matrix @ states)
        return rate

    def jacobians(self, state: Array, control: Array) -> tuple[Matrix, Array]:
        parts = [term.jacobian(state) for term in self.terms]
        parts += [control[index] * matrix for index, matrix in self.couplings.items()]
        return sum(parts, self.operator), self.input_at(state)

    def input_at(self, state: Array) -> Array:
        columns = self.input + 0 * state[:, None] if self.couplings else self.input
        for index, matrix in self.couplings.items():
            columns[:, index] += matrix @ state
        return columns

    def explicit_jacobians(self, states: Array, controls: Array) -> Array:
        """Of `explicit_rate` in (state, control), for each column; a single one if they are all the same."""
        shape = 1 if self.is_linear else states.shape[1], self.size, self.size + self.inputs
        jacobians = np.zeros(shape, self.input.dtype)
        jacobians[:, :, self.size :] = self.input
        for term in self.terms:
            jacobians[:, :, : self.size] += term.column_jacobians(states)
        for index, matrix in self.couplings.items():
            jacobians[:, :, : self.size] += controls[index, :, None, None] * dense(matrix)
            jacobians[:, :, self.size + index] += (matrix @ states).T
        return jacobians

    def column_jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        explicit = self.explicit_jacobians(states, controls)
        return explicit[:, :, : self.size] + dense(self.operator), explicit[:, :, self.size :]

    def explicit_vjp(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        parts = [term.vjp(costate, state) for term in self.terms]
        parts += [control[index] * (matrix.T @ costate) for index, matrix in self.couplings.items()]
        by_control = self.input.T @ costate
        for index, matrix in self.couplings.items():
            by_control[index] += np.sum(costate * (matrix @ state), axis=0)
        return sum(parts, np.zeros_like(costate)), by_control

    def vjp(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        """`costate` times each of `jacobians`, without forming them; for one state or for matching columns."""
        by_state, by_control = self.explicit_vjp(costate, state, control)
        return by_state + self._transposed @ costate, by_control

    @cached_property
    def _transposed(self) -> Matrix:
        return self.operator.T


class FunctionModel:
    """`mass @ y' = function(y, u)`, with `size` unknowns and `inputs` controls.

    Args:
        function: of the vectors `y` and `u`, in plain NumPy. A solve traces and compiles it. Where that cannot be
            done, one that also works on columns (`y` of shape `(size, k)`, `u` of `(inputs, k)`) is far faster.
        size: the length of `y`.
        inputs: the length of `u`.
        mass: a matrix, its diagonal or a number.
        jacobian: `jacobian(y, u)` gives the derivative in `y`, dense or sparse. Large models need it.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> pendulum = hjb.FunctionModel(lambda y, u: [y[1], np.sin(y[0]) + u[0]], size=2)
        >>> pendulum.rate(np.array([0.0, 1.0]), np.array([0.5])).tolist()
        [1.0, 0.5]
    """

    is_linear = is_complex = is_constrained = False
    has_equations = True  # whether it may be called at any state
    is_ours = False  # whether its steps are products with matrices that we made, with exact derivatives
    origin = Imported({})
    unlagged: Any = None

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        size: int,
        inputs: int = 1,
        *,
        mass: Any = None,
        jacobian: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        self.size = whole_number(size, "size")
        self.inputs = whole_number(inputs, "inputs")
        self.mass = None if mass is None else as_square(mass, "mass", self.size)
        self.energy = energy_of(self.mass)
        if jacobian is not None:
            require_state_and_control(jacobian, "jacobian")
        if jacobian is None and self.size > _LARGEST_DIFFERENCED and self.has_equations:
            raise InputError(f"a FunctionModel of more than {_LARGEST_DIFFERENCED} states needs a sparse jacobian.")
        self.function = ColumnFunction(function, "the model function", (self.size,), opaque=not self.has_equations)
        self.jacobian = jacobian

    def rate(self, states: Array, controls: Array) -> Array:
        """The right side of the equation, before the mass matrix is divided by.

        Args:
            states: one state, or several as columns.
            controls: one control, or a column for each state.
        """
        return self.function(states, controls)

    def jacobians(self, state: Array, control: Array) -> tuple[Matrix, Array]:
        if self.jacobian is None:
            by_state, by_control = self.column_jacobians(state[:, None], control[:, None])
            return by_state[0], by_control[0]

        def rate_at_state(_: Array, controls: Array) -> Array:
            return self.rate(np.tile(state[:, None], controls.shape[1]), controls)

        by_control = difference_jacobians(rate_at_state, np.ones(1), control)[1]
        return as_square(self.jacobian(state.copy(), control.copy()), "jacobian", self.size).copy(), by_control

    def column_jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        if self.jacobian is None or self.function.is_traced:
            return self.function.jacobians(states, controls)
        pairs = [self.jacobians(*pair) for pair in zip(states.T, controls.T, strict=True)]
        return np.array([dense(pair[0]) for pair in pairs]), np.array([pair[1] for pair in pairs])

    def vjp(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        by_state, by_control = self.jacobians(state, control)
        return costate @ by_state, costate @ by_control


class StepModel(FunctionModel):
    """A plant that is given by its step: `y+ = function(y, u)`, called once for each `step` of the problem.

    A step costs `step * cost(y, u)`, taken and discounted at its beginning.

    Args:
        function: of the vectors `y` and `u`, in plain NumPy, as for a `FunctionModel`.
        size: the length of `y`. If the problem's `initial_state` is complex, so is `y`.
        inputs: the length of `u`.
        opaque: whether it is a simulator. A solve then calls it with one state of floats at a time, only on starts
            and on states that it returned, and at most `Settings.max_plant_calls` times; and learns a model of it.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> halving = hjb.StepModel(lambda y, u: y / 2 + u, size=1)
        >>> problem = hjb.Problem(halving, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), 8, discount=0, step=1, horizon=2)
        >>> hjb.simulate(problem, comm=MPI.COMM_WORLD).states.ravel().tolist()
        [8.0, 4.0, 2.0]
    """

    environment: Environment | None = None  # of Gymnasium, if it is one
    entries: Array | None = None  # if its states are orthonormal coordinates: rows that give some of the plant's own

    def __init__(
        self, function: Callable[[Array, Array], Any], size: int, inputs: int = 1, *, opaque: bool = False
    ) -> None:
        if not isinstance(opaque, bool):
            raise InputError(f"opaque must be true or false, not {opaque!r}.")
        if whole_number(size, "size") > _LARGEST_DIFFERENCED and not opaque:
            raise InputError(
                f"a StepModel may have {_LARGEST_DIFFERENCED:,} states, not {size:,}. Coarsen it, or make it opaque."
            )
        self.has_equations = not opaque
        super().__init__(function, size, inputs)
        self.step, self._periods = 1.0, np.zeros(self.size)

    @staticmethod
    def from_gymnasium(
        env: Any, *, get_state: Callable[[Any], Any] | None = None, set_state: Callable[[Any, Array], Any] | None = None
    ) -> "StepModel":
        """An opaque model of a Gymnasium environment. Its observations and rewards play no part.

        Args:
            env: an environment with `Box` or `Discrete` actions; the second kind needs a `ControlList`.
            get_state: `get_state(env)` gives the whole state. By default that is `env.unwrapped.state`.
            set_state: `set_state(env, y)` sets it.
        """
        environment = Environment(env, get_state, set_state)
        model = StepModel(environment.step, environment.checked_size(), environment.inputs, opaque=True)
        model.environment = environment
        return model

    def for_complex_states(self) -> "StepModel":
        """The model of the stacked state, for a function that takes and gives complex ones."""
        step = partial(stacked_step, self.function.function)
        model = StepModel(step, 2 * self.size, self.inputs, opaque=not self.has_equations)
        model.is_complex = True
        return model

    def sampled(self, step: float, periods: Array | None = None) -> Self:
        """With the time that a call stands for, and the period of each entry or 0."""
        model = copy.copy(self)
        model.step = step
        model._periods = self._periods if periods is None else periods
        return model

    def rate(self, states: Array, controls: Array) -> Array:
        """The move of a step over its length, so that reduction and scaling treat it as any other model."""
        require_equations(self, "a model's rate")
        moves = self.function(states, controls) - states
        periods = like(self._periods, states)
        if periods.any():  # the function may wrap an angle itself
            moves = moves - periods * np.rint(moves / np.where(periods > 0, periods, 1))
        return moves / self.step

    def column_jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        if not self.function.is_traced:
            return column_jacobians(self.rate, states, controls)
        by_state, by_control = self.function.jacobians(states, controls)
        return (by_state - np.eye(self.size)) / self.step, by_control / self.step


AnyModel: TypeAlias = Model | FunctionModel


def require_equations(model: AnyModel, purpose: str) -> None:
    if not model.has_equations:
        raise InputError(f"{purpose} needs equations, which an opaque or recorded plant lacks. Use solve or simulate.")
