"""Small random plants, and the price of a controller for them by code that shares nothing with the package."""

from typing import NamedTuple

import numpy as np
from references import ExactPlant, bounded_optimum

import hjbpod_mpi as hjb

KINDS = ("stable", "unstable", "unreachable", "oscillating", "badly scaled", "saturated")
STEP, ALL_TIME = 0.1, 16  # the second over the discount


class Case(NamedTuple):
    """The problem's states are those of `plant` times `units`."""

    kind: str
    problem: hjb.Problem
    plant: ExactPlant
    units: np.ndarray
    bound: float


class Price(NamedTuple):
    gap: float
    value_error: float
    growth: float


def random_case(seed):
    random, kind = np.random.default_rng([seed, 2026]), KINDS[seed % len(KINDS)]
    size = random.integers(1 if kind in ("stable", "unstable", "saturated") else 2, 4)
    a, b = random.standard_normal((size, size)), random.standard_normal((size, 1))
    if kind == "oscillating":
        a = random.uniform(0.5, 2) * (a - a.T) + 0.1 * a
    fastest = {"stable": (-1, -0.1), "unstable": (0.1, 1), "oscillating": (-0.1, 0.1)}.get(kind, (-0.5, 0.5))
    a += (random.uniform(*fastest) - np.linalg.eigvals(a).real.max()) * np.eye(size)
    if kind == "unreachable":
        a[0], b[0], turn = random.uniform(-0.3, 0.6) * np.eye(size)[0], 0, np.linalg.qr(a)[0]
        a, b = turn @ a @ turn.T, turn @ b
    q, r, start = 10 ** random.uniform(-1, 0.5, size), 10 ** random.uniform(-2, 0.5), random.standard_normal(size)
    discount, horizon = random.choice([0.5, 1, 2]), random.choice([3, 6, 10])
    plant = ExactPlant(a, b, np.diag(q), r, discount, STEP)
    bound = 10 ** (random.uniform(-1, -0.2) if kind == "saturated" else random.uniform(-0.2, 1))
    units = 10 ** random.uniform(-6, 6, size) if kind == "badly scaled" else np.ones(size)
    model, cost = hjb.Model(units[:, None] * a / units, units[:, None] * b), hjb.QuadraticCost(q / units**2, r)
    times = {"discount": discount, "step": STEP, "horizon": horizon, "stepping": "accurate"}
    return Case(
        kind, hjb.Problem(model, cost, hjb.ControlBox(-bound, bound), units * start, **times), plant, units, bound
    )


def price(case, controller):
    """For all time. `growth` is the last state's size over the first's."""
    start, steps = case.problem.initial_state / case.units, round(ALL_TIME / case.problem.discount / STEP)
    seen = []
    realised = case.plant.run(lambda y: seen.append(y) or controller(case.units * y), start, steps)[0]
    least = min(bounded_optimum(case.plant, start, steps, case.bound), realised)
    sizes = np.linalg.norm(seen, axis=1)
    return Price(
        realised / least - 1, controller.value(case.units * start) / realised - 1, sizes[-1] / sizes[: steps // 2].max()
    )


def broken_promises(result, found):
    if result.warnings:
        return ["called poor"] * bool(found.gap < 1e-3 and any("is poor" in warning for warning in result.warnings))
    broken = {
        "silently off": found.gap > 0.02,
        "silently growing": found.growth > 1,
        "silently mispriced": abs(found.value_error) > 0.1,
    }
    return [promise for promise, is_broken in broken.items() if is_broken]
