"""The usual sizes of a problem's inputs and states, by which they are made comparable."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from .cost import QuadraticCost
from .mass import rough_inverse
from .scaling import balancing_scales

if TYPE_CHECKING:
    from .problem import Problem


def unbounded_control_sizes(problem: "Problem") -> Array:
    """For each input, what costs as much as the start, or moves the state as far in a step; NaN if nothing does."""
    model = problem.model
    cost = problem.cost
    rest = problem.rest_control
    start = problem.initial_state
    with np.errstate(all="ignore"):
        at_rest = cost.evaluate(problem.target, rest)
        prices = np.array([cost.evaluate(problem.target, rest + unit) - at_rest for unit in np.eye(len(rest))])
        by_cost = np.sqrt((cost.evaluate(start, rest) - at_rest) / prices)

        offset = start - problem.target
        moved = offset if model.mass is None else model.mass @ offset
        forces = model.jacobians(start, rest)[1] if model.has_equations else np.zeros((1, len(rest)))
        by_motion = np.linalg.norm(moved) / (np.linalg.norm(forces, axis=0) * problem.typical_step)
        return np.fmin(np.where(by_cost > 0, by_cost, np.nan), np.where(by_motion > 0, by_motion, np.nan))


def usual_control_sizes(problem: "Problem") -> Array:
    """For each input its range, or else its entry of `unbounded_control_sizes`."""
    widths = problem.controls.upper - problem.controls.lower
    if np.isfinite(widths).all():
        return np.where(widths > 0, widths, 1.0)
    guesses = unbounded_control_sizes(problem)
    guesses = np.where(np.isfinite(guesses), guesses, 1.0)
    return np.where(np.isfinite(widths) & (widths > 0), widths, guesses)


def roughly_unmassed(problem: "Problem", jacobian: Matrix) -> Matrix:
    """A sparse stand-in for `mass^-1 jacobian`, for states that have length 1 in the model's inner product."""
    roots = problem.energy_roots
    inverse = rough_inverse(problem.model.mass, problem.model.size)
    return sparse.diags_array(roots) @ inverse @ sparse.csr_array(jacobian) @ sparse.diags_array(1 / roots)


def balanced_scales(problem: "Problem", feels_every_state: bool) -> Array:
    """Units in which each state is driven, by the inputs and the start, about as strongly as it drives the cost.

    Unless it `feels_every_state`, one that never reaches the cost gets no weight from its size at the start.
    """
    model = problem.model
    if model.is_constrained or not model.has_equations:  # algebraic states have no rates of their own to balance
        return np.ones(model.size)
    offset = problem.initial_state - problem.target
    duration = problem.duration
    roots = problem.energy_roots
    with np.errstate(all="ignore"):
        by_state, by_control = model.jacobians(problem.target, problem.rest_control)
        forces = np.abs(rough_inverse(model.mass, model.size) @ by_control) @ problem.control_scales
        drives = roots * (np.abs(offset) / duration + forces)
        effects = np.zeros(model.size)
        if isinstance(problem.cost, QuadraticCost):
            effects = np.sqrt(problem.cost.state_weights().clip(0)) / roots
            effects /= duration**2 * (effects @ drives) or 1.0  # the loop through the outside is a slow one
        sizes = roots * np.abs(offset) if feels_every_state else None
        return balancing_scales(roughly_unmassed(problem, by_state), drives, effects, 1 / duration, sizes)
