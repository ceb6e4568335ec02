"""Octave's text format, which is what its `save` writes by default."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..._types import Array, Matrix
from ...errors import InputError
from .stored import Stored, choose_variable, in_memory, require_room

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_KEY = re.compile(r"^[#%] *(?:(\w+): *(.*))?.*$", re.MULTILINE)


class _Variable(NamedTuple):
    kind: str
    keys: dict[str, str]
    body: str


def is_octave_text(text: str) -> bool:
    return _START.search(text[:1000]) is not None


def range_values(base: float, limit: float, increment: float) -> Array:
    """A row. As in Octave, a limit that is missed only by rounding is reached."""
    steps = (limit - base) / increment
    count = max(int(np.floor(steps + 3 * np.spacing(max(abs(base), abs(limit)) / abs(increment)))) + 1, 0)
    require_room(count, (1, count))
    return np.clip(base + increment * np.arange(count), min(base, limit), max(base, limit))[None]


def _flat(text: str) -> Iterator[tuple[str, _Variable]]:
    _, *parts = _START.split(text)
    for name, kind, rest in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        yield name.strip(), _Variable(kind.strip(), dict(_KEY.findall(rest)), _KEY.sub("", rest))


def _nested(prefix: str, entries: Iterator[tuple[str, _Variable]], count: int) -> dict[str, _Variable]:
    """The next `count` variables. Those in a struct follow it, and get its name in front."""
    found: dict[str, _Variable] = {}
    for _, (name, variable) in zip(range(count), entries, strict=False):
        if variable.kind == "scalar struct":
            found |= _nested(f"{prefix}{name}.", entries, int(variable.keys["length"]))
            continue
        if variable.kind in ("struct", "class"):
            _nested("", entries, int(variable.keys["length"]))
        if name != "<cell-element>":
            found[prefix + name] = variable
        if variable.kind == "cell":
            sides = variable.body.split() if "ndims" in variable.keys else map(variable.keys.get, ("rows", "columns"))
            _nested("", entries, int(np.prod([int(str(side)) for side in sides])))
    return found


def _array(name: str, variable: _Variable) -> Matrix:
    kind, keys, body = variable
    if not kind.endswith(("matrix", "scalar", "range", "bool")):
        raise InputError(f"{name} is a {kind}. Save a numeric array.")
    numbers = np.array(re.sub(r"[(),]", " ", body).replace("NA", "nan").split(), dtype=float)

    def entries(flat: Array) -> Array:
        return np.ascontiguousarray(flat).ravel().view(complex if "complex" in kind else float)

    if kind.endswith("range"):
        return range_values(*numbers[:3])
    if kind == "permutation matrix":
        order = np.arange(int(keys["size"]))
        by_columns = sparse.coo_array((np.ones(len(order)), (numbers.astype(int) - 1, order)))
        return by_columns if keys["orient"] == "c" else by_columns.T
    if "ndims" in keys:
        sides, numbers = np.split(numbers, [int(keys["ndims"])])
        return entries(numbers).reshape(sides.astype(int), order="F")
    shape = int(keys.get("rows", 1)), int(keys.get("columns", 1))
    if kind.startswith("sparse"):
        listed = numbers.reshape(int(keys["nnz"]), 4 if "complex" in kind else 3)
        return sparse.coo_array((entries(listed[:, 2:]), tuple(listed[:, :2].T.astype(np.int64) - 1)), shape=shape)
    if "diagonal" in kind:
        return sparse.coo_array((entries(numbers), (np.arange(min(shape)),) * 2), shape=shape)
    return entries(numbers).reshape(shape)


def parse_octave(text: str, variable: str | None) -> Stored:
    variables = _nested("", _flat(text), len(text))
    name = choose_variable(variable, list(variables))
    return in_memory(_array(name, variables[name]))
