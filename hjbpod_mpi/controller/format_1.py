"""Controllers of format 1, which were all tables, as arrays of today's format."""

import numpy as np

from .._types import Array
from .riccati import RiccatiLaw


def migrated(arrays: dict[str, Array]) -> dict[str, Array]:
    """They keep their clamped table outside the grid, since they hold no Riccati value and were not measured there."""
    size, never = len(arrays["centre"]), np.array(False)
    arrays = arrays | {"units": np.ones(size), "falls_back": never}
    if not arrays["gain"].size:
        return arrays
    control = (arrays[name] for name in ("gain", "offset", "lower", "upper"))
    value = np.zeros((1, size)), np.zeros(size), np.zeros((1, 1)), np.zeros(1), np.array(np.inf)
    return arrays | RiccatiLaw(*control, *value, np.array(-np.inf), never).arrays()  # type: ignore[call-arg]
