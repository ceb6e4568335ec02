"""A controller for full states as one for the coordinates of a subspace, and the other way round."""

from dataclasses import replace

import numpy as np

from .._types import Array, Matrix
from .feedback import Controller
from .value_correction import ValueCorrection


def _kind(name: str) -> str:
    return name.removeprefix("riccati_").removeprefix("pricing_")


def _arrays_of(controller: Controller) -> dict[str, Array]:
    correction = controller.value_correction
    return controller.law.arrays() | vars(controller.limits) | ({} if correction is None else correction.arrays())


def _with_arrays(controller: Controller, arrays: dict[str, Array]) -> Controller:
    law = type(controller.law).from_arrays(arrays)
    return Controller(law, controller.limits, None, ValueCorrection.from_arrays(arrays))


def restricted(controller: Controller, origin: Array, modes: Array, projector: Array, root: Array) -> Controller:
    """For `root @ x`, where the state is `origin + modes @ x` and `x = projector @ (state - origin)`.

    `root @ x` is as long as `modes @ x` in the law's units, so that distances keep their meaning.
    """

    def measuring(rows: Array) -> Array:
        return np.eye(len(root)) if rows is projector else rows @ modes

    def coordinates(vectors: Array) -> Array:
        return projector @ vectors if vectors.any() else np.zeros(len(root))  # most centres are the origin

    arrays = dict(whole := _arrays_of(controller))
    for name, array in whole.items():
        if (kind := _kind(name)) in ("gain", "projector"):
            arrays[name] = np.linalg.solve(root.T, measuring(array).T).T
        elif kind in ("centre", "modes"):
            arrays[name] = root @ (coordinates(array - origin) if kind == "centre" else projector @ array)
        elif kind == "offset":
            arrays[name] = array - whole["riccati_gain"] @ origin
        elif kind == "units":
            arrays[name] = np.ones(len(root))
    return _with_arrays(controller, arrays)


def lifted(
    controller: Controller, origin: Array, modes: Array, projector: Array, units: Array, sensors: Matrix | None
) -> Controller:
    """For the states `origin + modes @ x`, if it is for `x`. The modes are orthonormal in `units`."""
    if (filter := controller.filter) is not None:
        filter = replace(filter, modes=modes @ filter.modes, centre=origin + modes @ filter.centre)
        if sensors is None:  # it read the whole state, and now reads the plant's
            variances = np.full(len(origin), filter.variances.max()) * units**2
            sensing = modes @ filter.sensing
            filter = replace(
                filter,
                sensing=sensing,
                baseline=origin + modes @ filter.baseline,
                variances=variances,
                periods=0 * origin,
            )
        else:
            filter = replace(filter, baseline=filter.baseline + sensors @ origin)
    if (extension := controller.extension) is not None:
        extension = replace(
            extension, projector=extension.projector @ projector, centre=origin + modes @ extension.centre
        )
        return Controller(*controller.parts._replace(filter=filter, extension=extension))
    arrays = dict(small := _arrays_of(controller))
    for name, array in small.items():
        if (kind := _kind(name)) in ("gain", "projector"):
            arrays[name] = array @ projector if array.size else projector
        elif kind in ("centre", "modes"):
            arrays[name] = modes @ array + (origin if kind == "centre" else 0)
        elif kind == "offset":
            arrays[name] = array + small["riccati_gain"] @ (projector @ origin)
        elif kind == "units":
            arrays[name] = units
    return Controller(*_with_arrays(controller, arrays).parts._replace(filter=filter))
