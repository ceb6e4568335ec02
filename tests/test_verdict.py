"""What the verdict says where it would be easy to say nothing."""

import numpy as np
import pytest
import scipy.sparse as sparse
from conftest import quick_fits
from random_plants import broken_promises, price, random_case
from references import ExactPlant

import hjbpod_mpi as hjb

CUBIC = hjb.Model([[-1]], [1], nonlinearity=hjb.Polynomial([0, 0, 0, 1]))


@pytest.fixture
def solve(comm):
    def solved(model, start, cost=None, controls=1.0, settings=None, **options):
        controls = hjb.ControlBox(-controls, controls) if np.isscalar(controls) else controls
        options = {"discount": 0.5, "step": 0.1, "horizon": 8} | options
        with quick_fits():
            return hjb.solve(
                hjb.Problem(model, cost or hjb.QuadraticCost(), controls, start, **options), settings, comm=comm
            )

    return solved


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("seed", range(12))
def test_the_promise_holds_on_random_plants(comm, seed):
    case = random_case(seed)
    with quick_fits():
        result = hjb.solve(case.problem, comm=comm)
    assert not broken_promises(result, price(case, result.controller))


def test_divergence_is_named_with_its_cause(solve):
    unreachable = solve(hjb.Model(np.diag([1, -1]), [0, 1]), [1, 1])
    weak = solve(hjb.Model([[0.5]], [1]), [1], controls=0.1, discount=2, horizon=12)
    assert "diverges" in said(unreachable) and "cannot be reached" in said(unreachable)
    assert "diverges" in said(weak) and "too weak" in said(weak) and "poor" not in said(weak)
    assert not unreachable.summary["settles"] and not weak.summary["settles"]


def test_a_growing_mode_that_the_cost_ignores(solve):
    result = solve(hjb.Model(np.diag([1, -1]), [1, 1]), [1, 1], hjb.QuadraticCost([0, 1]), 10, stepping="accurate")
    assert result.cost == pytest.approx(ExactPlant(-np.eye(1), np.eye(1), 1, 1, 0.5, 0.1).riccati()[0].item(), rel=1e-4)
    assert result.converged and "cost ignores it" in said(result) and "poor" not in said(result)


@pytest.mark.parametrize("nonlinearity", [None, hjb.Polynomial([0, 0, 0, -1])])
def test_an_unstable_mode_that_the_start_does_not_excite(solve, nonlinearity):
    result = solve(
        hjb.Model(np.diag([0.2, -1]), np.eye(2), nonlinearity=nonlinearity),
        [0, 1],
        hjb.QuadraticCost([0, 1]),
        hjb.ControlBox([-9, -9], [9, 9]),
        hjb.Settings(law="riccati"),
    )
    assert "equilibrium is unstable" in said(result) and result.summary["growth_at_rest"] == pytest.approx(
        0.2, rel=0.05
    )


def test_a_start_that_is_lost_is_named(solve):
    assert "1 of other_starts (row 2 [3])" in said(solve(CUBIC, [0.5], other_starts=[0.3, 3], stepping="semi-implicit"))


@pytest.mark.parametrize(("noise", "fails"), [(0.2, True), (0.01, False)])
def test_noise_is_drawn_several_times(solve, noise, fails):
    result = solve(CUBIC, [1.2], step=0.02, horizon=4, noise=noise, stepping="semi-implicit")
    assert ("With noise" in said(result)) == fails and result.summary["under_noise"]["runs"] > 10


def test_a_list_of_controls_is_judged_too(solve):
    oscillator, cost = hjb.Model([[0, 1], [-1, 0]], [0, 1]), hjb.QuadraticCost(1, 0.1)
    coarse = solve(
        oscillator,
        [2, 0],
        cost,
        hjb.ControlList(np.linspace(-1, 1, 21)),
        hjb.Settings(scheme="paper", nodes=16),
        stepping="implicit",
    )
    assert "same list of controls" in said(coarse)
    on_off = solve(oscillator, [2, 0], hjb.QuadraticCost(1, 1), hjb.ControlList([-1, 0, 1]), stepping="implicit")
    assert on_off.gap > 0.02 > on_off.summary["listed_gap"] and "poor" not in said(on_off)


