"""Tapes against the functions that they were traced from, in many of the ways in which people write NumPy."""

import math
from dataclasses import dataclass
from functools import partial
from math import cos as cosine

import numba
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse as sparse
import scipy.special
from numpy import zeros

from hjbpod_mpi.codegen.derivatives import differentiated
from hjbpod_mpi.codegen.graph import Untraceable
from hjbpod_mpi.codegen.native import Compiled
from hjbpod_mpi.codegen.symbols import SCALAR_FUNCTIONS
from hjbpod_mpi.codegen.tracing import trace

A = np.array([[0.0, 1, 0.5], [-2, -0.3, 0], [1, 0, -1]])
B = np.array([[0.0, 1], [1, 0], [0.5, 0.5]])
BUFFER = np.zeros(3)


def into_zeros(y, u):
    rate = np.zeros(3)
    rate[0], rate[1:] = y[1], -y[:2] * u
    rate[2] += 1
    return rate


def into_an_imported_array(y, u):
    rate = zeros((3, 1), dtype=float)
    rate[:, 0] = y * cosine(u[0])
    rate[0] = u[1:]
    return rate


def through_views(y, u):
    rate = np.empty_like(y)
    head, tail = rate[:2], rate[1:]
    head[:] = u
    tail[1] = y[0]
    tail *= y[:2]
    y[::-1] -= 1
    return rate + y


def with_branches(y, u):
    if y[0] > 0 and y[1] < 0.5:
        force = y[0] ** 2
    elif abs(y[2]) > 0.3 or not u[0] > 0:
        force = max(-0.2, min(0.2, u[1]))
    else:
        force = -y[1] if y[1] else 0
    return [force, sorted(y)[1], 1]


def with_masks(y, u):
    low, rate = y < 0, y.copy()
    rate[low & (y > -0.5)] = 0
    rate[~low] *= u[0]
    return rate


def with_a_domain(y, u):
    if y[0] > 1e6:
        raise ValueError("too far")
    assert np.all(np.isfinite(y))
    return y * u[0]


def like_a_robot(y, u):
    inertia = np.eye(2)
    inertia[0, 0], inertia[1, 0] = 0.1 * np.cos(y[0]), 2 + np.sin(y[1])
    inertia[0, 1] = 3
    return np.append(np.linalg.solve(inertia, u - y[:2]) + np.linalg.inv(inertia)[0], np.linalg.det(inertia))


def like_an_environment(y, u):
    angle, speed, _ = np.asarray(y, dtype=np.float64).tolist()
    speed = np.clip(speed + 0.05 * (15 * math.sin(angle) + 3 * float(u[0])), -0.8, 0.8)
    return np.array([(angle + 4 * speed + np.pi) % (2 * np.pi) - np.pi, speed, u[1:].item()], dtype=float)


@dataclass
class Tank:
    area: float

    def outflow(self, level):
        return math.sqrt(abs(level) + 0.1) / self.area

    def __call__(self, y, u):
        return [u[0] - self.outflow(level) for level in y]


