"""The Riccati laws of the full model, also of a large sparse one with constraints.

The gain is the costate of the optimal runs from an impulse of each input. So a Galerkin model has the full model's gain
once its basis holds those runs and their costates, which POD of states alone does not give it. Both lie in a rational
Krylov space, to which one sparse factorisation a frequency adds, until the gain stands still.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm, Matrix
from ..problem.cost import QuadraticCost
from ..problem.factors import factors_to_solve_with
from ..problem.model import Model, StepModel
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..reduction.galerkin import galerkin
from ..reduction.growth import growing_modes
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots
from ..reduction.stable import own_product
from ..reduction.surrogate import Surrogate, whole_model
from ..runtime.collective import on_each, on_root
from ..runtime.progress import Progress
from ..runtime.rows import owned_rows, sandwich, scatter_columns
from .linearisation import can_be_linearised_whole
from .riccati import FullLaws, LinearLaw, lqr_law, sampled_law

_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, spread evenly however many are taken


@dataclass(frozen=True)
class KrylovOptions:
    """The rational Krylov space, which grows in rounds.

    Attributes:
        shifts_a_round: each takes one sparse factorisation, and the ranks share them.
        most_rounds: after which there is no law.
        settled: the relative change of the gain in a round at which it ends. The cost is off by about its square.
        energy: of the Krylov vectors that the basis keeps. Only those that depend on the others are dropped.
        most_modes: of that basis, whose Riccati equation is dense.
        fastest: the highest frequency of a shift, times the step. A held control cannot answer faster ones.
        damping: a shift's real part over its frequency, which keeps it clear of the eigenvalues.
        most_growing: unstable modes that a surrogate is made to hold, so that room is left for the others.
    """

    shifts_a_round: int = 8
    most_rounds: int = 8
    settled: float = 3e-3
    energy: float = 1 - 1e-11
    most_modes: int = 600
    fastest: float = 4.0
    damping: float = 0.1
    most_growing: int = 12


class _Pencil(NamedTuple):
    """At the target, with the discount in `jacobian`. `moving` is false for a pressure and for a fixed unknown."""

    jacobian: Matrix
    mass: Matrix
    inputs: Array
    moving: Array


def linearised(problem: Problem) -> Problem:
    model = problem.model
    target = problem.target
    rest = problem.rest_control
    jacobian, inputs = model.jacobians(target, rest)
    linear = Model(sparse.csr_array(jacobian), inputs)
    linear.source = model.rate(target, rest) - jacobian @ target - inputs @ rest
    linear.mass = model.mass
    linear.energy = model.energy
    return problem.replaced(model=linear, scales=problem.scales)


def _pencil(linear: Problem) -> _Pencil:
    model, constraints = linear.model, linear.algebraic
    mass = sparse.eye_array(model.size) if model.mass is None else sparse.csr_array(model.mass)
    jacobian, inputs = model.jacobians(linear.target, linear.rest_control)
    moving = np.ones(model.size, bool)
    if constraints is not None:
        is_fixed = constraints.rows & ((jacobian != 0).sum(axis=1) == 1) & ~inputs.any(axis=1)
        moving = ~(constraints.multipliers | is_fixed & (jacobian.diagonal() != 0))
    return _Pencil(jacobian - linear.discount / 2 * mass, mass, inputs, moving)


def _shift(problem: Problem, number: int) -> complex:
    """Those of any first numbers cover the frequencies, by turns evenly and by ratios."""
    options = KrylovOptions()
    slowest = 1 / problem.times[-1]
    fastest = options.fastest / problem.typical_step
    share = (number // 2 + 1) * _GOLDEN % 1
    frequency = fastest * share**2 if number % 2 else slowest * (fastest / slowest) ** share
    return complex(slowest + options.damping * frequency * (not number % 2), frequency)


def _responses(problem: Problem, pencil: _Pencil, gain: Array, shifts: list[complex]) -> Array:
    """For one shift or none: to the inputs; and of the costate, to the cost of those and to the last `gain`."""
    columns = [np.empty((problem.model.size, 0))]
    for shift in shifts:
        factors = factors_to_solve_with(shift * pencil.mass - pencil.jacobian, "the full model's Riccati law")
        states = factors.solve(pencil.inputs.astype(complex))
        assert isinstance(problem.cost, QuadraticCost)
        costates = factors.solve(np.hstack([problem.cost.weigh(states), gain.T]), "H")
        found = np.hstack([states, costates * problem.scales[:, None] ** 2]) * pencil.moving[:, None]
        found /= np.linalg.norm(found / problem.scales[:, None], axis=0) + 1e-300
        columns += [found.real, found.imag]
    return np.hstack(columns)


def _galerkin_model(linear: Problem, pencil: _Pencil, rows: Array, comm: Comm) -> Surrogate:
    options = KrylovOptions()
    size = linear.model.size
    product = own_product(linear, True)
    basis = compute_basis(
        Snapshots(rows, size), comm, energy=options.energy, product=product, at_most=options.most_modes, shared=True
    )
    tested = basis.modes.T / linear.scales**2
    test = np.linalg.solve(sandwich(tested, pencil.mass, basis.modes, comm), tested)
    basis = Basis(basis.modes, test @ pencil.mass, linear.target, basis.singular_values, basis.coordinates)
    return Surrogate(galerkin(linear, basis, comm, final=False, test=test), basis)


def _laws_of(model: Surrogate, sampled: LinearLaw, comm: Comm) -> FullLaws:
    lqr = on_root(comm, lambda: lqr_law(model.plant))
    growing = on_root(comm, lambda: growing_modes(model.problem).space)
    heeded = np.hstack([sampled.gain.T, growing[:, : KrylovOptions().most_growing]])
    return FullLaws(sampled.lifted(model.basis), lqr and lqr.lifted(model.basis), model.basis.modes @ heeded)


def _by_rational_krylov(problem: Problem, comm: Comm, progress: Progress) -> FullLaws | None:
    options = KrylovOptions()
    linear = linearised(problem)
    size = problem.model.size
    pencil = _pencil(linear)
    mine = owned_rows(size, comm)
    gain: Array = np.empty((0, size))
    rows: Array = np.empty((mine.stop - mine.start, 0))
    for number in range(options.most_rounds):
        shifts = [_shift(problem, number * options.shifts_a_round + k) for k in range(options.shifts_a_round)]
        for first in range(0, len(shifts), comm.size):
            found = on_each(comm, partial(_responses, problem, pencil, gain, shifts[first + comm.rank :][:1]))
            rows = np.hstack([rows, *(scatter_columns(found, owner, size, comm) for owner in range(comm.size))])
        model = _galerkin_model(linear, pencil, rows, comm)
        law = on_root(comm, partial(sampled_law, model.plant))
        if law is None:
            continue
        last = gain
        gain = law.gain @ model.basis.projector
        moved, length = (np.linalg.norm(part * problem.scales) for part in (gain - last if last.size else gain, gain))
        change = comm.bcast(float(moved / length) if length else 0.0)
        progress.say(f"  the full model's Riccati law: {len(law.gain.T)} vectors move its gain by {change:.2%}")
        if change <= options.settled:
            return _laws_of(model, law, comm)
    return None


def full_laws(problem: Problem, comm: Comm, progress: Progress) -> FullLaws | None:
    """None if there are none, or if they cannot be found for this kind of model or cost."""
    if can_be_linearised_whole(problem):
        model = whole_model(problem, comm)
        law = on_root(comm, lambda: sampled_law(model.plant))
        return None if law is None else _laws_of(model, law, comm)
    if isinstance(problem.model, StepModel) or not isinstance(problem.cost, QuadraticCost):
        return None
    return _by_rational_krylov(problem, comm, progress)
