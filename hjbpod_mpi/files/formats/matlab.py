"""MATLAB files up to v7."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ...errors import InputError
from .stored import Stored, choose_variable, in_memory, require_room


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, scipy.io.matlab.MatlabObject | scipy.io.matlab.MatlabOpaque):
        raise InputError(f"{name} is a MATLAB object. Save its matrices, as from ssdata, or a struct of them.")
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    else:
        yield name, value


def open_mat(path: Path, variable: str | None) -> Stored:
    """`sys.A` is a field of a struct."""
    with open(path, "rb") as file:
        contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        top = variable and variable.partition(".")[0]
        if top not in contents:
            scipy.io.loadmat(file)  # if the variable is missing because the file is cut short, this says so
        name = choose_variable(top, list(contents))
        shape, kind = contents[name]
        require_room(max(shape) if kind == "sparse" else int(np.prod(shape, dtype=float)), shape)
        arrays = dict(_fields(name, scipy.io.loadmat(file, variable_names=[name])[name]))
    return in_memory(arrays[choose_variable(variable, list(arrays))])
