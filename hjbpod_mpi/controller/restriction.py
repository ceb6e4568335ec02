"""A controller for full states as one for the coordinates of a subspace, whose calls then cost far less."""

import numpy as np

from .._types import Array
from .feedback import Controller


def restricted(controller: Controller, origin: Array, modes: Array, projector: Array, root: Array) -> Controller:
    """For `root @ x`, where the state is `origin + modes @ x` and `x = projector @ (state - origin)`.

    `root @ x` is as long as `modes @ x` in the law's units, so that distances keep their meaning.
    The controller is a stationary one as it comes from the choice of a law, before any transform has wrapped it.
    """

    def measuring(rows: Array) -> Array:
        return np.eye(len(root)) if rows is projector else rows @ modes

    def coordinates(vectors: Array) -> Array:
        return projector @ vectors if vectors.any() else np.zeros(len(root))  # most centres are the origin

    whole = controller.law.arrays() | vars(controller.limits)
    for stage in controller.stages:
        whole |= stage.arrays()
    arrays = dict(whole)
    for name, array in whole.items():
        role = name.removeprefix("riccati_").removeprefix("pricing_")
        if role in ("gain", "projector"):
            arrays[name] = np.linalg.solve(root.T, measuring(array).T).T
        elif role == "centre":
            arrays[name] = root @ coordinates(array - origin)
        elif role == "modes":
            arrays[name] = root @ (projector @ array)
        elif role == "offset":
            arrays[name] = array - whole["riccati_gain"] @ origin
        elif role == "units":
            arrays[name] = np.ones(len(root))
    stages = [stage.from_arrays(arrays) for stage in controller.stages]
    return Controller(type(controller.law).from_arrays(arrays), controller.limits, stages)
