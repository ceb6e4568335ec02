"""Outputs, weights and bounds that act on each rank's own entries of a state. All is collective."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..errors import InputError
from ..runtime.rows import blocks, gather_rows
from ..vectors import Layout, have_the_same_ranks, is_petsc, is_vector
from .arrays import as_matrix, as_square, as_vector, from_petsc, holds_petsc
from .state_space import StateSpace

FEW_OUTPUTS = 256  # so many are held whole on every rank
_MODES_AT_ONCE = 8  # whose images are held together


def _products_of(matrix: Any, name: str, length: int, comm: Any) -> tuple[Callable[[Array], Array], ...]:
    """The product with a Mat, and with its transpose. It must take vectors of which this rank has `length` entries."""
    if not hasattr(matrix, "mult"):
        raise InputError(f"{name} must be a PETSc Mat or Vec, not {matrix!r:.60}.")
    fits = have_the_same_ranks(matrix.getComm().tompi4py(), comm) and matrix.getLocalSize()[1] == length
    if not all(comm.allgather(fits)):
        raise InputError(
            f"the columns of {name} are not split among the ranks as the vectors are that it acts on. Make it on the "
            "same communicator, with their local length."
        )
    right, left = matrix.createVecs()

    def applied(multiply: Any, given: Any, found: Any) -> Callable[[Array], Array]:
        def product(entries: Array) -> Array:
            given.array[:] = entries
            multiply(given, found)
            return found.array_r.copy()

        return product

    return applied(matrix.mult, right, left), applied(matrix.multTranspose, left, right)


def own_rows(value: Any, name: str, layout: Layout) -> Array:
    """This rank's entries of some states, one a row. They are a Vec, a list of them, or a whole matrix."""
    if is_vector(value) or (isinstance(value, list | tuple) and holds_petsc(value)):
        return np.array([layout.entries_of(vector, name) for vector in ([value] if is_vector(value) else value)])
    if is_petsc(value):
        raise InputError(f"with a DistributedModel, give {name} as a list of Vecs.")
    matrix = as_matrix(value, name)
    if layout.size not in matrix.shape:
        raise InputError(f"{name} must hold vectors of {layout.size:,} entries.")
    return (matrix if matrix.shape[1] == layout.size else matrix.T)[:, layout.numbers]


class Outputs:
    """Linear functions of the state: those of a Mat, of Vecs as rows, of a whole matrix, or the entries themselves.

    If they `are_few`, rank 0 owns all of them. Otherwise each rank owns its `numbers`.
    """

    def __init__(self, given: Any, name: str, layout: Layout) -> None:
        self._layout = layout
        self._products: tuple[Callable[[Array], Array], ...] | None = None
        self._rows = None
        self.count = layout.size
        self.numbers = layout.numbers
        if is_petsc(given) and not is_vector(given):
            self._products = _products_of(given, name, len(layout.numbers), layout.comm)
            self.count = given.getSize()[0]
            self._range = slice(*given.getOwnershipRange())
            self.numbers = np.arange(self._range.start, self._range.stop)
        elif given is not None:
            self._rows = own_rows(given, name, layout)
            self.count = self._rows.shape[0]
        self.are_entries = given is None
        self.are_few = not self.are_entries and (self.count <= FEW_OUTPUTS or self._rows is not None)
        if self.are_few:
            self.numbers = np.arange(self.count if layout.comm.rank == 0 else 0)

    def whole(self, state: Array) -> Array:
        """All of them, on every rank. Only for those that are few."""
        if self._rows is not None:
            return self._layout.summed(self._rows @ state)
        assert self._products is not None
        return gather_rows(self._products[0](state), self._layout.comm)

    def own(self, state: Array) -> Array:
        """Those that this rank owns."""
        if self.are_few:
            return self.whole(state)[self.numbers]
        return state if self._products is None else self._products[0](state)

    def pulled_back(self, slopes: Array) -> Array:
        """The gradient in the state, from that in this rank's outputs."""
        if self.are_few:
            slopes = self._layout.comm.bcast(slopes)
            slopes = slopes if self._products is None else slopes[self._range]
        if self._rows is not None:
            return self._rows.T @ slopes
        return slopes if self._products is None else self._products[1](slopes)

    def of_coordinates(self, space: StateSpace, numbers: Array | None = None) -> Array:
        """The matrix that gives them from a space's coordinates; or gives those with these ascending `numbers`."""
        numbers = np.arange(self.count) if numbers is None else numbers
        own = np.flatnonzero(np.isin(self.numbers, numbers))
        matrix = np.zeros((len(numbers), space.count))
        for column, mode in zip(matrix.T, space.modes, strict=True):
            column[np.searchsorted(numbers, self.numbers[own])] = self.own(mode)[own]
        return space.padded(self._layout.summed(matrix))

    def one_for_each(self, value: Any, name: str, unbounded: bool = False) -> Array:
        """This rank's part of a number for all, or of a vector with an entry for each."""
        if self.are_entries:
            return self._layout.entries_of(value, name, unbounded)
        if is_vector(value) and not self.are_few:
            if all(self._layout.comm.allgather(value.getLocalSize() == len(self.numbers))):
                return value.array_r.copy()
            raise InputError(f"{name} is not split as the outputs are. Make it with output.createVecLeft().")
        whole = as_vector(value, name, unbounded=unbounded)
        if len(whole) not in (1, self.count):
            raise InputError(f"{name} must have {self.count:,} entries, one for each output, or be one number.")
        return np.broadcast_to(whole, self.count)[self.numbers]


