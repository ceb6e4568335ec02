"""For collective steps: a problem whose sparse products are shared out, so that each rank uses only its own rows."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Comm, Matrix
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise
from ..problem.problem import Problem
from ..problem.quadratic_terms import QuadraticTerm
from ..runtime.rows import gather_rows, owned_rows, sum_over_ranks


class _SplitByRows(sparse.csr_array):
    """Its products with dense arrays are collective. Matrices that SciPy derives from it have no `comm`."""

    comm: Comm | None = None

    @cached_property
    def _own(self) -> tuple[slice, Matrix]:
        rows = owned_rows(self.shape[0], self.comm)
        return rows, sparse.csr_array(self)[rows]

    def __matmul__(self, other: Any) -> Any:
        if self.comm is None or not isinstance(other, np.ndarray):
            return super().__matmul__(other)
        return gather_rows(self._own[1] @ other, self.comm)

    def __rmatmul__(self, other: Any) -> Any:
        if self.comm is None or not isinstance(other, np.ndarray):
            return super().__rmatmul__(other)
        rows, own = self._own
        return sum_over_ranks(other[..., rows] @ own, self.comm)


def with_split_products(problem: Problem, comm: Comm) -> Problem:
    """For real states only. A user's functions are still evaluated in full."""
    known: dict[int, Matrix] = {}

    def split(matrix: Matrix) -> Matrix:
        if not sparse.issparse(matrix):
            return matrix
        if id(matrix) not in known:
            known[id(matrix)] = _SplitByRows(matrix)
            known[id(matrix)].comm = comm
        return known[id(matrix)]

    def with_split_matrices(term: Any) -> Any:
        if isinstance(term, QuadraticTerm):
            return term.between(split(term.left), split(term.right), split(term.outer))
        return term.between(split(term.inner), split(term.outer), term.offset) if isinstance(term, Pointwise) else term

    shared = copy.copy(problem)
    model, cost = shared.model, shared.cost = copy.copy(problem.model), copy.copy(problem.cost)
    model.mass, model.energy = split(model.mass), split(model.energy)
    if isinstance(model, Model):
        model.operator = split(model.operator)
        model.couplings = {index: split(matrix) for index, matrix in model.couplings.items()}
        model.terms = [with_split_matrices(term) for term in model.terms]
    if isinstance(cost, QuadraticCost):
        cost.state_weight = split(cost.state_weight)
    return shared
