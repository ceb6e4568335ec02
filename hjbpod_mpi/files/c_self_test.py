"""Test vectors for a controller's C, and the program that checks them on the target."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages import Safeguard
from .c_program import Program, piece

_CANDIDATES = 96  # states, of which those are kept at which rounding cannot change the answer
_READINGS = 8  # steps of an observer. A longer run would amplify the rounding.
_TRIES = 4  # roundings of each candidate


class _Accuracy(NamedTuple):
    """`rounding` is well above that of the number format. `tolerance` is a share of a range, or of a value."""

    rounding: float
    tolerance: float


_ACCURACIES = {"double": _Accuracy(1e-12, 1e-6), "single": _Accuracy(1e-6, 2e-3)}


def _parameters(controller: Controller, random: np.random.Generator, count: int) -> Array:
    """Rows of measured ones, well within their box."""
    if controller.arguments is None:
        return np.empty((count, 0))
    lower, upper = controller.arguments.served_range()
    return lower + (upper - lower) * random.uniform(0.05, 0.95, (count, controller.parameters))


def _candidates(controller: Controller, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """States on its closed loop, round those, and far from them; with previous controls and times."""
    examples = controller.examples
    width = controller.size + controller.parameters
    if not examples.size:
        examples = np.hstack([np.zeros(width), controller.first_control, 0])[None]
    rows = examples[np.arange(_CANDIDATES) % len(examples)]
    states, previous, times = np.hsplit(rows, [width, -1])
    offsets = random.permutation(states) - examples[-1, :width]
    if not offsets.any():
        offsets = random.standard_normal(states.shape)
    distances = np.geomspace(1e-2, 10, _CANDIDATES) * (np.arange(_CANDIDATES) >= len(examples))
    states = states + (distances * random.standard_normal(_CANDIDATES))[:, None] * offsets
    states[len(examples) :, controller.size :] = _parameters(controller, random, _CANDIDATES - len(examples))
    if controller.parameters:  # the first ones may be at the edge of their box, where rounding would take them out
        states[: len(examples), controller.size :] += 1e-3 * (states[-1] - states[0])[controller.size :]
    return states, previous, times[:, 0]


def _observed(controller: Controller, random: np.random.Generator) -> dict[str, Array]:
    """Readings about the observer's first estimate, and its controls for them."""
    filter = controller.filter
    assert filter is not None
    point = filter.prior + 0.3 * np.sqrt(filter.prior_covariance.diagonal()) * random.standard_normal(len(filter.prior))
    observer = controller.observer()
    readings: list[Array] = []
    controls = []
    (told,) = _parameters(controller, random, 1)
    steps = (
        np.inf
        if controller.ending is None or controller.ending.repeats
        else np.rint(controller.ending.horizon / filter.step)
    )
    while len(readings) < min(_READINGS, steps):
        sensed = (filter.baseline + filter.sensing @ point)[: observer.sensors]
        readings.append(np.append(sensed, told))
        controls.append(observer(sensed, parameters=told if told.size else None))
        point = filter.model.advance(point[None], controls[-1][None])[0]
    return {"readings": np.array(readings), "observed_controls": np.array(controls)}


def self_test_program(controller: Controller, precision: str, sizes: dict[str, int]) -> Program:
    """The program for a controller whose own has these `sizes`."""
    random = np.random.default_rng(0)
    accuracy = _ACCURACIES[precision]
    states, previous, times = _candidates(controller, random)
    set_points = None
    if controller.extension is not None and controller.extension.set_point.size:
        set_points = random.uniform(*controller.extension.set_point_range, (len(states), sizes["SET_POINTS"]))

    def answers(states: Array) -> list[Array]:
        methods = controller, controller.value, controller.contains
        told = states[:, controller.size :] if controller.parameters else None
        signals = {"previous": previous, "set_point": set_points, "time": times, "parameters": told}
        return [method(states[:, : controller.size], **signals) for method in methods]

    controls, values, contained = answers(states)
    ranges = controller.limits.upper - controller.limits.lower
    control_tolerances = accuracy.tolerance * np.where(ranges < np.inf, ranges, np.abs(controls).max(axis=0))
    finite = np.nan_to_num(np.abs(values), posinf=0)
    value_tolerances = 10 * accuracy.tolerance * (finite + np.median(finite))
    is_steady = np.ones(len(states), bool)
    for _ in range(_TRIES):
        rounded = answers(states * (1 + accuracy.rounding * random.standard_normal(states.shape)))
        is_steady &= np.all(np.abs(rounded[0] - controls) <= control_tolerances / 4, axis=1) & (rounded[2] == contained)
        is_steady &= np.isclose(rounded[1], values, rtol=0, atol=value_tolerances / 4)

    # Where no control keeps the constraints, rounding decides which way the safeguard tries.
    is_checked = contained | (controller.stage(Safeguard) is None)
    vectors = {
        "is_checked": is_checked,
        "states": states,
        "previous_controls": previous,
        "times": times,
        "controls": controls,
    }
    vectors |= {"values": values, "value_tolerances": value_tolerances, "contained": contained}
    vectors |= {} if set_points is None else {"set_points": set_points}
    # The last vector has a state that is not finite.
    vectors = {name: np.concatenate([array[is_steady], array[:1]]).astype(float) for name, array in vectors.items()}
    vectors["states"][-1, 0] = vectors["controls"][-1] = vectors["values"][-1] = np.nan
    vectors["contained"][-1] = 0
    observed = {} if controller.filter is None else _observed(controller, random)
    counts = {"VECTORS": len(vectors["states"]), "READINGS": len(observed.get("readings", ()))}
    return Program(
        vectors | observed | {"control_tolerances": control_tolerances}, [piece("self_test.c")], sizes | counts
    )
