"""A small problem with further states that stay constant, so that its own stepper integrates what depends on them."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.linalg import block_diag

from ..._types import Array
from ...controller.stages.extension import SteadyMap
from ...problem.cost import AnyCost, FunctionCost, QuadraticCost
from ...problem.expansion import quadratic_cost
from ...problem.periods import Turns
from ...problem.problem import Problem
from ...reduction.basis import Basis
from ...reduction.galerkin import galerkin, traced_like

_SAMPLES = 200  # of the parameters, over which the equilibrium's moves are found
_NEGLIGIBLE = 1e-6  # the relative size of a move that the cost does not see


def with_forces(problem: Problem, forces: Array) -> Problem:
    """With a further state for each column, which pushes the others by that column. The cost ignores them."""
    size, count = forces.shape
    modes = np.eye(size, size + count)
    basis = Basis(modes, modes.T, np.zeros(size), np.ones(1), np.empty((size + count, 0)))
    pushes = np.pad(forces, ((0, count), (size, 0)))
    padded = galerkin(problem, basis, MPI.COMM_SELF, False, modes.T, pushes)
    turns = problem.turns
    turns = turns and Turns(modes.T @ turns.counters, turns.shifts @ modes)
    return padded.replaced(turns=turns, scales=np.ones(size + count), control_scales=problem.control_scales)


@dataclass(frozen=True, eq=False)
class Padded:
    """Its further states are `of_shift @ (rest - usual rest)`, the disturbances, and the control less its shift."""

    problem: Problem
    of_shift: Array


def _shifts(problem: Problem, steady: SteadyMap) -> tuple[Array, Array]:
    """Few directions in which the state at rest moves, as far as the cost sees it; and the map to their weights."""
    size = problem.model.size
    random = np.random.default_rng(0)
    moves = (steady(random.uniform(steady.lower, steady.upper, (_SAMPLES, len(steady.lower)))) - steady.usual)[:, :size]
    weight = np.eye(size)
    if isinstance(problem.cost, QuadraticCost):
        weight = problem.cost.weigh(weight)
    squares, mixtures = np.linalg.eigh(moves @ weight @ moves.T)
    kept = squares > _NEGLIGIBLE**2 * np.linalg.norm(weight, 2) * np.sum(moves**2)
    directions = moves.T @ mixtures[:, kept] / np.sqrt(squares[kept])
    lengths = np.linalg.norm(directions, axis=0)
    return directions / lengths, (directions * lengths).T @ weight


def _cost_about_the_rest(problem: Problem, padded: Problem, directions: Array, target: Array) -> AnyCost:
    size = problem.model.size
    inputs = problem.model.inputs
    cost = problem.cost
    seen = block_diag(
        np.hstack([np.eye(size), -directions]),
        np.empty((0, len(target) - size - inputs - directions.shape[1])),
        np.eye(inputs),
    )
    if isinstance(cost, QuadraticCost):
        form = quadratic_cost(problem)[:-1, :-1]
        about = QuadraticCost(
            seen.T @ form @ seen, np.zeros((inputs, inputs)), target=target, control_target=target[-inputs:]
        )
        return about.fitted_to(padded.model, checked=False)
    shifted = FunctionCost(
        lambda state, _: cost.evaluate(seen[:size] @ state, state[-inputs:]),
        target=target,
        control_target=target[-inputs:],
    ).fitted_to(padded.model, checked=False)
    shifted.evaluate = traced_like(cost.evaluate, shifted.evaluate, seen, inputs)
    return shifted


def padded(problem: Problem, steady: SteadyMap) -> Padded:
    """The cost is taken about the rest that belongs to the parameters."""
    size, inputs = problem.model.size, problem.model.inputs
    if not steady.lower.size:
        return Padded(problem, np.empty((0, size)))
    directions, of_shift = _shifts(problem, steady)
    forces = np.empty((size, 0)) if problem.disturbance is None else problem.disturbance
    longer = with_forces(problem, np.pad(forces, ((0, 0), (len(of_shift), inputs))))
    target = np.insert(steady.usual, size, np.zeros(longer.model.size - len(steady.usual)))
    start = target + np.append(problem.initial_state - target[:size], 0 * target[size:])
    if np.all(start == target):  # its distance from the target sets the scale of errors
        start[0] += np.abs(steady(steady.upper) - steady.usual)[:size].max()
    cost = _cost_about_the_rest(problem, longer, directions, target)
    return Padded(longer.replaced(cost=cost, initial_state=start, scales=longer.scales), of_shift)
