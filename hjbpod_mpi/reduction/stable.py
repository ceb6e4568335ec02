"""A projection whose reduced model grows where the plant does, and nowhere else.

Galerkin projection keeps a model stable only in an inner product in which the model loses energy. The plant's
own is tried first. Failing that, a Lyapunov equation gives one for a model that can be held densely, and the
cost may be one for a larger model. Any growth that is still invented is mirrored into decay.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from .._types import Array, Comm, Matrix
from ..plants.steppers import DENSE_UP_TO
from ..problem.cost import QuadraticCost
from ..problem.expansion import linearised_rate, quadratic_cost
from ..problem.problem import Problem
from ..runtime.collective import on_root
from ..runtime.memory import return_freed_memory
from ..runtime.rows import gather_rows, held_rows, owned_rows, sandwich, sum_over_ranks
from ..runtime.tables import held_once
from ..simulation.plant import Plant
from .basis import Basis
from .galerkin import galerkin_test, oblique_test
from .growth import Modes, confirmed_modes, growing_modes, least_growth, ordered_schur
from .pod import compute_basis
from .snapshots import Snapshots

_ENERGY = 1 - 1e-12  # share of the squared singular values that the modes keep
_UNSEEN_SHARE = 1e-6  # the weight of states that the cost does not see
_SAME_GROWTH = 0.02  # relative difference of two rates
_SLACK = 3.0  # times the least growth: what the Lyapunov equation's shift lets through
_EIGENVALUES_UP_TO = 400  # unknowns; for more, the plant's modes are found from those of the reduced model


class Projection(NamedTuple):
    """The reduced rate is `test @ f(y, u) + damping @ x`."""

    basis: Basis
    test: Array
    damping: Array | None = None


def own_product(problem: Problem, with_mass: bool) -> Matrix:
    """That of the mass matrix or the Euclidean one, in comparable units; None if it is the identity."""
    mass = problem.model.energy if with_mass else None
    if np.all(problem.scales == 1):
        return mass
    into = sparse.diags_array(1 / problem.scales)
    return into @ into if mass is None else into @ sparse.csr_array(mass) @ into


def _oblique(problem: Problem, basis: Basis, comm: Comm) -> Projection:
    return Projection(basis, oblique_test(problem.model, basis, comm))


def _reduced_jacobian(problem: Problem, projection: Projection, comm: Comm) -> Array:
    with np.errstate(all="ignore"):
        jacobian = problem.model.jacobians(problem.target, problem.rest_control)[0]
        return np.nan_to_num(sandwich(projection.test, jacobian, projection.basis.modes, comm), posinf=0, neginf=0)


def _invented(rates: Array, growing: Modes, threshold: float) -> Array | None:
    """Which reduced rates grow without a partner in the plant; None if one of the plant's has no partner."""
    unmatched = np.ones(len(rates), bool)
    for rate in growing.rates:
        distances = np.where(unmatched, np.abs(rates - rate), np.inf)
        if not distances.min(initial=np.inf) <= _SAME_GROWTH * rate.real + threshold:
            return None
        unmatched[distances.argmin()] = False
    return unmatched & (rates.real > _SLACK * threshold)


def _orthonormal(columns: Array, product: Matrix) -> Array:
    modes = np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]
    for _ in range(2):
        gram = modes.T @ (modes if product is None else product @ modes)
        modes = scipy.linalg.solve_triangular(np.linalg.cholesky(gram), modes.T, lower=True).T
    return modes


def _spanning(basis: Basis, span: Array, measures: Array, product: Matrix, snapshots: Snapshots, comm: Comm) -> Basis:
    """The projection onto `span` along the null space of the rows of `measures`, orthonormal in `product`."""
    modes = on_root(comm, lambda: _orthonormal(span, product))  # unlike processors could disagree on a sign
    projector = np.linalg.solve(measures @ modes, measures)
    coordinates = sum_over_ranks(projector[:, held_rows(len(snapshots.rows), comm)] @ snapshots.rows, comm)
    return replace(basis, modes=held_once(modes, comm), projector=held_once(projector, comm), coordinates=coordinates)


def _in_product(
    problem: Problem, snapshots: Snapshots, size: int, product: Matrix, plain: Matrix, growing: Modes, comm: Comm
) -> Projection:
    """Orthogonal in `product`, on the POD modes and the growing ones."""
    basis = compute_basis(snapshots, comm, energy=_ENERGY, product=product, at_most=size)
    missing: Array = growing.space - basis.modes @ (basis.projector @ growing.space)
    extra, sizes, _ = on_root(comm, lambda: np.linalg.svd(missing, full_matrices=False))
    modes = np.hstack([basis.modes, extra[:, sizes > 1e-8]])
    measures = (modes if product is None else product @ modes).T
    return _oblique(problem, _spanning(basis, modes, measures, plain, snapshots, comm), comm)


