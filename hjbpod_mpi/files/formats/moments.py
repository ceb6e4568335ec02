"""Dates and times of day in a log, as seconds."""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from ..._types import Array
from ...errors import InputError

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY = "|".join([
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?(?P<mark>[-/.])\d\d?(?P=mark)(\d{4}|\d\d(?=[ ,;|\t]\d\d?:))",
    rf"\d\d?[- ]{_MONTH}[- ]\d\d(\d\d)?",
    rf"{_MONTH}\ \d\d?,\ \d{{4}}",
])  # fmt: skip
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d+|,\d+(?=[;\t]))?)?(\ ?[AaPp][Mm])?(Z|\ UTC|[-+]\d\d:?\d\d)?"
_MOMENT = re.compile(
    rf"""(?<![\w.:/-]) (?P<day>{_DAY})?
    ( (?(day) (?P<between> [T ] | "?[,;|\t]\ ?"? )) (?P<clock>{_CLOCK}) )?
    (?(day)|(?(clock)|(?!))) (?![\w.:/])  # a date, a time of day, or both""",
    re.VERBOSE,
)
_A_DAY = 86_400  # seconds


def _moment(text: str, day_first: bool) -> datetime:
    with suppress(ValueError):  # many times faster, where it serves
        return datetime.fromisoformat(text)
    from dateutil.parser import parse

    try:
        return parse(text, default=datetime(2000, 1, 1), dayfirst=day_first and not re.match(r"\d{4}", text))
    except (ValueError, OverflowError):
        raise InputError(f"{text!r} is no date.") from None


def _seconds(found: list[re.Match[str]]) -> Array:
    """Day and month are read in the order that makes the log shortest. Without a date, the clock goes round."""
    readings = []
    is_ambiguous = any(match["mark"] for match in found)
    for day_first in (True, False) if is_ambiguous else (False,):
        moments = [_moment(" ".join(filter(None, match.group("day", "clock"))), day_first) for match in found]
        moments = [moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments]
        readings.append(np.array([(moment - moments[0]).total_seconds() for moment in moments]))
    seconds = min(readings, key=lambda reading: np.abs(np.diff(reading)).sum())
    return seconds if found[-1]["day"] else np.unwrap(seconds, period=_A_DAY)


def with_seconds(text: str) -> tuple[str, Array]:
    """The text with seconds in place of each date or time of day; and those seconds.

    They are written as whole microseconds times 1e-6, which suits either decimal mark. Where the date has a column of
    its own, a word takes its place.
    """
    found = list(_MOMENT.finditer(text))
    if not found:
        return text, np.empty(0)
    written = [f"{round(1e6 * seconds)}e-6" for seconds in _seconds(found)]
    remaining = iter(written)

    def replacement(match: re.Match[str]) -> str:
        between = match["between"] or ""
        return f"day{between}{next(remaining)}" if between.strip("T ") else next(remaining)

    return _MOMENT.sub(replacement, text), np.array(written, float)
