"""JSON: a list of numbers or of rows, or an object that holds such lists."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import InputError
from .stored import Stored, choose_variable, in_memory


def is_json(text: str) -> bool:
    start = "".join(text[:200].split())
    return start.startswith(('{"', "[[")) or start[:1] == "[" and start[1:2] in "-0123456789"


def _members(prefix: str, value: Any) -> Iterator[tuple[str, Any]]:
    for name, member in value.items():
        yield from _members(f"{prefix}{name}.", member) if isinstance(member, dict) else [(prefix + name, member)]


def parse_json(text: str, variable: str | None) -> Stored:
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"it starts like JSON, but is cut short or not valid ({error}).") from None
    if isinstance(value, dict) or variable is not None:
        members = dict(_members("", value)) if isinstance(value, dict) else {}
        value = members[choose_variable(variable, list(members))]
    try:
        array = np.array(value)
    except ValueError:
        raise InputError("its rows differ in length. Give a rectangular array.") from None
    if array.dtype.kind not in "biuf":
        raise InputError("it holds null, text or objects where numbers belong. Give a list of rows of numbers.")
    return in_memory(array)
