"""Runs in POD coordinates. Each rank reads only its own runs, and those a few states at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..problem.data_model import Recording
from ..problem.model import StepModel
from ..problem.periods import Turns, turns_of
from ..problem.problem import Problem
from ..reduction.basis import Basis, diagonal_basis
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots
from ..runtime.collective import on_each
from ..runtime.rows import blocks_of_rows, gather_rows, owned_rows, row_range, sum_over_ranks

MOST_MODES = 48  # of a learnt model
FEW_UNKNOWNS = 8  # so few states are not reduced
SMALL_STATE = 0.1  # of the usual distance from the centre: nearer states count as if they were this far


@dataclass(frozen=True)
class CoordinateOptions:
    """The snapshots and the units of a learnt model's coordinates.

    Attributes:
        usual: the quantile of the distance from the centre that counts as usual. A run that blows up must not set it.
        nearly_all: likewise, the quantile that counts as far.
        kept_out_every: one in so many runs is kept out of the fit, to judge it by.
        all_snapshots_up_to: states, up to which every recorded step is a snapshot.
        snapshot_entries: numbers in the snapshot matrix beyond that, if the next two allow it.
        fewest_snapshots: several for each mode that may be kept.
        most_snapshots: since the POD's work grows with their square.
        own_units_up_to: with so few states each is a quantity of its own, and is scaled by its own spread.
        other_field: with more, the ratio of spreads that parts two physical fields.
    """

    usual: float = 0.75
    nearly_all: float = 0.98
    kept_out_every: int = 5
    all_snapshots_up_to: int = 500
    snapshot_entries: float = 2e7
    fewest_snapshots: int = 200
    most_snapshots: int = 1000
    own_units_up_to: int = 16
    other_field: float = 10.0


class ReducedRun(NamedTuple):
    """`squares` are those of the states' whole distances from the centre, of which `points` hold a part."""

    points: Array
    squares: Array
    controls: Array


@dataclass(frozen=True, eq=False)
class ReducedRuns:
    """The modes of `basis` are orthonormal in `units`. Those `kept_out` had no part in it, and have none in a fit.

    `turns` are those of its coordinates, whose periods are 2 pi. `entries` turn the coordinates of a POD into the
    plant's own entries, or some of them; without a POD they are None.
    """

    basis: Basis
    units: Array
    fitted: list[ReducedRun]
    kept_out: list[ReducedRun]
    entries: Array | None
    turns: Turns | None

    @property
    def is_pod(self) -> bool:
        """Whether its basis can be truncated."""
        return self.entries is not None

    @property
    def runs(self) -> list[ReducedRun]:
        return self.fitted + self.kept_out

    @cached_property
    def usual_distance(self) -> float:
        """A run that was about to blow up does not count."""
        return float(np.sqrt(np.quantile([run.squares.mean() for run in self.runs], CoordinateOptions().usual)))

    def shortest(self, differences: Array) -> Array:
        return differences if self.turns is None else self.turns.shortest(differences)


def _is_kept_out(number: int) -> bool:
    return number % CoordinateOptions().kept_out_every == 2


def _offsets(problem: Problem, recording: Recording, centre: Array, rows: Array | None = None) -> Iterator[Array]:
    """Of its states from the centre, in parts: all, or the single `rows`."""
    parts = blocks_of_rows(len(recording.controls) + 1, len(centre))
    for part in parts if rows is None else (slice(row, row + 1) for row in rows):
        yield problem.wrapped(recording.read(part.start, part.stop)) - centre


def _snapshots(problem: Problem, own: dict[int, Recording], others: Array, centre: Array, comm: Comm) -> Array:
    """This rank's rows. Of a large model's runs it takes some states, early ones densely."""
    options = CoordinateOptions()
    size = len(centre)
    fitted = [recording for number, recording in own.items() if not _is_kept_out(number)]
    a_run = np.clip(options.snapshot_entries / size, options.fewest_snapshots, options.most_snapshots) / comm.allreduce(
        len(fitted)
    )

    def of_a_run(number: int, recording: Recording) -> Iterator[Array]:
        count = int((number + 1) * a_run) - int(number * a_run)
        shares = (np.arange(count) + 0.618 * number % 1) / max(count, 1)
        rows = np.unique((shares**2 * (len(recording.controls) + 1)).astype(int))
        return _offsets(problem, recording, centre, None if size <= options.all_snapshots_up_to else rows)

    def read() -> list[tuple[int, Array]]:
        return [(k, part) for k, run in own.items() if not _is_kept_out(k) for part in of_a_run(k, run)]

    parts = on_each(comm, read)
    received: list[list[tuple[int, Array]]] = []
    for rank in range(comm.size):
        rows = row_range(size, rank, comm.size)
        received += comm.gather([(number, part[:, rows]) for number, part in parts], root=rank) or []
    in_order = sorted((entry for entries in received for entry in entries), key=lambda entry: entry[0])
    return np.vstack([(others - centre)[:, owned_rows(size, comm)], *(part for _, part in in_order)]).T


