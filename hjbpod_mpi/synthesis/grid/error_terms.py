"""The terms of the paper's two a-priori estimates, and whether their hypotheses hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...grids import Grid, TensorGrid
from ...hjb.schemes import Scheme
from ...linalg.linear import factorise
from ...problem.problem import Problem
from ...reduction.basis import Basis
from ...reduction.snapshots import random_controls, record_rows
from ...simulation.plant import Plant
from ...simulation.policies import open_loop

_RANDOM_RUNS = 12  # along which the constants of the bound are estimated
_MOST_STARTS = 40  # of those runs
_STATES_A_RUN = 40  # that are sampled from each
_PROBES = 12  # states at which derivatives are taken
_CHECKED_NODES = 20_000  # at which the scheme's hypotheses are checked


def sample_domain(plant: Plant, basis: Basis, seed: int) -> tuple[float, Array]:
    """`sup |y - P y|` along random admissible control sequences, and some of their states, one a column."""
    problem = plant.problem
    random = np.random.default_rng(seed)
    kept = np.unique(np.linspace(1, len(problem.times) - 1, _STATES_A_RUN).astype(int))
    starts = problem.given_starts[:_MOST_STARTS]
    reach = 1e3 * (np.abs(starts - problem.target).max() or 1.0)
    error = 0.0
    examples = []
    for run in range(max(_RANDOM_RUNS, len(starts))):
        law = open_loop(random_controls(problem, random))
        start = starts[run % len(starts)]
        states = record_rows(plant.rough(), law, start, kept, slice(None), reach)
        error = max(error, float(np.linalg.norm(states - basis.lift(basis.project(states)), axis=0).max()))
        examples.append(states[:, [np.linalg.norm(states - problem.target[:, None], axis=0).argmax(), -1]])
    return error, np.hstack(examples)


def balanced_spacing(plant: Plant, basis: Basis, seed: int) -> float:
    """The paper's rule: the simplex diameter `K` equals `sup |y - P y|`."""
    error, states = sample_domain(plant, basis, seed)
    if error <= 1e-9 * np.abs(states).max():
        raise InputError("the basis loses nothing, so the balanced spacing would be zero. Give spacing as a number.")
    return error / np.sqrt(basis.modes.shape[1])


@dataclass(frozen=True)
class Constants:
    """Largest values found on a sample, so estimates from below."""

    lipschitz_f: float
    lipschitz_g: float
    largest_f: float


