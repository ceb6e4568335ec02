"""The arrays of a controller of any released format, as those of today's. Needs NumPy alone."""

import numpy as np

from .._types import Array

_ABSENT = np.empty(0)

# For each part of a controller: an array that it always had, and those that it gained later.
# Their values here turn the later behaviour off.
_LATER_ARRAYS = {
    "policy": {"prices_residual": np.array(False), "keeps_to_nodes": np.array(False)},
    "policy_0": {"linear_range": _ABSENT, "fading_radius": np.array(np.inf), "faded_control": _ABSENT},
    "ending_horizon": {"ending_repeats": np.array(False)},
    "steady_usual": {"extension_removes_offset": np.array(True)},
    "observer_prior": {
        "observer_caution": np.zeros(()),
        "observer_linear_law": _ABSENT,
        "observer_limits": _ABSENT,
        "observer_upset_covariance": _ABSENT,
        "observer_plausible": np.zeros(()),
        "observer_most_variances": _ABSENT,
    },
}


def migrated_header(header: dict) -> dict:
    """`controller.json` with today's keys. Format 1 held only tables, and had no checksums."""
    if header["format_version"] != 1:
        return header
    if "sha256" in header:
        raise ValueError("it is not of the format version 1")
    return header | {"law": "grid", "sha256": dict.fromkeys(("value.npy", "policy.npy", "arrays.npz"))}


def _from_format_1(arrays: dict[str, Array]) -> dict[str, Array]:
    """Its table stays clamped outside the grid, since it holds no Riccati value and was not measured there."""
    size = len(arrays["centre"])
    arrays = arrays | {"units": np.ones(size), "falls_back": np.array(False)}
    if not arrays["gain"].size:
        return arrays
    control = {f"riccati_{name}": arrays[name] for name in ("gain", "offset", "lower", "upper")}
    unknown_value = {
        "riccati_projector": np.zeros((1, size)),
        "riccati_centre": np.zeros(size),
        "riccati_form": np.zeros((1, 1)),
        "riccati_slope": np.zeros(1),
        "riccati_constant": np.array(np.inf),
        "riccati_level": np.array(-np.inf),
        "riccati_linear": np.array(False),
    }
    return arrays | control | unknown_value


def migrated_arrays(arrays: dict[str, Array], version: int) -> dict[str, Array]:
    """The arrays of a controller that was stored in the format `version`, completed to today's format."""
    if version == 1:
        arrays = _from_format_1(arrays)
    for marker, later in _LATER_ARRAYS.items():
        if marker in arrays:
            arrays = later | arrays
    return arrays
