"""The examples of do-mpc and pc-gym, from their published equations. The functions take numbers or CasADi's symbols."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

INF = np.inf


@dataclass(frozen=True)
class Example:
    """A run costs the integral of `running`, and `step * move_weight * change**2` for each change of a control.

    Attributes:
        rate: of (y, u, t); or the next state, if `is_a_map`.
        running: of (y, u, t).
        prediction: the steps over which its MPC looks ahead. That prices the last state by `running` over one step.
        ends: whether the run is all there is, as for a batch or a schedule.
        at_the_end: of y; what its MPC prices instead, and what the run's last state costs.
    """

    rate: Callable
    running: Callable
    start: Sequence[float]
    controls: tuple[Sequence[float], Sequence[float]]
    step: float
    steps: int
    prediction: int
    move_weight: Sequence[float] | None = None
    first_control: Sequence[float] | None = None
    bounds: tuple[Sequence[float], Sequence[float]] | None = None
    target: Sequence[float] | None = None
    is_a_map: bool = False
    is_on_off: bool = False
    is_scheduled: bool = False
    ends: bool = False
    at_the_end: Callable | None = None


def _masses(y, u, t):
    rows = [[0.763, 0.46, 0.115, 0.02], [-0.899, 0.763, 0.42, 0.115]]
    rows += [[0.115, 0.02, 0.763, 0.46], [0.42, 0.115, -0.899, 0.763]]
    pushes = [0.014, 0.063, 0.221, 0.367]
    return [sum(row[k] * y[k] for k in range(4)) + push * u[0] for row, push in zip(rows, pushes, strict=True)]


def _fishery(y, u, t):
    return [y[0] * (1 - y[1] - 0.4 * u[0]), y[1] * (y[0] - 1 - 0.2 * u[0])]


def _fermenter(y, u, t):
    cells, sugar, product, volume = y
    growth = 0.02 * sugar / (0.05 + sugar + sugar**2 / 5)
    dilution = u[0] / volume
    eaten = cells * (growth / 0.5 + 0.004 / 1.2)
    return [(growth - dilution) * cells, dilution * (200 - sugar) - eaten, 0.004 * cells - dilution * product, u[0]]


def _kinematic_car(y, u, t):
    slip = np.arctan(0.5 * np.tan(u[0]))
    return [y[3] * np.cos(y[2] + slip), y[3] * np.sin(y[2] + slip), y[3] * np.sin(slip) / 0.3, u[1]]


def _dynamic_car(y, u, t):
    _, _, yaw, forward, sideways, turning = y
    steering = u[0]
    front = 134.585 * np.sin(0.085 * np.arctan(9.242 * (steering - np.arctan2(0.178 * turning + sideways, forward))))
    rear = 159.919 * np.sin(0.133 * np.arctan(17.716 * np.arctan2(0.147 * turning - sideways, forward)))
    drive = (20 - 6.92e-7 * forward) * u[1] - 0.67 * forward**2 - 3.99
    return [
        forward * np.cos(yaw) - sideways * np.sin(yaw),
        forward * np.sin(yaw) + sideways * np.cos(yaw),
        turning,
        (drive - front * np.sin(steering)) / 5.692 + sideways * turning,
        (rear + front * np.cos(steering)) / 5.692 - forward * turning,
        (0.178 * (front * np.cos(steering) - drive * np.sin(steering)) - 0.147 * rear) / 0.204,
    ]


def _polymeriser(y, u, t):
    """In hours, kilograms and kelvin, at the nominal heat and rate of reaction."""
    water, monomer, polymer, reactor, steel, jacket, loop, cooler, _, _ = y
    feed, into_the_jacket, into_the_cooler = u
    mass = water + monomer + polymer
    activity = 7 * (4 * monomer + 32 * polymer) / (monomer + polymer)
    in_the_reactor = activity * np.exp(-8500 / (8.314 * reactor)) * monomer * (1 - 200 / mass)
    in_the_loop = activity * np.exp(-8500 / (8.314 * loop)) * monomer * 200 / mass
    wall = 65 * (17280 * water + 3600 * monomer + 360 * polymer) / mass
    circulated = 1e5 * (reactor - loop)
    exchanged = 3.6e6 * (loop - cooler)
    gained = 0.667 * feed - in_the_reactor - in_the_loop
    heat = 3 * feed * (298.15 - reactor) - wall * (reactor - steel) - circulated + 950 * in_the_reactor
    warming = heat / (5 * mass)
    return [
        0.333 * feed,
        gained,
        in_the_reactor + in_the_loop,
        warming,
        wall * (reactor - 2 * steel + jacket) / 18330,
        60 * (into_the_jacket - jacket) + wall * (steel - jacket) / 21000,
        (circulated - exchanged + 950 * in_the_loop) / 1000,
        100 * (into_the_cooler - cooler) + exchanged / 4200,
        feed,
        warming + 190 * (gained - feed * monomer / mass) / mass,
    ]


def _switched(t, when, before, after):
    return before + (after - before) * (t >= when)


def _four_tanks(y, u, t):
    out = [
        area * np.sqrt(19.62 * np.fmax(level, 1e-6))
        for area, level in zip((0.0035, 0.003, 0.002, 0.0025), y, strict=True)
    ]
    first, second = 0.00085 * u[0], 0.00095 * u[1]
    return [out[2] - out[0] + 0.2 * first, out[3] - out[1] + 0.2 * second, 0.8 * second - out[2], 0.8 * first - out[3]]


def _tank_cost(y, u, t):
    missed = (y[2] - _switched(t, 500, 0.5, 0.1)) ** 2 + (y[3] - _switched(t, 500, 0.2, 0.3)) ** 2
    return 4 * missed + 0.04 * u[0] ** 2


def _extractor(y, u, t):
    liquid, gas = [0.6, *y[0::2]], [*y[1::2], 0.05]
    rates = []
    for k in range(5):
        passed = 5 * (liquid[k + 1] - gas[k] ** 2)
        rates += [u[0] * (liquid[k] - liquid[k + 1]) / 5 - passed, u[1] * (gas[k + 1] - gas[k]) / 5 + passed]
    return rates


def _extraction_cost(y, u, t):
    return (y[8] - _switched(t, 6.5, 0.3, 0.4) + _switched(t, 19.5, 0, 0.1)) ** 2


EXAMPLES = {
    "oscillating masses": Example(
        _masses, lambda y, u, t: sum(entry**2 for entry in y), [1.034, -0.072, 1.953, -2.811], ([-0.5], [0.5]),
        0.5, 50, 7, [1e-4], bounds=([-4, -10, -4, -10], [4, 10, 4, 10]), is_a_map=True,
    ),
    "Lotka-Volterra": Example(
        _fishery, lambda y, u, t: (y[0] - 1) ** 2 + (y[1] - 1) ** 2, [0.5, 0.7], ([0], [1]),
        0.3, 25, 25, [1], bounds=([0, 0], [2, INF]), target=[1, 1], is_on_off=True,
    ),
    "batch reactor": Example(
        _fermenter, lambda y, u, t: -y[2], [1, 0.5, 0, 120], ([0], [0.2]),
        1, 150, 20, [1], bounds=([0, -0.01, 0, 0], [3.7, INF, 3, INF]), ends=True,
    ),
    "kinematic bicycle": Example(
        _kinematic_car, lambda y, u, t: 0 * y[0], [0, 0, 0, 0.1], ([-5, -5], [5, 5]),
        0.05, 200, 10, [1, 1e-3], bounds=([-50, -50, -np.pi / 2, -5], [50, 50, np.pi / 2, 5]), ends=True,
        at_the_end=lambda y: 0.05 * ((y[0] - 3) ** 2 + (y[1] - 2) ** 2 + y[2] ** 2),
    ),
    "dynamic bicycle": Example(
        _dynamic_car, lambda y, u, t: (y[1] - 1) ** 2, [0, 0, 0, 0.1, 0, 0], ([-2, 0], [2, 1]),
        0.1, 100, 10, [1e-3, 1e-3], bounds=([-5e4, -2, -0.78, 0.1, -1, -0.2], [5e4, 2, 0.78, 5, 1, 0.2]),
    ),
    "polymerisation": Example(
        _polymeriser, lambda y, u, t: -y[2], [1e4, 853, 26.5, *[363.15] * 3, 308.15, 308.15, 300, 378.047],
        ([0, 333.15, 333.15], [3e4, 373.15, 373.15]), 50 / 3600, 100, 20, [2e-7, 0.004, 0.002], [0, 363.15, 333.15],
        ([0, 0, 26, 361.15, 298, 298, 288, 288, 0, -INF], [*[INF] * 3, 365.15, *[400] * 4, 3e4, 382.15]), ends=True,
    ),
    "four tanks": Example(
        _four_tanks, _tank_cost, [0.141, 0.112, 0.072, 0.42], ([0, 0], [10, 10]), 1000 / 60, 60, 17,
        is_scheduled=True, ends=True,
    ),
    "extraction": Example(
        _extractor, _extraction_cost, [0.55, 0.3, 0.45, 0.25, 0.4, 0.2, 0.35, 0.15, 0.25, 0.1], ([5, 10], [500, 1000]),
        26 / 120, 120, 10, first_control=[5, 10], is_scheduled=True, ends=True,
    ),
}  # fmt: skip
