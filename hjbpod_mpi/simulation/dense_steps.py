"""Semi-implicit steps of a small model as a few dense products, where NumPy's overhead would be most of the work."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..problem.arrays import dense
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise
from ..problem.problem import Problem
from ..problem.series import series_of
from . import kernels
from .linear import LinearSolver
from .steering import Affine, OpenLoop
from .stepping import times_mass

_MOST_UNKNOWNS, _MOST_POINTS = 128, 512
_REACH = 4.0  # times the largest argument at the start or the target


@dataclass(frozen=True, eq=False)
class DenseSteps:
    """`arrays` are the kernels' model. `units` turn a term's slope into that of its series."""

    arrays: tuple[Array, ...]
    terms: list[Pointwise]
    units: Array

    def arrivals(self, states: Array, controls: Array) -> Array | None:
        """Of one state or of columns; None if one is too far out."""
        rows = np.ascontiguousarray(states.T).reshape(-1, len(states))
        found, held = np.empty_like(rows), np.ascontiguousarray(controls.T, float).reshape(len(rows), -1)
        if not kernels.step(rows, held, np.inf, *self.arrays, found):
            return None
        return found.T.reshape(states.shape)

    def roll(self, law: Callable[[int, Array], Array], first: int, limit: float, states: Array, controls: Array) -> int:
        """As `kernels.roll`, under any law for rows of states."""
        law = law.as_affine(states.shape[2]) if isinstance(law, OpenLoop) else law
        if isinstance(law, Affine):
            parts = map(np.ascontiguousarray, vars(law).values())
            return kernels.roll(first, limit, *parts, *self.arrays, states, controls)
        for index in range(first, len(controls)):
            controls[index] = law(index, states[index])
            if not kernels.step(states[index], controls[index], limit, *self.arrays, states[index + 1]):
                return index
        return len(controls)

    def pulls(self, states: Array) -> Callable[[int, Array], Array]:
        """Gives `costate` times the derivative in (state, control, 1) of the step from a row of `states`."""
        inner, motion, size = self.arrays[0], self.arrays[4], states.shape[1]
        slopes = self.units * np.vstack([np.empty((0, len(states))), *(t.slopes(states.T) for t in self.terms)]).T
        first = len(motion) - len(self.units)

        def pull(index: int, costate: Array) -> Array:
            pulled = motion @ costate
            pulled[:size] += inner @ (slopes[index] * pulled[first:])
            return pulled[:first]

        return pull


def dense_steps(problem: Problem, model: Model, solver: LinearSolver, step: float) -> DenseSteps | None:
    terms, size = [term for term in model.terms if isinstance(term, Pointwise)], model.size
    if size > _MOST_UNKNOWNS or model.couplings or len(terms) < len(model.terms):
        return None
    usual = [term.arguments(np.column_stack([problem.initial_state, problem.target, np.zeros(size)])) for term in terms]
    if (points := sum(map(len, usual))) > _MOST_POINTS:
        return None
    found = [series_of(term, _REACH * float(np.abs(at).max()) or 1.0) for term, at in zip(terms, usual, strict=True)]
    if len(series := [one for one in found if one is not None]) < len(terms):
        return None
    counts, length = [len(at) for at in usual], max((len(one.coefficients) for one in series), default=1)
    units, radii = (np.repeat([getattr(one, name) for one in series], counts) for name in ("unit", "radius"))
    padded = np.reshape(
        [np.pad(one.coefficients, (0, length - len(one.coefficients)))[::-1] for one in series], (-1, length)
    )
    inner = np.vstack([np.empty((0, size)), *(np.eye(size) if t.inner is None else dense(t.inner) for t in terms)])
    outers = [np.eye(size) if term.outer is None else dense(term.outer) for term in terms]
    pushes = np.column_stack([model.input, np.zeros(size) if model.source is None else model.source, *outers])
    motion = solver.solve(np.hstack([times_mass(model, np.eye(size)), step * pushes]))
    offsets = np.concatenate([np.empty(0), *(at[:, 2] for at in usual)])
    arrays = (
        inner.T / units,
        offsets / units,
        np.repeat(padded, counts, axis=0).reshape(points, length).T,
        radii / units,
        motion.T,
    )
    return DenseSteps(tuple(np.ascontiguousarray(array, float) for array in arrays), terms, units)
