"""A plant that is known only by recorded runs."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import from_petsc
from .model import StepModel

_AS_PAIRS = (
    "runs must be a list of pairs (states, controls), with one row a step. For one run, write [(states, controls)]."
)


class Recording(NamedTuple):
    """`read(first, stop)` gives those rows of the states, of which there is one more than of `controls`."""

    read: Callable[[int, int], Array]
    controls: Array

    def part(self, first: int, stop: int) -> "Recording":
        """Of these steps."""
        return Recording(lambda early, late: self.read(first + early, first + late), self.controls[first:stop])


def _table(value: Any, name: str, kinds: str) -> Any:
    """With one row a step. A mapped array or an HDF5 dataset is not read. `kinds` are NumPy's, of its numbers."""
    value = from_petsc(value)
    try:
        table = value if len(getattr(value, "shape", ())) == 2 and hasattr(value, "dtype") else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} have rows of unequal length. Give a table with one row a step.") from None
    if table.dtype.kind not in kinds or len(table.shape) not in (1, 2) or hasattr(table, "toarray"):
        raise InputError(f"{name} must be a dense table of real numbers, with one row a step.")
    return table if len(table.shape) == 2 else table[:, None]


def _rows(table: Any, name: str, first: int, stop: int) -> Array:
    rows = table[first:stop]
    if table.dtype.kind == "c":
        rows = np.ma.hstack([rows.real, rows.imag])
    rows = np.asarray(np.ma.filled(rows.astype(float, copy=False), np.nan))
    finite = np.isfinite(rows).all(axis=1)
    if not finite.all():
        raise InputError(
            f"{name} hold NaN or infinity in row {first + finite.argmin() + 1}. Split the run there into two."
        )
    return rows


def _checked(run: Any, number: int) -> tuple[Recording, int, bool]:
    """The run, the length of its real or stacked states, and whether they are complex."""
    if not isinstance(run, tuple | list) or len(run) != 2:
        raise InputError(_AS_PAIRS)
    names = [f"the {what} of run {number}" for what in ("states", "controls")]
    states = _table(run[0], names[0], "biufc")
    controls = _table(run[1], names[1], "biuf")
    count, size = states.shape
    held = controls.shape[0]
    if count - held not in (0, 1):
        hint = "Transpose them." if size - controls.shape[1] in (0, 1) else "The states may have one row more."
        raise InputError(f"run {number} has {count} rows of states and {held} of controls, but a row is a step. {hint}")
    if count < 2 or not size or not controls.shape[1]:
        raise InputError(f"run {number} has no step, which takes two states and a control. Leave it out.")
    read = partial(_rows, states, names[0])
    if type(states) is np.ndarray:
        read(0, count)
    is_complex = states.dtype.kind == "c"
    return Recording(read, _rows(controls, names[1], 0, count - 1).copy()), 2 * size if is_complex else size, is_complex


def _not_learnt(state: Array, control: Array) -> Array:
    raise InputError("a DataModel has no step until it is learnt. Pass its problem to solve or to simulate.")


class DataModel(StepModel):
    """A plant that is learnt from recorded runs, one row a `step` of the problem.

    A step costs `step * cost(y, u)`, taken and discounted at its beginning. The verdict is on the learnt model.

    Args:
        runs: a list of `(states, controls)`, of any lengths. `controls[k]` is held from `states[k]` to
            `states[k + 1]`, so `states` may have one row more. The controls must vary on their own, and not only
            with the state. Large states may be memory-mapped arrays or HDF5 datasets, which are read in parts.
            Complex states are stacked. A state may be a PETSc `Vec`.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> states, controls = [1.0, 0.6, 0.1, 0.35], [0.1, -0.2, 0.3]
        >>> model = hjb.DataModel([(states, controls)])
        >>> model.size, model.inputs
        (1, 1)
    """

    def __init__(self, runs: Iterable[tuple[Any, Any]]) -> None:
        if not isinstance(runs, Iterable) or not (checked := [_checked(run, k) for k, run in enumerate(runs, 1)]):
            raise InputError(_AS_PAIRS)
        kinds = [is_complex for _, _, is_complex in checked]
        if any(kinds) and not all(kinds):
            raise InputError(
                f"the states of run {kinds.index(True) + 1} are complex, but those of run {kinds.index(False) + 1} are "
                "real. Give all as complex arrays."
            )
        shapes = [(size, recording.controls.shape[1]) for recording, size, _ in checked]
        for number, shape in enumerate(shapes, 1):
            if shape != shapes[0]:
                raise InputError(
                    f"run {number} has {shape[0]} states and {shape[1]} control(s) a row, but run 1 has "
                    f"{shapes[0][0]} and {shapes[0][1]}. Record the same columns in each."
                )
        super().__init__(_not_learnt, *shapes[0], opaque=True)
        self.recordings = [recording for recording, _, _ in checked]
        self.is_complex = all(kinds)
        self.is_learnt = False