STYLES = {
    "matrices": lambda y, u: A @ y + B.dot(u) - y @ A + np.dot(A, y),
    "broadcast": lambda y, u: (A * y).sum(axis=1) + np.outer(y, u).mean(axis=1) + (y[:, None] * B).max(axis=1),
    "sparse": lambda y, u: sparse.csr_array(A) @ y + sparse.diags([1.0, -2], [0, 1], (3, 3)).dot(y**3),
    "tuple": lambda y, u: (y[1], -9.81 * np.sin(y[0]) + u[0], 0),
    "math": lambda y, u: [math.exp(y[0]) * math.atan2(y[1], 2), math.pow(2, u[0]), math.hypot(y[2], 1) + math.pi],
    "stacking": lambda y, u: np.concatenate([y[1:], [u[0]]]) + np.hstack([u, y[0]]) + np.r_[y[0], u] + np.stack(y),
    "stencil": lambda y, u: np.roll(y, 1) - np.diff(np.pad(y, 1), 2) + np.cumsum(y) + np.convolve(y, [1, 2, 1], "same"),
    "cross": lambda y, u: np.cross(y, np.diag([1, 2, 3]) @ y) + np.einsum("ij,j->i", B, u) + np.prod(y),
    "saturation": lambda y, u: np.clip(y, -0.3, [0.1, 0.2, 0.3]) + y.clip(min=0) + np.maximum(0, np.array([*u, y[0]])),
    "friction": lambda y, u: -np.sign(y) * u[0] - y * np.abs(y) + np.heaviside(y, 0.5) + (y > 0) * y,
    "where": lambda y, u: np.where(y > 0, np.sqrt(np.abs(y)), y**2) + np.select([y < -0.5, y < 0.5], [y, u[0]], 2),
    "table": lambda y, u: np.interp(y, [-1, 0, 0.3, 1], [2, 0, 1, -1]) * np.interp(u[0], [0, 1], [1, 3]),
    "norms": lambda y, u: y * np.linalg.norm(y) + np.linalg.norm(u, np.inf) + np.linalg.norm(y, 1) + sum(y),
    "powers": lambda y, u: y**2 + (2 + y**2) ** -1.5 + 2**y + (1 + u[0] ** 2) ** u[1] + np.polyval([1, 0, 2], y),
    "special": lambda y, u: scipy.special.erf(y) + scipy.special.expit(y) + np.logaddexp(0, y) + np.cbrt(y + 5),
    "inverse": lambda y, u: np.arcsin(np.tanh(y)) + np.arccos(np.cos(y) / 2) + np.arctan(y) * np.tan(y / 4),
    "hyperbolic": lambda y, u: np.arcsinh(y) + np.arccosh(1 + np.cosh(y)) + np.arctanh(np.sin(y) / 2) + np.sinh(y),
    "logarithms": lambda y, u: np.log1p(y**2) + np.log10(2 + np.expm1(y)) + np.radians(y) + np.floor(y) + y // 0.7,
    "column": lambda y, u: (A @ y.reshape(3, 1) + B @ u[:, np.newaxis]).astype(float).flatten(),
    "partial": partial(lambda y, u, gain: gain * y * u[0], gain=2.0),
    "object": Tank(2.0),
    "numba": numba.njit(into_zeros),
    **{f.__name__: f for f in (into_zeros, into_an_imported_array, through_views, with_branches, with_masks)},
    **{f.__name__: f for f in (with_a_domain, like_a_robot, like_an_environment)},
}


@pytest.mark.parametrize("name", STYLES)
def test_values_and_derivatives_are_the_functions(name):
    function, points = STYLES[name], np.random.default_rng(0).standard_normal((5, 21))
    plain = getattr(function, "py_func", function)

    def values(points):
        return np.array([np.ravel(plain(point[:3].copy(), point[3:].copy())) for point in points.T], float).T

    tape = trace(function, 3, 2)
    assert tape(points) == pytest.approx(values(points), abs=1e-12)
    assert Compiled(tape)(points) == pytest.approx(values(points), abs=1e-12)
    perturbations, found = 1e-6 * np.eye(5)[:, :, None], differentiated(tape)
    differences = np.array(
        [(values(points + perturbation) - values(points - perturbation)) / 2e-6 for perturbation in perturbations]
    ).T
    assert found.jacobians(Compiled(found.tape)(points), 5) == pytest.approx(differences, rel=1e-5, abs=1e-7)


def into_a_buffer(y, u):
    BUFFER[0] = y[1]
    return BUFFER


def by_a_spline(y, u):
    return scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 0])(y)


def by_an_index(y, u):
    return y[y[:1].astype(int)]


def hiding_the_error(y, u):
    try:
        return y * math.gamma(y[0])
    except Exception:
        return y


@pytest.mark.parametrize(
    ("function", "line"), [(into_a_buffer, 1), (by_a_spline, 1), (by_an_index, 1), (hiding_the_error, 2)]
)
def test_what_cannot_be_traced_names_its_line(function, line):
    with pytest.raises(Untraceable, match=f"test_tracing.py, line {function.__code__.co_firstlineno + line} "):
        trace(function, 3, 2)


def test_a_table_is_looked_up_by_branches():
    tape = trace(lambda t: A[int(t[0] / 0.5)], 1)
    times = np.array([[0, 0.49, 0.5, 0.5 * len(A) - 0.01]])
    assert pytest.approx(A[[0, 0, 1, -1]]) == tape(times).T
    assert np.isnan(tape(np.array([[-0.7, 0.5 * len(A)]]))).all()


def test_a_loop_without_a_fixed_end_is_refused():
    def halving(y, u):
        while y[0] > 1:
            y = y / 2
        return y

    with pytest.raises(Untraceable, match="while y"):
        trace(halving, 3, 2)


