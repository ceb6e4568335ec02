"""A controller as one for the coordinates of a subspace that holds all its vectors."""

import numpy as np

from .._types import Array
from .feedback import Controller
from .value_correction import ValueCorrection


def restricted(controller: Controller, origin: Array, modes: Array, projector: Array, root: Array) -> Controller:
    """For `root @ x`, where the state is `origin + modes @ x` and `x = projector @ (state - origin)`.

    `root @ x` is as long as `modes @ x` in the law's units, so that distances keep their meaning.
    """

    def measuring(rows: Array) -> Array:
        return np.eye(len(root)) if rows is projector else rows @ modes

    def coordinates(vectors: Array) -> Array:
        return projector @ vectors if vectors.any() else np.zeros(len(root))  # most centres are the origin

    whole = controller.law.arrays() | (
        {} if controller.value_correction is None else controller.value_correction.arrays()
    )
    arrays = whole | vars(controller.limits)
    for name, array in whole.items():
        kind = name.removeprefix("riccati_").removeprefix("pricing_")
        if kind in ("gain", "projector"):
            arrays[name] = np.linalg.solve(root.T, measuring(array).T).T
        elif kind in ("centre", "modes"):
            arrays[name] = root @ (coordinates(array - origin) if kind == "centre" else projector @ array)
        elif kind == "offset":
            arrays[name] = array - whole["riccati_gain"] @ origin
        elif kind == "units":
            arrays[name] = np.ones(len(root))
    return Controller(
        type(controller.law).from_arrays(arrays), controller.limits, None, ValueCorrection.from_arrays(arrays)
    )
