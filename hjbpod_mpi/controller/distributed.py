"""How a controller reads PETSc vectors: with one collective call each time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..vectors import Layout, is_vector, let_go
from .stages.compression import Compression, products, with_the_missed_length


def holds_vectors(state: Any) -> bool:
    """Whether it is a Vec, or a list of them."""
    if isinstance(state, list | tuple):
        return len(state) > 0 and is_vector(state[0])
    return type(state) is not np.ndarray and is_vector(state)


def gathered(state: Any) -> Array:
    """A Vec or a list of them as whole states, for a controller that was made from whole states."""
    vectors = [state] if is_vector(state) else state
    own = np.array([vector.array_r for vector in vectors])
    whole = np.hstack(vectors[0].getComm().tompi4py().allgather(own))
    return whole[0] if is_vector(state) else whole


@dataclass(frozen=True, eq=False)
class OwnRows:
    """This rank's entries of the `modes` of a `Compression`, for vectors of a `layout`."""

    layout: Layout
    modes: Array
    width: int

    def coordinates(self, state: Any) -> Array:
        """Of a Vec or a list of them. Any rank's objection to them travels in the same reduction."""
        vectors = [state] if is_vector(state) else state
        faults = [fault for vector in vectors if (fault := self.layout.mismatch(vector, "the state"))]
        sums = np.zeros((len(vectors), len(self.modes) + 2))
        sums[:, -1] = len(faults)
        for row, vector in zip(sums, () if faults else vectors, strict=False):
            row[:-1] = products(vector.array_r, self.modes)
        sums = self.layout.summed(sums)
        if sums[0, -1]:
            raise InputError(next(filter(None, self.layout.comm.allgather(faults)))[0])
        return with_the_missed_length(sums[0, :-1] if is_vector(state) else sums[:, :-1], self.width)

    def entries(self, coordinates: Array) -> Array:
        """This rank's, of the state with these coordinates."""
        return coordinates[: len(self.modes)] @ self.modes


def own_rows_for(layout: Layout, size: int, stage: Compression | None) -> OwnRows | None:
    """For a controller of so many states; None if it has no such stage, and so gathers them. Collective."""
    if layout.size != size:
        raise InputError(
            f"like has {layout.size:,} entries, but the controller takes {size:,}. Give the global vector."
        )
    if stage is None:
        if not layout.is_natural:
            raise InputError(
                "this controller was made from whole states, whose order it does not know; and like numbers its "
                "entries by the ranks. Give a plain Vec in the order of the model's states."
            )
        return None
    if not np.array_equal(stage.split, layout.split):
        ranks = len(stage.split) or len(layout.split)
        raise InputError(
            f"the entries of an unstructured mesh are numbered by its split among {ranks} rank(s), and the other "
            "numbering is not known. Use the solve's own split; or set like's attribute 'numbering', there and here."
        )
    modes = np.empty((len(stage.modes), len(layout.numbers)))
    for own, whole in zip(modes, stage.modes, strict=True):
        own[:] = whole[layout.numbers]
        let_go(whole)
    return OwnRows(layout, modes, int(stage.width))
