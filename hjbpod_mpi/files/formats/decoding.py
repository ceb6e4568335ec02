"""Bytes -> text, however an editor or a spreadsheet saved it."""

import codecs
import re

from ...errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None})


def decode(data: bytes) -> str:
    """With plain newlines, spaces and minus signs. A legacy code page can only garble names and comments."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace") if encoding == "utf-8" else "\0"
    if re.search(r"[\x00-\x08]", text):
        raise InputError(
            "it is cut short, or neither text nor a known format (.mat, .mtx, .npy, .npz, HDF5, PETSc binary). "
            "Pickles are never read."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_LOOKALIKES)


def is_garbled(text: str, data: bytes) -> bool:
    """Whether this part of the decoded `data` came from a legacy code page, and is unlike a Western word."""
    if b"\0" in data or data.decode(errors="replace").encode() == data:  # UTF-16, UTF-32 or UTF-8
        return False
    runs = re.finditer(r"([A-Za-z]?)([^\x00-\x7f]{2,})([A-Za-z]?)", text)
    return "\ufffd" in text or any(len(run[2]) > 2 or not run[2].isalpha() or not run[1] + run[3] for run in runs)


def fortran_exponents(numbers: str) -> str:
    """1.5D+02 as 1.5e+02, and 0.15-100 as 0.15e-100."""
    numbers = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", numbers)
    return re.sub(r"(\.\d+)([-+][1-9]\d\d)(?![\w.])", r"\1e\2", numbers)
