"""Bytes -> text, however an editor or a spreadsheet saved it."""

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

from ...errors import InputError

_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
# A few accents in a file of numbers cannot tell one code page from another, so those are all read as Western ones.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def _unlikeliness(reading: CharsetMatch) -> tuple[bool, float]:
    """Bytes are hardly ever valid UTF-8 by chance, however odd a table of numbers looks as a language."""
    is_utf_8 = reading.encoding == "utf_8" and "\0" not in str(reading)
    return not is_utf_8, reading.chaos


def decode(data: bytes) -> str:
    """The text, with plain newlines, spaces and minus signs. Another code page garbles only names and comments."""
    readings = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    found = min(readings, key=_unlikeliness, default=None)
    if found is None or re.search(r"[\x00-\x08]", str(found)):
        raise InputError(
            "it is cut short, or neither text nor a known format (.mat, .mtx, .npy, .npz, HDF5, PETSc binary). "
            "Pickles are never read."
        )
    return re.sub(r"\r\r\n|\r\n?", "\n", str(found)).translate(_LOOKALIKES)


def fortran_exponents(numbers: str) -> str:
    """1.5D+02 as 1.5e+02, and 0.15-100 as 0.15e-100."""
    numbers = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", numbers)
    return re.sub(r"(\.\d+)([-+][1-9]\d\d)(?![\w.])", r"\1e\2", numbers)
