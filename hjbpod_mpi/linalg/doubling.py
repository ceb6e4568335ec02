"""Algebraic Riccati equations by structure-preserving doubling.

Each round doubles the horizon, so the limit is the least cost for all time, also where the cost ignores a growing
mode. It needs only products and solves, and at some hundred unknowns is ten times as fast as SciPy's QZ method,
which stands in where doubling fails.
"""

from contextlib import suppress

import numpy as np
import scipy.linalg

from .._types import Array

_MOST_ROUNDS = 60  # each doubles the horizon
_SETTLED = 1e-13  # the relative change at which the doubling ends
_NEWTON_STEPS = 4  # the most that one Newton iteration takes
_EXACT = 1e-11  # the relative residual that needs no correction
_USABLE = 1e-6  # the largest relative residual of a solution
_QZ_UP_TO = 300  # states for which SciPy's QZ solver is tried too


def _relative(change: Array, form: Array) -> float:
    """Measured against the diagonal, so that the units of the states do not matter."""
    diagonal = np.abs(form.diagonal())
    roots = np.sqrt(diagonal + 1e-14 * diagonal.max() + 1e-300)
    return float(np.abs(change / np.outer(roots, roots)).max())


def _doubled(a: Array, g: Array | None, h: Array) -> Array | None:
    """The solution of `x = h + a' x (1 + g x)^-1 a`; without `g` that is a Lyapunov equation."""
    for _ in range(_MOST_ROUNDS):
        if g is None:
            damped = a
        else:
            damped, spread = np.hsplit(np.linalg.solve(np.eye(len(a)) + g @ h, np.hstack([a, g])), 2)
            g = g + a @ spread @ a.T
            g = (g + g.T) / 2
        change = a.T @ (h @ damped)
        a = a @ damped
        h = h + (change + change.T) / 2
        if not np.isfinite(h.sum()):
            return None
        if _relative(change, h) < _SETTLED:
            return h
    return None


def _refined(form: Array, a: Array, b: Array, weights: Array) -> tuple[Array, Array] | None:
    """Newton's method, until the Bellman equation is seen to hold."""
    size = len(a)
    best = None
    least = _USABLE
    for _ in range(_NEWTON_STEPS):
        gain = np.linalg.solve(weights[size:, size:] + b.T @ form @ b, weights[size:, :size] + b.T @ form @ a)
        closed: Array = a - b @ gain
        applied = np.vstack([np.eye(size), -gain])
        residual = applied.T @ weights @ applied + closed.T @ form @ closed - form
        error = _relative(residual, form)
        if error < least and form.diagonal().min() >= -_USABLE * form.diagonal().max():
            best = (form, gain)
            least = error
        correction = None if error < _EXACT else _doubled(closed, None, (residual + residual.T) / 2)
        if correction is None:
            break
        form = form + correction
    return best


def discrete_riccati(a: Array, b: Array, weights: Array, by_qz: bool = True) -> tuple[Array, Array] | None:
    """Form and gain for `x+ = a x + b u` and the stage cost `(x, u) @ weights @ (x, u)`; None if none is found."""
    size = len(a)
    q = weights[:size, :size]
    cross = weights[:size, size:]
    r = weights[size:, size:]
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            greedy = np.linalg.solve(r, cross.T)
            form = _doubled(a - b @ greedy, b @ np.linalg.solve(r, b.T), q - cross @ greedy)
            if form is not None and (found := _refined(form, a, b, weights)):
                return found
        if by_qz and size <= _QZ_UP_TO:
            with suppress(np.linalg.LinAlgError, ValueError):
                return _refined(scipy.linalg.solve_discrete_are(a, b, q, r, s=cross), a, b, weights)
    return None


def continuous_riccati(a: Array, b: Array, q: Array, r: Array, rate: float) -> Array | None:
    """The form for `x' = a x + b u`, by a Cayley transform about `rate`, a typical rate of the closed loop."""
    identity = np.eye(len(a))
    with np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            g = b @ np.linalg.solve(r, b.T)
            resolvent = np.linalg.inv(a - rate * identity)
            mixed = 2 * rate * np.linalg.inv(a - rate * identity + g @ resolvent.T @ q)
            form = _doubled(identity + mixed, mixed @ g @ resolvent.T, mixed.T @ q @ resolvent)
            if form is not None:
                terms = a.T @ form + form @ a, form @ g @ form, q
                if np.abs(terms[0] - terms[1] + q).max() <= _USABLE * np.abs(terms).max():
                    return form
        if len(a) <= _QZ_UP_TO:
            with suppress(np.linalg.LinAlgError, ValueError):
                return scipy.linalg.solve_continuous_are(a, b, q, r)
    return None