@pytest.mark.parametrize(("well", "least"), [(4, 1.16)])
def test_a_better_basin_is_found(solve, well, least):
    def cost(y, u):
        return 1 - 0.5 * np.exp(-(y[0] ** 2) / 0.05) - np.exp(-((y[0] - well) ** 2) / 0.05) + 0.01 * u[0] ** 2

    result = solve(hjb.Model([[0]], [1]), [0.3], hjb.FunctionCost(cost), 3, discount=0.2, step=0.05, horizon=15)
    assert result.summary["baselines"]["optimum"] < least and result.gap < 0.02


@pytest.mark.parametrize("d", [1e-3, 1e9])
def test_units_do_not_change_the_value(solve, d):
    model, cost = hjb.Model([[0, 1 / d], [d, -0.1]], [0, d]), hjb.QuadraticCost([1, 0.1 / d**2], 0.1)
    result = solve(model, [1, 0], cost, 1.5, horizon=6, stepping="semi-implicit")
    assert result.controller.value([1, 0]) == pytest.approx(result.cost, rel=0.01) and result.gap < 1e-3


def test_bounds_that_are_never_reached_do_not_change_the_value(solve):
    x = np.linspace(0, 1, 14)[1:-1]
    operator = 0.05 * 13**2 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(12, 12))
    model = hjb.Model(operator, np.exp(-50 * (x - 0.4) ** 2), nonlinearity=hjb.Polynomial([0, 1, 0, -1]))
    times = {"discount": 1, "step": 0.05, "horizon": 4, "stepping": "semi-implicit"}
    near, far = (
        solve(model, np.sin(np.pi * x), hjb.QuadraticCost(1 / 13, 0.01), bound, **times) for bound in (10, 1000)
    )
    assert far.cost == pytest.approx(near.cost, rel=1e-3) and not far.warnings
    assert far.summary["value_at_initial_state"] == pytest.approx(far.cost, rel=0.04)


def test_the_value_of_a_clipped_riccati_law_is_what_it_pays(solve, tmp_path):
    result = solve(
        hjb.Model([[-0.2]], [1]), [3], hjb.QuadraticCost(1, 0.01), 0.5, hjb.Settings(law="riccati"), stepping="accurate"
    )
    result.controller.save(tmp_path)
    assert hjb.Controller.load(tmp_path).value([3]) == pytest.approx(result.cost, rel=0.03) and not result.warnings


@pytest.mark.parametrize("settings", [None, hjb.Settings(nodes=200), hjb.Settings(scheme="paper")])
def test_a_cost_of_nothing_is_not_poor(solve, settings):
    assert not solve(hjb.Model([[-1]], [1]), [1], hjb.QuadraticCost(0), settings=settings).warnings


def test_a_target_that_needs_steady_control(solve):
    model = hjb.Model([[-1]], [1])
    assert "control_target = [1]" in said(solve(model, [0], hjb.QuadraticCost(target=1), 5))
    for settings in (None, hjb.Settings(nodes=300), hjb.Settings(scheme="paper", spacing=0.005)):
        held = solve(model, [0], hjb.QuadraticCost(target=1, control_target=1), 2, settings)
        assert held.trajectory.states[-1] == pytest.approx([1], abs=0.02) and not held.warnings


def test_the_headline_names_what_was_not_checked_and_where_it_holds(solve):
    assert solve(CUBIC, [0.5], step=0.02, horizon=3).summary["headline"].startswith("No warnings")
    unchecked = solve(CUBIC, [0.5], settings=hjb.Settings(baselines=False), stepping="semi-implicit").summary[
        "headline"
    ]
    assert (
        "No warnings" not in unchecked
        and "Not checked: the gap to an optimum; the error of the time steps" in unchecked
    )
    near_the_edge = solve(CUBIC, [1.2], step=0.02, horizon=4, stepping="semi-implicit").summary["headline"]
    assert near_the_edge.startswith("It succeeds from the initial state, but not from all others")