def test_the_modules_are_left_as_they_were():
    before = np.zeros, np.array, math.sin, cosine, zeros
    trace(into_an_imported_array, 3, 2)
    assert before == (np.zeros, np.array, math.sin, cosine, zeros) and "float" not in globals()


EDGES = np.array([0.0, 1, -1, 0.1, -0.3, 0.5, 2.5, 30, -50, 750, -750, 1e-200, 1e200, -1e200, np.inf, -np.inf, np.nan])


@pytest.mark.parametrize("name", sorted(SCALAR_FUNCTIONS.keys() - {"where", "clip"}))
def test_every_scalar_function_is_numpys_on_edge_values_too(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    values = np.append(EDGES, np.random.default_rng(0).normal(0, 3, 12))
    points = np.array(np.meshgrid(*[values] * function.nin)).reshape(function.nin, -1)

    def applied(y):
        return function(*(y > 0 if name.startswith(("bitwise", "invert")) else y))

    tape = trace(applied, function.nin)
    with np.errstate(all="ignore"):
        expected = applied(points).astype(float)
    for found in (tape(points), Compiled(tape)(points)):
        np.testing.assert_allclose(found[0], expected, rtol=1e-12, atol=1e-300)


def into_floats(y):
    flags = np.zeros(2)
    flags[0], flags[1:] = y[0] > 0, y[1:2] > 0
    return flags[0] + flags[1]


ARRAY_STYLES = [
    lambda y: (y[0] > 0) + (y[1] > 0),
    lambda y: (y > 0) + (y < -1) * (y > -2),
    lambda y: (float(y[0]) > 0) + (math.sin(y[1]) > 0),
    lambda y: [(a > 0) + (b > 0) for a, b in [y.tolist()[:2]]],
    lambda y: [np.sum(y > 0), sum(y > 0), np.mean(y > 0), (y > 0) @ (y < 1), np.any(y > 1) + np.all(y > -1)],
    lambda y: (y > 0).astype(float) + (y > 1) + np.cumsum(y > 0) + np.array([y[0] > 0] * 3, float),
    lambda y: np.where(y > 0, y > 1, True) + (y < -1),
    into_floats,
    lambda y: [np.linalg.norm(y, order) for order in (None, 0, 1, 3, -1, np.inf, -np.inf)],
    lambda y: np.interp(y, [0, 1, 2], [1, 3, 2]) + np.clip(y, -1, 1) + np.round(y, 1),
]
if hasattr(np, "matvec"):
    ARRAY_STYLES += [lambda y: np.matvec(A, y) + np.vecmat(y, A) + np.vecdot(A, y) + np.linalg.vecdot(y, A, axis=0)]


@pytest.mark.parametrize("function", ARRAY_STYLES)
def test_booleans_and_functions_of_arrays_are_numpys(function):
    random = np.random.default_rng(1)
    points = np.hstack([random.normal(0, 1.5, (3, 40)), random.choice([0.0, 1, -1, 2], (3, 20))])
    with np.errstate(all="ignore"):
        expected = np.array([np.ravel(function(point)) for point in points.T], float).T
    assert trace(function, 3)(points) == pytest.approx(expected, rel=1e-12)


def test_a_norm_has_the_slope_zero_at_the_origin():
    found = differentiated(trace(lambda y: y + np.linalg.norm(y) * y, 2))
    assert found.jacobians(found.tape(np.zeros((2, 1))), 2).tolist() == [np.eye(2).tolist()]


LAST, HISTORY = 0.0, []


def test_a_trace_leaves_no_symbol_behind():
    class Rig:
        __slots__ = ("notes", "peak")
        total = 1.0

        def rate(self, y):
            global LAST
            nonlocal seen
            self.peak = max(self.peak, abs(y[0]))
            self.notes["first"], Rig.total, LAST, seen = [y[0]], Rig.total + y[0], y[0], y
            HISTORY.append((0, y.copy()))
            return -y

    rig, seen = Rig(), None
    rig.peak, rig.notes = 0.5, {}
    assert trace(rig.rate, 1)(np.array([2.0])) == [-2]
    assert (rig.peak, rig.notes, Rig.total, LAST, HISTORY, seen) == (0.5, {}, 1.0, 0.0, [], None)