def _lyapunov_coordinates(problem: Problem) -> tuple[Array, Array, int]:
    """Maps to and from coordinates in which the first few modes grow on their own, and the rest lose length.

    The length of the rest is the cost that they go on to cause, so their POD is a balanced truncation.
    """
    size = problem.model.size
    scales = problem.scales
    threshold = least_growth(problem)
    jacobian = linearised_rate(problem)[:, :size] * scales / scales[:, None]
    weight = quadratic_cost(problem)[:size, :size] * np.outer(scales, scales)
    triangle, vectors, count = ordered_schur(problem, jacobian, threshold)
    first = vectors[:, :count]
    rest = vectors[:, count:]
    decaying = triangle[count:, count:]
    coupling = np.zeros((count, size - count))
    if count:
        coupling = scipy.linalg.solve_sylvester(triangle[:count, :count], -decaying, triangle[:count, count:])
    stable = rest - first @ coupling
    identity = np.eye(size - count)
    seen = stable.T @ weight @ stable
    seen += (_UNSEEN_SHARE * np.trace(seen) / len(seen) or 1.0) * identity
    gramian = scipy.linalg.solve_continuous_lyapunov((decaying - 2 * threshold * identity).T, -seen)
    values, axes = np.linalg.eigh((gramian + gramian.T) / 2)
    roots = np.sqrt(np.maximum(values, 1e-15 * values.max()))
    into = np.vstack([first.T + coupling @ rest.T, (rest @ axes * roots).T])
    return into / scales, scales[:, None] * np.hstack([first, stable @ axes / roots]), count


def _balanced(problem: Problem, snapshots: Snapshots, size: int, plain: Matrix, comm: Comm) -> Projection:
    into, back, count = on_root(comm, lambda: _lyapunov_coordinates(problem))
    decaying = into[count:] @ gather_rows(snapshots.rows, comm)
    shared = Snapshots(decaying[owned_rows(len(decaying), comm)], len(decaying), snapshots.weights)
    basis = compute_basis(shared, comm, energy=_ENERGY, at_most=size)
    modes = np.hstack([back[:, :count], back[:, count:] @ basis.modes])
    measures = np.vstack([into[:count], basis.projector @ into[count:]])
    return _oblique(problem, _spanning(basis, modes, measures, plain, snapshots, comm), comm)


def _cost_product(problem: Problem, plain: Matrix) -> Matrix:
    """The state weight, made definite; None unless it is sparse and sees every state."""
    cost = problem.cost
    if not isinstance(cost, QuadraticCost) or not sparse.issparse(cost.state_weight):
        return None
    weight = cost.state_weight
    if cost.output is not None:
        if not sparse.issparse(cost.output):
            return None
        weight = cost.output.T @ weight @ cost.output
    plain = sparse.eye_array(problem.model.size) if plain is None else sparse.csr_array(plain)
    least = np.min(weight.diagonal() / plain.diagonal())
    return weight + _UNSEEN_SHARE**2 * least * plain if least > 0 else None


def stable_projection(
    plant: Plant, snapshots: Snapshots, size: int, with_mass: bool, by_cost: bool, comm: Comm
) -> Projection:
    """On at most `size` POD modes of the snapshots, which are deviations from the target, and the growing modes.

    With `by_cost`, the plant's own inner product is not tried first.
    """
    problem = plant.problem
    plain = own_product(problem, with_mass)
    threshold = least_growth(problem)
    unknowns = problem.model.size
    basis = compute_basis(snapshots, comm, energy=_ENERGY, product=plain, at_most=size, shared=True)
    return_freed_memory()
    test_for = galerkin_test if plain is problem.model.energy else oblique_test
    projection = Projection(basis, test_for(problem.model, basis, comm))
    rates, vectors = comm.bcast(np.linalg.eig(_reduced_jacobian(problem, projection, comm)))

    def plants_growth() -> Modes:
        if unknowns > _EIGENVALUES_UP_TO:
            kept = rates.real > threshold
            return confirmed_modes(plant, rates[kept], basis.modes, vectors[:, kept])
        return growing_modes(problem)

    growing = on_root(comm, plants_growth) if plant.runs_alone else comm.bcast(plants_growth())
    invented = _invented(rates, growing, threshold)
    if by_cost or invented is None or invented.any():
        if unknowns <= DENSE_UP_TO and len(growing.rates) < unknowns:
            return _centred(problem, _balanced(problem, snapshots, size, plain, comm))
        energy = _cost_product(problem, plain)
        projection = _in_product(problem, snapshots, size, plain if energy is None else energy, plain, growing, comm)
        jacobian = _reduced_jacobian(problem, projection, comm)
        projection = projection._replace(damping=on_root(comm, lambda: _mirrored(jacobian, growing, threshold)))
    return _centred(problem, projection)


def _centred(problem: Problem, projection: Projection) -> Projection:
    basis, test, damping = projection
    return Projection(replace(basis, centre=problem.target), test, damping)


def _mirrored(jacobian: Array, growing: Modes, threshold: float) -> Array | None:
    """What to add to the reduced Jacobian so that its invented modes decay as fast as they grew."""
    rates, vectors = np.linalg.eig(jacobian)
    invented = rates.real > _SLACK * threshold
    for rate in growing.rates:
        invented[np.where(invented, np.abs(rates - rate), np.inf).argmin()] = False
    return ((vectors * (-2 * rates.real * invented)) @ np.linalg.inv(vectors)).real if invented.any() else None