def _units(spreads: Array) -> Array:
    """Entries of one field share a unit, or those next to a boundary would be magnified, with their noise."""
    options = CoordinateOptions()
    spreads = np.where(spreads > 1e-12 * spreads.max(), spreads, spreads.max())
    order = np.argsort(spreads)
    if len(spreads) <= options.own_units_up_to:
        return spreads
    fields = np.empty(len(spreads), int)
    fields[order] = np.append(0, np.cumsum(spreads[order][1:] > options.other_field * spreads[order][:-1]))
    return np.sqrt(np.bincount(fields, spreads**2) / np.bincount(fields))[fields]


def _pod(snapshots: Array, units: Array, comm: Comm) -> tuple[Basis, Array]:
    """And the units in which nearly all snapshots are shorter than 1. Small snapshots count as much as large ones."""
    options = CoordinateOptions()
    snapshots /= units[owned_rows(len(units), comm), None]
    squares = sum_over_ranks(np.einsum("ij,ij->j", snapshots, snapshots), comm)
    usual, far = np.quantile(squares[squares > 0], [options.usual, options.nearly_all])
    weighted = Snapshots(snapshots, len(units), 1 / (squares + SMALL_STATE**2 * usual))
    basis = compute_basis(weighted, comm, energy=1 - 1e-12, at_most=MOST_MODES)
    units = units * np.sqrt(far)
    return replace(basis, modes=basis.modes * units[:, None], projector=basis.projector / units), units


def in_coordinates(
    problem: Problem, own: dict[int, Recording], others: Array, centre: Array, reduces: bool, comm: Comm
) -> ReducedRuns:
    """Collective. `own` are this rank's runs by their numbers, and the rows of `others` are further snapshots."""
    snapshots = _snapshots(problem, own, others, centre, comm)
    spreads = gather_rows(np.sqrt(np.einsum("ij,ij->i", snapshots, snapshots)), comm)
    if not spreads.any():
        raise InputError("in all runs the state stays at the target, so nothing can be learnt. Start away from it.")
    assert isinstance(problem.model, StepModel)
    entries = problem.model.entries
    units = _units(spreads / np.sqrt(snapshots.shape[1])) if entries is None else np.ones(len(centre))
    turns = None
    if entries is not None or (reduces and problem.periodic is None and len(centre) > FEW_UNKNOWNS):
        basis, units = _pod(snapshots, units, comm)
        entries = basis.modes / units[:, None] if entries is None else entries @ basis.modes
    else:  # a period need not lie in a smaller space
        units = np.maximum(
            units, gather_rows(np.quantile(np.abs(snapshots), CoordinateOptions().nearly_all, axis=1), comm)
        )
        if problem.periodic is not None:
            units = np.where(problem.periodic > 0, problem.periodic / (2 * np.pi), units)
            turns = turns_of(problem.periodic / units)
        basis = diagonal_basis(units)
    del snapshots

    def reduced(recording: Recording) -> ReducedRun:
        parts = [
            (part @ basis.projector.T, np.einsum("ij,ij,j->i", part, part, units**-2.0))
            for part in _offsets(problem, recording, centre)
        ]
        points, squares = map(np.concatenate, zip(*parts, strict=True))
        return ReducedRun(points, squares, recording.controls)

    mine = on_each(comm, lambda: {number: reduced(recording) for number, recording in own.items()})
    runs = sorted(entry for part in comm.allgather(mine) for entry in part.items())
    fitted, kept_out = ([run for number, run in runs if _is_kept_out(number) == out] for out in (False, True))
    return ReducedRuns(replace(basis, centre=centre), units, fitted, kept_out, entries, turns)
