"""The paper's estimates, on a linear-quadratic problem that meets their hypotheses."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from references import exact_value, kuhn_row
from scipy.interpolate import LinearNDInterpolator

import hjbpod_mpi as hjb
from hjbpod_mpi.studies.orders import order_from_three

A, B, DISCOUNT = np.array([[-1.0, 0.1], [-0.1, -1.0]]), np.array([[0.8], [0.0]]), 3.0
RICCATI = scipy.linalg.solve_continuous_are(A - DISCOUNT / 2 * np.eye(2), B, 0.5 * np.eye(2), [[0.5]])
HALF_WIDTHS = np.array([1.0, 0.25])


def problem(levels=101):
    """The box is invariant, and the optimal control, at most 0.17, is admissible in it: v = y P y."""
    controls = hjb.ControlBox(-0.2, 0.2, levels)
    return hjb.Problem(
        hjb.Model(A, B), hjb.QuadraticCost(0.5, 0.5), controls, [0.8, 0.2], discount=DISCOUNT, step=0.1, horizon=1
    )


def lattice(cells):
    return np.array(list(itertools.product(np.linspace(-1, 1, 4 * cells + 1), np.linspace(-0.25, 0.25, cells + 1))))


PROBES = np.vstack([lattice(1), np.random.default_rng(0).uniform(-1, 1, (400, 2)) * HALF_WIDTHS])
EXACT = np.einsum("ki,ij,kj->k", PROBES, RICCATI, PROBES)


def solve(scheme, cells, step, comm, modes=2):
    where = (
        {"vertices": lattice(cells), "basis_from": "vertices"}
        if scheme == "vertices"
        else {"snapshots": lattice(1).T, "spacing": 0.5 / cells + 1e-9}
    )
    settings = hjb.Settings(scheme=scheme, modes=modes, hjb_step=step, tolerance=1e-11, baselines=False, **where)
    result = hjb.solve(problem(), settings, comm=comm)
    return result.controller.value(PROBES), result.summary["error_terms"]


@pytest.mark.parametrize("scheme", ["paper", "vertices"])
@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize(("cells", "step"), [(2, 0.2), (16, 0.05)])
def test_errors_stay_under_the_explicit_bound(comm, scheme, modes, cells, step):
    values, terms = solve(scheme, cells, step, comm, modes)
    assert all(terms["hypotheses"].values())
    assert terms["lipschitz_f"] == pytest.approx(np.linalg.norm(A, 2), rel=1e-6)
    assert terms["lipschitz_g"] == pytest.approx(np.linalg.norm(HALF_WIDTHS), rel=0.04)
    assert np.abs(values - EXACT).max() <= terms["bound"]
    # The bound is above the value itself, so it would let any table pass. Euler steps cost a share lambda h.
    on_the_modes = slice(None) if modes == 2 else np.abs(PROBES[:, 1]) < 0.05
    assert np.abs(values - EXACT)[on_the_modes].max() <= DISCOUNT * step * EXACT.max()


@pytest.mark.parametrize("scheme", ["paper", "vertices"])
def test_orders_are_at_least_those_proved(comm, scheme):
    """With K proportional to h^2 the estimate is of order h. At fixed h it is of order K."""
    errors = [
        np.abs(solve(scheme, cells, step, comm)[0] - EXACT).max() for cells, step in ((2, 0.2), (8, 0.1), (32, 0.05))
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() >= 1
    assert order_from_three([4, 2, 1], [solve(scheme, cells, 0.1, comm)[0] for cells in (8, 16, 32)]) >= 1


@pytest.mark.parametrize("scheme", ["paper", "vertices"])
def test_all_modes_give_the_unreduced_solve_on_the_same_nodes(comm, scheme):
    small, step, random = problem(levels=5), 0.1, np.random.default_rng(1)
    cloud = np.vstack([lattice(1)[[0, 1, -2, -1]], random.uniform(-1, 1, (40, 2)) * HALF_WIDTHS])
    where = (
        {"vertices": cloud, "basis_from": "vertices"}
        if scheme == "vertices"
        else {"snapshots": cloud.T, "spacing": 0.2}
    )
    result = hjb.solve(
        small, hjb.Settings(scheme=scheme, modes=2, hjb_step=step, tolerance=1e-10, baselines=False, **where), comm=comm
    )
    basis, grid = result.basis, result.controller.law.grid
    nodes = cloud.T if scheme == "vertices" else basis.lift(grid.nodes(np.arange(grid.size)))
    assert abs(basis.modes[0, 1]) > 1e-3  # the axes really are turned

    def rows(next_states):
        if scheme == "vertices":
            return LinearNDInterpolator(cloud, np.eye(len(cloud)))(next_states.T)
        return [kuhn_row(grid.axes, basis.modes.T @ point) for point in next_states.T]

    matrices = [rows(nodes + step * (A @ nodes + B * u)) for u in small.controls.values]
    costs = [step * 0.5 * ((nodes**2).sum(axis=0) + u**2) for u in small.controls.values]
    assert result.controller.value(nodes.T) == pytest.approx(
        exact_value(matrices, costs, 1 - DISCOUNT * step), abs=1e-9
    )


def test_no_bound_is_given_where_a_hypothesis_fails(comm):
    settings = hjb.Settings(scheme="paper", modes=2, spacing="balanced", baselines=False)
    summary = hjb.solve(hjb.load_case("semilinear"), settings, comm=comm).summary
    terms = summary["error_terms"]
    assert terms["bound"] is None and not terms["hypotheses"]["discount_above_lipschitz_f"]
    assert terms["lipschitz_f"] == pytest.approx(4 * 0.1 / 0.01**2, rel=0.02)
    assert terms["diameter"] == pytest.approx(terms["sampled_projection_error"], rel=0.1)


@pytest.mark.parametrize("order", [0.5, 1, 2])
def test_observed_order_with_uneven_refinement(order):
    steps = np.array([0.3, 0.1, 0.07])
    assert order_from_three(steps, 4 + 2 * steps**order) == pytest.approx(order, abs=1e-4)
