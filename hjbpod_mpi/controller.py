"""The feedback controller and its files. Needs NumPy alone."""

import json
import math
import os
import tokenize
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ._types import Array
from .errors import InputError
from .grids import Grid, TensorGrid, TriangulatedGrid

_FORMAT = "hjbpod-controller"
_FORMAT_VERSION = 1
_MAPPED_FROM_BYTES = 16_000_000
_FILES = ("value.npy", "policy.npy", "arrays.npz", "controller.json")


@dataclass(frozen=True, eq=False)
class _Parts:
    """The arrays of a controller, apart from its grid; docs/results.md says what each means."""

    modes: Array
    projector: Array
    centre: Array
    residual_limit: Array
    lower: Array
    upper: Array
    choices: Array
    guide: Array
    guide_centre: Array
    guide_slope: Array
    gain: Array
    offset: Array
    local_form: Array
    handover: Array
    error_bound: Array


class Controller:
    """A feedback law: `controller(y)` is the control for the full state `y`.

    Every method takes one state, or a batch with one state a row. Get one from `solve` or from `load`.
    """

    def __init__(self, grid: Grid, value: Array, policy: Array, parts: _Parts) -> None:
        self._grid, self._value, self._policy, self._parts = grid, value, policy, parts
        self._origin = parts.projector @ parts.centre
        self._handover = float(parts.handover)

    @property
    def size(self) -> int:
        """The length of a state."""
        return self._parts.projector.shape[1]

    @property
    def inputs(self) -> int:
        """The length of a control."""
        return self._policy.shape[1]

    @property
    def error_bound(self) -> float:
        """The proven bound on the error of the values against the exact solution of the grid's equation."""
        return float(self._parts.error_bound)

    def _checked(self, state: Any) -> Array:
        states = np.asarray(state)
        if states.dtype.kind not in "biuf":
            raise InputError(f"a state must hold real numbers, not {states.dtype}.")
        if states.shape == (self.size, 1) and self.size > 1:
            states = states[:, 0]
        if states.ndim not in (1, 2) or states.shape[-1] != self.size:
            raise InputError(
                f"the controller takes a state of {self.size} entries, or a batch with one a row, "
                f"not an array of shape {states.shape}."
            )
        return states

    def _project(self, states: Array) -> Array:
        coordinates: Array = states @ self._parts.projector.T - self._origin
        if not math.isfinite(coordinates.sum()):
            raise InputError("the state holds NaN or infinity, so there is no control for it.")
        return coordinates

    def _interpolate(self, table: Array, coordinates: Array) -> Array:
        if coordinates.ndim == 1:
            corners, shares = self._grid.locate_one(coordinates)
            return np.dot(shares, table.take(corners, axis=0))
        vertices, weights = self._grid.locate(coordinates.T)
        return np.einsum("kv,kv...->k...", weights, table[vertices])

    def __call__(self, state: Any) -> Array:
        """The control: interpolated from the grid, and blended into the local Riccati law near the target."""
        states = self._checked(state)
        coordinates = self._project(states)
        return self._finish(self._interpolate(self._policy, coordinates), states, coordinates)

    def _nearness(self, coordinates: Array) -> Array:
        """Distance from the resting point in hand-over radii: the Riccati law rules below 1/2, and ends at 1."""
        if not self._handover:
            return np.full(coordinates.shape[:-1], np.inf)
        offsets = coordinates - self._parts.guide_centre
        return np.abs(((offsets @ self._parts.local_form) * offsets).sum(axis=-1)) ** 0.5 / self._handover

    def _finish(self, control: Array, states: Array, coordinates: Array) -> Array:
        parts = self._parts
        if self._handover:
            distance = self._nearness(coordinates)
            if (distance if states.ndim == 1 else distance.min(initial=1)) < 1:
                ramp = np.minimum(2 * np.maximum(1 - distance, 0), 1)
                local = np.minimum(np.maximum(parts.offset - states @ parts.gain.T, parts.lower), parts.upper)
                control = control + ((local - control).T * (ramp * ramp * (3 - 2 * ramp))).T
        if parts.choices.size:
            return parts.choices.take(
                ((control[..., None, :] - parts.choices) ** 2).sum(axis=-1).argmin(axis=-1), axis=0
            )
        return np.minimum(np.maximum(control, parts.lower), parts.upper)

    def _guide(self, coordinates: Array) -> Array:
        offsets = coordinates - self._parts.guide_centre
        return ((offsets @ self._parts.guide + self._parts.guide_slope) * offsets).sum(axis=-1)

    def value(self, state: Any) -> Any:
        """The discounted cost to come from this state, as the reduced model predicts it."""
        coordinates = self._project(self._checked(state))
        return self._interpolate(self._value, coordinates) + self._guide(coordinates)

    def contains(self, state: Any) -> Any:
        """Whether the state is of the kind the controller was built for: on its grid and near its modes."""
        states, parts = self._checked(state), self._parts
        coordinates = self._project(states)
        residual = np.linalg.norm(states - parts.centre - coordinates @ parts.modes.T, axis=-1)
        inside = self._grid.contains(coordinates.T) & (residual <= parts.residual_limit)
        return bool(inside) if states.ndim == 1 else inside

    def _write(self, folder: Path, write_table: Callable[[Path, Array], None], write_rest: bool) -> None:
        write_table(folder / "value.npy", self._value)
        write_table(folder / "policy.npy", self._policy)
        if write_rest:
            arrays: dict[str, Any] = vars(self._parts) | self._grid.arrays()
            np.savez(folder / "arrays.npz", **arrays)
            header = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "grid": self._grid.kind}
            (folder / "controller.json").write_text(json.dumps(header, indent=2) + "\n")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller into the folder `path`, replacing an earlier one. Call it on one rank."""
        import tempfile

        folder = Path(path)
        if not (folder / "controller.json").exists() and any((folder / name).exists() for name in _FILES):
            raise InputError(f"{folder} holds other files under a controller's names. Save to another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".hjbpod-") as staging:
            self._write(Path(staging), np.save, write_rest=True)
            for name in _FILES:
                os.replace(Path(staging) / name, folder / name)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Controller":
        """Read a controller folder, or the result folder that holds one. Large tables are memory-mapped."""
        folder = Path(path)
        if (folder / "controller").is_dir() and not (folder / "controller.json").exists():
            folder = folder / "controller"
        file = folder / "controller.json"
        try:
            header = json.loads(file.read_bytes())
            if header["format"] != _FORMAT:
                raise ValueError("it is not a controller")
            if header["format_version"] > _FORMAT_VERSION:
                raise InputError(
                    f"{file}: format version {header['format_version']} is newer than this release reads "
                    f"({_FORMAT_VERSION}). Upgrade hjbpod-mpi."
                )
            kinds: dict[str, Any] = {kind.kind: kind for kind in (TensorGrid, TriangulatedGrid)}
            grid_kind = kinds[header["grid"]]
            file = folder / "arrays.npz"
            with open(file, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            grid = grid_kind.from_arrays(arrays)
            parts = _Parts(**{name: arrays[name] for name in _Parts.__dataclass_fields__})
            if parts.projector.shape != (grid.dimension, len(parts.centre)):
                raise ValueError("its arrays do not fit together")
            value = _load_table(file := folder / "value.npy", (grid.size,))
            policy = _load_table(file := folder / "policy.npy", (grid.size, len(parts.lower)))
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(f"{file}: not found. Give the folder that a solve wrote, with all its files.") from None
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            IndexError,
            EOFError,
            MemoryError,
            zipfile.BadZipFile,
            tokenize.TokenError,
        ) as error:
            raise InputError(f"{file}: damaged or truncated ({error}). Copy the controller again.") from None
        return cls(grid, value, policy, parts)


def _load_table(file: Path, shape: tuple[int, ...]) -> Array:
    table = np.lib.format.open_memmap(file, mode="r")
    if table.shape != shape or table.dtype.kind != "f":
        raise ValueError(f"it is {table.dtype} of shape {table.shape}, but the grid needs {shape}")
    return np.asarray(table) if table.nbytes >= _MAPPED_FROM_BYTES else np.array(table)
