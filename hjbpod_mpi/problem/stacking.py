"""A complex state of n entries as a real one of 2 n: the real parts, then the imaginary parts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from .arrays import dense, numeric_array


def stacked_matrix(matrix: Matrix) -> Matrix:
    """The real matrix that does to stacked vectors what `matrix` does to complex ones."""
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    if not sparse.issparse(matrix):
        return np.block(blocks)
    stacked = sparse.csr_array(sparse.block_array(blocks))
    stacked.eliminate_zeros()
    return stacked


def stacked_vectors(value: Any, name: str, size: int, axis: int = -1) -> Array:
    """Vectors of `size / 2` entries along `axis` or else the other one; those of `size` are stacked already."""
    array = dense(numeric_array(value, name))
    if array.size == 1:
        array = np.full(size // 2, array.item())
    if not np.iscomplexobj(array) and array.shape[axis] == size or size // 2 not in array.shape:
        return array
    if array.shape[axis] != size // 2:
        array = array.T
    return np.concatenate([array.real, array.imag], axis=axis)


def unstacked(states: Array) -> Array:
    return states[: len(states) // 2] + 1j * states[len(states) // 2 :]


def on_unstacked(function: Callable[..., Any], states: Array, *others: Array) -> Any:
    return function(unstacked(states), *others)


def stacked_step(step: Callable[[Array, Array], Any], states: Array, controls: Array) -> Array:
    """The `step` of a complex state, for a stacked one."""
    next_states = np.asarray(step(unstacked(states), controls))
    return np.concatenate([next_states.real, next_states.imag])