def estimate_constants(problem: Problem, states: Array) -> Constants:
    """For `y' = M^-1 f`, in the Euclidean norm, at the states farthest from the target and some others."""
    model = problem.model
    random = np.random.default_rng(0)
    mass = None if model.mass is None else factorise(model.mass)

    def unmassed(vector: Array, transpose: bool = False) -> Array:
        return vector if mass is None else mass.solve(vector, transpose)

    order = np.argsort(-np.linalg.norm(states - problem.target[:, None], axis=0))
    probes = states[:, np.unique([*order[: _PROBES // 2], *order[:: 1 + 2 * len(order) // _PROBES]])]
    slope_f = slope_g = size_f = 0.0
    for control in problem.working_box:
        slopes = problem.cost.gradients(probes, np.repeat(control[:, None], probes.shape[1], axis=1))[0]
        slope_g = max(slope_g, float(np.linalg.norm(slopes, axis=0).max()))
        rates = model.rate(states, np.repeat(control[:, None], states.shape[1], axis=1))
        size_f = max(size_f, float(np.abs(unmassed(rates)).max()))
        direction = random.standard_normal(model.size)
        for state in probes.T:
            jacobian = model.jacobians(state, control)[0]
            transposed = jacobian.T
            for _ in range(30):  # power iteration, carried on from the last state's direction
                image = unmassed(jacobian @ (direction / (np.linalg.norm(direction) or 1.0)))
                direction = transposed @ unmassed(image, transpose=True)
            slope_f = max(slope_f, float(np.linalg.norm(image)))
    return Constants(slope_f, slope_g, size_f)


def share_leaving(scheme: Scheme, grid: Grid) -> float:
    """Of node-control pairs whose step ends outside the grid; from a sample of the nodes if they are many."""
    count = min(_CHECKED_NODES, 400_000 // len(scheme.controls))
    indices = np.arange(grid.size) if grid.size <= count else np.random.default_rng(0).integers(grid.size, size=count)
    nodes = grid.nodes(indices)
    if isinstance(grid, TensorGrid) and grid.size > count:  # steps leave from the boundary, which a sample may miss
        corners = np.random.default_rng(1).integers(2, size=(grid.dimension, 256))
        nodes = np.hstack([nodes, np.where(corners, grid.upper[:, None], grid.lower[:, None])])
    return float(np.mean([np.mean(~grid.contains(scheme.move(nodes, control)[0])) for control in scheme.controls]))


def error_terms(
    plant: Plant, basis: Basis, grid: Grid, scheme: Scheme, seed: int, domain_errors: Array | None
) -> dict[str, Any]:
    """The estimate's terms for one solve. `bound` is None unless every hypothesis that can be checked holds.

    `domain_errors` are the projection errors of the snapshots or vertices that mark out the domain; the
    default scheme has none, and the theorems do not cover it.
    """
    problem = plant.problem
    h, discount = scheme.step, problem.discount
    basis_norm = float(np.linalg.norm(basis.modes, 2))
    marked = np.zeros(0) if domain_errors is None else domain_errors
    sampled, states = sample_domain(plant, basis, seed)
    projection = max(sampled, float(marked.max(initial=0)))
    nodes = grid.nodes(np.unique(np.linspace(0, grid.size - 1, _PROBES).astype(np.int64)))
    marks = basis.coordinates[:, np.argsort(-np.linalg.norm(basis.coordinates, axis=0))[:_PROBES]]
    found = estimate_constants(problem, np.hstack([states, basis.lift(nodes), basis.lift(marks)]))
    hypotheses = {
        "scheme_is_the_papers": domain_errors is not None,
        "discount_above_lipschitz_f": discount > found.lipschitz_f,
        "discount_above_lipschitz_g": discount > found.lipschitz_g,
    }
    leaving = None
    if domain_errors is not None:
        leaving = share_leaving(scheme, grid)
        hypotheses["domain_invariant"] = leaving == 0

    terms: dict[str, Any] = {"h": h, "basis_norm": basis_norm, "sampled_projection_error": sampled}
    terms["projection_over_h"] = projection / h
    if isinstance(grid, TensorGrid):
        terms |= {
            "diameter": grid.diameter,
            "grid_term": basis_norm * grid.diameter / h,
            "vertex_projection_error": None,
        }
    else:  # the diameter in the full space, where the vertices differ by their projection errors too
        diameter = basis_norm * grid.diameter + 2 * float(marked.max())
        terms |= {
            "diameter": diameter,
            "grid_term": diameter / h,
            "vertex_projection_error": float(np.linalg.norm(marked)),
        }
    bound = _explicit_bound(terms, found, discount) if all(hypotheses.values()) else None
    return terms | vars(found) | {"share_leaving": leaving, "hypotheses": hypotheses, "bound": bound}


def _explicit_bound(terms: dict[str, Any], found: Constants, discount: float) -> float:
    """The sum of the terms, with the constants from the paper's proofs."""
    value_slope = found.lipschitz_g / (discount - found.lipschitz_f)
    leading = max(
        found.lipschitz_g / discount, 2 * found.largest_f**2 / discount, found.lipschitz_f / discount, found.largest_f
    )
    in_time_and_space = leading * (2 + value_slope) ** 2 * terms["h"] + value_slope / discount * terms["grid_term"]
    if terms["vertex_projection_error"] is None:
        return in_time_and_space + value_slope / discount * terms["projection_over_h"]
    return in_time_and_space + value_slope * terms["vertex_projection_error"]