class Weight:
    """A weight on the deviation of some outputs from those `wanted`, of which this rank gives its own."""

    def __init__(self, given: Any, name: str, outputs: Outputs, wanted: Array, layout: Layout) -> None:
        self._outputs = outputs
        self._wanted = wanted
        self._layout = layout
        self._weigh: Callable[[Array], Array]
        self.whole = None  # for few outputs
        if outputs.are_few:
            self.whole = as_square(from_petsc(given), name, outputs.count)
            self._weigh = (self.whole if layout.comm.rank == 0 else np.empty((0, 0))).dot
        elif is_petsc(given) and not is_vector(given):
            if given.getSize() != (outputs.count, outputs.count):
                raise InputError(f"{name} must be {outputs.count:,} x {outputs.count:,}, a Vec or one number.")
            self._weigh = _products_of(given, name, len(outputs.numbers), layout.comm)[0]
        elif sparse.issparse(given):
            raise InputError(f"with a DistributedModel, give {name} as a PETSc Mat, a Vec or one number.")
        else:
            diagonal = outputs.one_for_each(given, name)
            self._weigh = lambda deviations: diagonal * deviations

    def cost(self, state: Array) -> float:
        """The weighted square of a state's deviation."""
        deviations = self._outputs.own(state) - self._wanted
        return float(self._layout.summed(deviations @ self._weigh(deviations)))

    def gradient(self, state: Array) -> Array:
        """Of that cost."""
        return self._outputs.pulled_back(2 * self._weigh(self._outputs.own(state) - self._wanted))

    def of_coordinates(self, space: StateSpace) -> Array:
        """The weight for the coordinates of a space; or for the outputs, if they are few."""
        if self.whole is not None:
            return self.whole
        images = space.modes
        if not self._outputs.are_entries:
            images = np.reshape([self._outputs.own(mode) for mode in images], (space.count, -1))
        weight = np.zeros((space.width, space.width))
        for part in blocks(0, space.count, _MODES_AT_ONCE):
            weight[part, : space.count] = np.array([self._weigh(image) for image in images[part]]) @ images.T
        return self._layout.summed(weight)


class Bounds:
    """Bounds on some outputs. Of many, a small problem holds those that the given states come nearest to."""

    def __init__(self, lower: Any, upper: Any, outputs: Outputs, layout: Layout, points: tuple[Array, Array]) -> None:
        self.outputs = outputs
        self._layout = layout
        self._sides = np.array([outputs.one_for_each(*pair, True) for pair in ((lower, "lower"), (upper, "upper"))])
        if layout.summed(np.sum(self._sides[0] >= self._sides[1])):
            raise InputError("the state bounds contradict each other: a lower one is not below its upper one.")
        # As for any plant, a side's scale is its distance from the target or the start.
        distances = np.max([np.abs(self._sides - outputs.own(point)) for point in points], axis=0)
        self._scales = np.where((distances > 0) & (distances < np.inf), distances, 1.0)

    def _excesses(self, state: Array) -> Array:
        return [[-1], [1]] * (self.outputs.own(state) - self._sides) / self._scales

    def excess(self, state: Array) -> float:
        """The largest over any bound, as a share of its scale; 0 if the state keeps all."""
        return max(self._layout.comm.allgather(float(self._excesses(state).max(initial=0))))

    def nearest_to(self, state: Array) -> list[int]:
        """The numbers of the outputs that are nearest to their lower and to their upper bound."""
        numbers = []
        for excesses in self._excesses(state):
            rounded = np.round(excesses, 8)  # a symmetric state must give the same on any ranks
            largest = rounded.max(initial=-np.inf)
            own = largest, self.outputs.numbers[rounded == largest].max(initial=0)
            excess, number = max(self._layout.comm.allgather(own))
            numbers += [int(number)] if excess > -np.inf else []
        return numbers

    def sides_at(self, numbers: Array) -> Array:
        """The lower and the upper bounds of the outputs with these ascending numbers."""
        own = np.flatnonzero(np.isin(self.outputs.numbers, numbers))
        sides = np.zeros((2, len(numbers)))
        sides[:, np.searchsorted(numbers, self.outputs.numbers[own])] = self._sides[:, own]
        return self._layout.summed(sides)
