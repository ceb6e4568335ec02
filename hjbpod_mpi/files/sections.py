"""The tables of a problem file: their keys, and values that may name data files or Python functions."""

import importlib.util
import re
import sys
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from ..problem.arrays import whole_number
from ..settings import Settings
from .data import read_array, reading
from .formats.decoding import decode
from .formats.stored import suggestion
from .formats.text_table import Fits

_FORMAT_VERSION = 1  # the one that is written; all earlier ones are read
_TOP_LEVEL = ("format_version", "name", "python_module")
TERM_KEYS = ("polynomial", "pointwise", "derivative", "fields", "inner", "outer", "left", "right", "kronecker")
_MAY_BE_COMPLEX = (
    "operator", "input", "mass", "source", "bilinear", "cubic_modulus", "initial_state", "other_starts",
    "state_weight", "output", "target", "output_target", "matrix", "steady_guess", "diffusion", "terminal_cost",
)  # fmt: skip
KEYS = {
    "model": (
        "operator", "input", "mass", "source", "initial_state", "other_starts", "coordinates", "noise",
        "polynomial", "pointwise", "derivative", "terms", "function", "jacobian", "case", "mesh", "bilinear",
        "cubic_modulus", "periodic", "step_function", "kronecker", "opaque", "runs", "time_column", "control_columns",
        "state_columns", "disturbance", "diffusion", "diffusion_function", "parametric", "source_function",
        "fields",
    ),
    "cost": (
        "state_weight", "control_weight", "output", "target", "output_target", "control_target", "discount", "function",
        "steady_guess", "slew_weight", "cross_weight", "set_point_range", "terminal_cost", "terminal_function",
        "target_set", "target_function", "output_target_function", "control_target_function",
    ),
    "controls": ("lower", "upper", "levels", "values", "max_slew"),
    "state_bounds": ("lower", "upper", "output"),
    "constraints": ("function",),
    "time": ("step", "horizon", "times", "stepping", "period"),
    "parameters": ("lower", "upper", "nominal", "measured"),
    "sensors": ("matrix", "noise"),
    "settings": (*(field.name for field in fields(Settings)), "snapshots_layout"),
}  # fmt: skip


def checked_keys(table: Any, known: tuple[str, ...], where: str) -> dict[str, Any]:
    """The table with its keys in plain spelling; case and hyphens do not matter."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table, with its name in square brackets on a line of its own.")
    entries: dict[str, Any] = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        if key in entries:
            raise InputError(f"{where} gives {key} twice. Keep one.")
        if key not in known:
            homes = [name for name, keys in KEYS.items() if key in keys]
            hint = f" It belongs in [{'] or ['.join(homes)}]." if homes else suggestion(key, known)
            raise InputError(f"unknown key {written!r} in {where}.{hint or ' The keys are: ' + ', '.join(known) + '.'}")
        entries[key] = value
    return entries


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = f" in {text.split(chr(10))[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(
            f"not valid TOML: {error}{line}. Write key = value, with decimal points, straight quotes round text, "
            "and / in paths."
        ) from None


def _require_a_readable_name(name: str, data: bytes) -> None:
    """Read as a Western code page, a name in any other has words without one plain letter."""
    was_read_as_western = name.encode() not in data and name.encode("cp1252", errors="replace") in data
    if was_read_as_western and any(len(word) > 1 and not re.search(r"[!-~]", word) for word in name.split()):
        raise InputError("its name is in an encoding that cannot be told from the file. Save the file as UTF-8.")


class ProblemFile:
    """`sources` notes the data file that each key was read from, for messages. `notes` are for the verdict."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.sources: dict[str, str] = {}
        self.notes: list[str] = []
        self._module: ModuleType | None = None
        with reading(path):
            data = path.read_bytes()
            content = _parse(decode(data))
            version = content.get("format_version", _FORMAT_VERSION)
            if whole_number(version, "format_version") > _FORMAT_VERSION:
                raise InputError(f"format_version {version} is newer than this release reads. Upgrade hjbpod-mpi.")
            self.top = checked_keys(content, (*KEYS, *_TOP_LEVEL), "the file's top level")
            _require_a_readable_name(str(self.top.get("name", "")), data)
            self.tables = {name: checked_keys(self.top.get(name, {}), keys, f"[{name}]") for name, keys in KEYS.items()}

    def array(self, table: dict[str, Any], key: str, fits: Fits = lambda _: True) -> Any:
        """The value as written, or the array in the file that it names; None if it is absent."""
        value = table.get(key)
        if not isinstance(value, str):
            return value
        if key in _MAY_BE_COMPLEX and re.fullmatch(
            r"([-+]?[\d.]+(e[-+]?\d+)? *[-+] *|[-+])?[\d.]+(e[-+]?\d+)?[ij]", value
        ):
            with suppress(ValueError):  # TOML has no complex numbers
                return complex(value.replace(" ", "").replace("i", "j"))
        if re.fullmatch(r"[-+\d.,eE ]+|[-+]?inf", value, re.IGNORECASE) and not (self.path.parent / value).exists():
            raise InputError(
                f"{key} = {value!r} is in quotes, which makes it a file name. Write a number without them."
            )
        array = read_array(value, self.path.parent, fits, key in ("lower", "upper", "max_slew"), key in _MAY_BE_COMPLEX)
        self.sources[key] = value
        return array

    def function(self, table: dict[str, Any], key: str) -> Callable[..., Any] | None:
        """The function of that name in `python_module`, which is the only code that a problem file can run."""
        name = table.get(key)
        if name is None:
            return None
        if not isinstance(self.top.get("python_module"), str):
            raise InputError(
                f'{key} = {name!r} names a Python function. Allow that with python_module = "FILE.py" at the top.'
            )
        module = self._module = self._module or _import(self.path.parent / self.top["python_module"])
        functions = [entry for entry, value in vars(module).items() if callable(value) and not entry.startswith("__")]
        if name not in functions:
            raise InputError(f"{module.__file__} has no function {name!r}. It has: {', '.join(functions) or 'none'}.")
        return getattr(module, name)


def _import(path: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location("_hjbpod_user_module", path)
    if specification is None or specification.loader is None or not path.is_file():
        raise InputError(f"python_module must name a .py file, relative to the problem file; {path} is none.")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))  # lets it import its neighbours
    try:
        specification.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"running {path} raised {type(error).__name__}: {error}") from error
    return module
