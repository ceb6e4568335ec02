"""The discrete equation on one grid, for users who want its matrices and their own iteration."""

from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..controller.feedback import Controller
from ..controller.stages.ending import NEVER
from ..errors import InputError
from ..grids import TensorGrid
from ..hjb.operator import shared_partition
from ..hjb.partition import indices_in
from ..hjb.plan import make_plan
from ..hjb.refinement import minimisers
from ..hjb.solver import with_matrices
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.collective import collective
from ..runtime.libraries import petsc
from ..runtime.rows import gather_rows, max_over_ranks
from ..settings import Settings
from ..synthesis.grid.table import Table, whole_tables
from .one_grid import controller_of, converged_table, one_equation


class Bellman:
    """The operator `v -> min over k of costs[k] + matrices[k] v`, as the solver itself assembles it.

    Making it and every method are collective. Vectors are PETSc's; each rank holds the entries of its `nodes`.
    Under the default scheme a step that leaves the box ends on its boundary, and its cost has a charge for that.

    Args:
        problem: a low-dimensional one, such as the result of `reduce`.
        settings: those of the grid, the step and the solver. Any other is refused.
        comm: the ranks that share the grid.
        basis: that of the reduction; controllers then take full states.
        box: the lower and the upper corner; by default round the basis's snapshots.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(0, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1, levels=21)  # y' = u
        >>> problem = hjb.Problem(*parts, [1], discount=1, step=0.05, horizon=5)
        >>> bellman, v = hjb.Bellman(problem, hjb.Settings(nodes=[401]), comm=MPI.COMM_WORLD, box=(-2, 2)), 0
        >>> for _ in range(200):
        ...     v = bellman(v)
        >>> len(bellman.matrices), round(float(bellman.controller(v).value([1])), 2)
        (21, 0.62)
    """

    @collective
    def __init__(
        self,
        problem: Problem,
        settings: Settings | None = None,
        *,
        comm: Comm,
        basis: Basis | None = None,
        box: Any = None,
    ) -> None:
        self._task, self._equation = task, equation = one_equation(problem, settings, comm, basis, box)
        if task.settings.operators == "matrix-free":
            raise InputError("Bellman holds matrices, so operators = 'matrix-free' has no meaning. Leave it out.")
        self._plan = make_plan(equation.workload("value"), "assembled", comm)
        self._comm = comm
        self._partition = shared_partition(equation.scheme, equation.grid, comm)
        self._operator = with_matrices(equation.scheme, equation.grid, self._partition, comm, task.progress.update)
        self._policy = np.zeros(self._operator.nodes.count, np.int16)

    @property
    def controls(self) -> Array:
        """One a row."""
        return self._equation.scheme.controls.copy()

    @property
    def axes(self) -> list[Array]:
        """The nodes' coordinates along each axis of the grid."""
        assert isinstance(self._equation.grid, TensorGrid)
        return [axis.copy() for axis in self._equation.grid.axes]

    @cached_property
    def nodes(self) -> Array:
        """This rank's, one a row, in the order of the vectors."""
        nodes = self._operator.nodes
        return nodes.points(slice(0, nodes.count)).T

    @cached_property
    def matrices(self) -> list[Any]:
        """A PETSc `Mat` for each control, with the discount in it. They are copies: a sweep does not read them."""
        copies = [matrix.copy() for matrix in self._operator.matrices]
        for matrix in copies:
            matrix.scale(self._equation.scheme.discount_factor)
        return copies

    @cached_property
    def costs(self) -> list[Any]:
        """A PETSc `Vec` for each control, with the cost of a step from each node."""
        return [self._vector(self._operator.costs_of(number)) for number in range(len(self.controls))]

    def _vector(self, entries: Array) -> Any:
        vector = self._operator.halo.vector.duplicate()
        vector.array[:] = entries
        return vector

    def _entries(self, v: Any) -> Array:
        entries = np.asarray(v.array_r if isinstance(v, petsc(self._comm).Vec) else v)
        is_wrong = entries.shape not in ((), self._policy.shape) or entries.dtype.kind not in "iuf"
        if max_over_ranks(is_wrong, self._comm):
            raise InputError("v must be a vector like those of costs, this rank's entries of one, or one number.")
        if max_over_ranks(np.isnan(entries).any(), self._comm):
            raise InputError("v holds NaN, which a minimum would pass over. Replace it with a number.")
        return entries

    def __call__(self, v: Any) -> Any:
        """One sweep, as a new vector.

        Args:
            v: a PETSc `Vec`, an array with an entry for each of this rank's `nodes`, or one number for all.
        """
        self._operator.halo.own[:] = entries = self._entries(v)
        if self._equation.reduced.target_set is not None:
            np.minimum(entries, NEVER, out=self._operator.halo.own)
        petsc(self._comm).garbage_cleanup(self._comm)  # on several ranks, vectors that were dropped wait for this
        swept = self._operator.halo.vector.duplicate()
        self._operator.sweep(swept.array, self._policy)
        return swept

    def solve(self) -> Any:
        """The fixed point, or with a `terminal_cost` the value at time 0. It raises as `solve_hjb` does."""
        values = converged_table(self._equation, self._task).at_the_start().value
        mine = values[indices_in(self._partition.block(self._comm.rank), self._partition.shape)]
        return self._vector(np.where(mine < NEVER, mine, np.inf))

    def gather(self, v: Any) -> Array:
        """The whole of `v` on every rank, shaped as the `axes`.

        Args:
            v: as for a sweep.
        """
        own = self._partition.in_grid_order(self._entries(v) + np.zeros(len(self._policy)), self._comm)
        return np.reshape(gather_rows(own[:, None], self._comm), self._partition.shape)

    def controller(self, v: Any) -> Controller:
        """The law that minimises the Bellman expression for `v`, with `v` as its value. It has no error bound.

        With a `terminal_cost` it is refused, since that law needs a value for each time.

        Args:
            v: as for a sweep.
        """
        if self._equation.reduced.terminal_cost is not None:
            raise InputError(
                "with a terminal_cost the law changes with the time, so one v cannot give it. Use solve_hjb, whose "
                "controller takes the time."
            )
        self(v).destroy()
        operator = self._operator
        equation = self._equation
        comm = self._comm
        controls = minimisers(operator, self._policy, equation.levels)
        values, controls = (self._partition.in_grid_order(own, comm) for own in (operator.halo.own.copy(), controls))
        values, policy = whole_tables(equation, values, controls, comm)
        table = Table(equation, values, policy, self._plan, 0.0, [np.inf], True, False)
        return controller_of(table, self._task)
