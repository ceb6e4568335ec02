"""Checks of what users pass to a controller."""

from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError


def unmasked(value: Any) -> Array:
    """As an array, with NaN for what is masked."""
    if type(value) is np.ndarray:
        return value
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts):
        return (1.0 * np.ma.array(np.ma.stack(parts) if parts is value else value)).filled(np.nan)
    return np.asarray(value)


def checked_rows(value: Any, name: str, width: int) -> Array:
    """One vector of finite numbers, or a batch with one a row."""
    rows = unmasked(value)
    if width == 1 and rows.shape[-1:] != (1,):
        rows = rows[..., None]
    if (
        rows.dtype.kind not in "biuf"
        or rows.ndim not in (1, 2)
        or rows.shape[-1] != width
        or not np.isfinite(rows).all()
    ):
        raise InputError(
            f"{name} must be {width} finite number(s), or a row of them for each state; not {value!r:.60}."
        )
    return rows.astype(float, copy=False)
