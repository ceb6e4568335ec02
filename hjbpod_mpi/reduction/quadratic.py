"""The exact projection of a quadratic term."""

from typing import NamedTuple

import numpy as np

from .._types import Array, Comm
from ..problem.nonlinearity import Polynomial
from ..problem.quadratic_terms import QuadraticTensor, QuadraticTerm, products_as_squares
from ..runtime.rows import ENTRIES_AT_ONCE, blocks, owned_rows, sum_over_ranks
from .basis import Basis

_MOST_SQUARES = 512  # then they are cheaper than a tensor, and have compiled steps


class Projected(NamedTuple):
    """In the coordinates `x` about a centre, the term is `constant + linear @ x + quadratic(x)`."""

    constant: Array
    linear: Array
    quadratic: QuadraticTensor | Polynomial


def _tensor(term: QuadraticTerm, modes: Array, test: Array, comm: Comm) -> Array:
    """The ranks share the products, and take a block of them at a time."""
    size = modes.shape[1]
    mine = owned_rows(term.left.shape[0], comm)
    tensor = np.zeros((size, size * size))
    weights = term.outer.T
    weights = weights.tocsr() if hasattr(weights, "tocsr") else weights
    test = np.ascontiguousarray(test.T)
    for part in blocks(mine.start, mine.stop, 1 + ENTRIES_AT_ONCE // size**2):
        products = (term.left[part] @ modes)[:, :, None] * (term.right[part] @ modes)[:, None]
        tensor += (weights[part] @ test).T @ products.reshape(len(products), -1)
    return sum_over_ranks(tensor, comm).reshape(size, size, size)


def project_quadratic(term: QuadraticTerm | QuadraticTensor, basis: Basis, test: Array, comm: Comm) -> Projected:
    """`test` turns the term's values into rates of the coordinates."""
    modes = np.ascontiguousarray(basis.modes)
    centre = basis.centre
    fixed = test @ term.evaluate(centre), test @ (term.jacobian(centre) @ modes)
    if isinstance(term, QuadraticTensor):
        tensor = np.tensordot(test, modes.T @ term.tensor @ modes, 1)
    elif 2 * term.left.shape[0] <= min(_MOST_SQUARES, len(test) ** 2 // 2):
        return Projected(*fixed, products_as_squares(term.left @ modes, term.right @ modes, test @ term.outer))
    else:
        tensor = _tensor(term, modes, test, comm)
    quadratic = QuadraticTensor((tensor + tensor.transpose(0, 2, 1)) / 2)
    return Projected(*fixed, quadratic.as_squares() if len(test) * (len(test) + 1) <= _MOST_SQUARES else quadratic)
