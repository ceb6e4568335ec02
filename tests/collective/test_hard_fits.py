"""Fits where the Riccati law misleads, and where the optimal runs lie in several basins."""

from unittest import mock

import numpy as np
import pytest
from conftest import quick_fits
from scipy.integrate import quad
from test_c_export import self_test

import hjbpod_mpi as hjb
from hjbpod_mpi.synthesis.fitted import explorer, rounds
from hjbpod_mpi.synthesis.fitted.state import FitState

FITTED, WEIGHT, REST = hjb.Settings(law="fitted", baselines=False), 0.1, 7.0


def drift(y):
    """It grows near 0 and decays far off, where the Riccati law's control is forty times the best."""
    return y * (1 - 100 * y**2) / (1 + 100 * y**2)


def least_cost(start):
    """In one unknown, the HJB equation is a quadratic one for the value's slope."""
    return quad(lambda y: 2 * (drift(y) + np.sqrt(drift(y) ** 2 + WEIGHT * y**2)), 0, abs(start))[0]


def growing_only_near_the_target():
    return hjb.Problem(
        hjb.FunctionModel(lambda y, u: drift(y) + u - REST, size=1, inputs=1),
        hjb.QuadraticCost(WEIGHT, 1, control_target=REST), hjb.ControlBox([-20], [20]), [2.0], discount=0, step=0.05,
        horizon=8, stepping="accurate", other_starts=lambda random: random.uniform(-3, 3, 1),
    )  # fmt: skip


def test_an_overbearing_riccati_law_fades_but_rules_at_the_target(comm, tmp_path):
    problem, states, finished = growing_only_near_the_target(), [], rounds.Fitter._polished
    with quick_fits(), mock.patch.object(rounds.Fitter, "_polished", lambda f, s: states.append(s) or finished(f, s)):
        controller = hjb.solve(problem, FITTED, comm=comm).controller
    for start in (-2.5, 0.7):
        assert hjb.simulate(problem, controller, comm=comm, initial_state=[start]).cost == pytest.approx(
            least_cost(start), rel=0.01
        )
    riccati = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).controller
    assert controller([1e-6]) - REST == pytest.approx(riccati([1e-6]) - REST, rel=1e-3)
    controller.save(folder := tmp_path / str(comm.rank))
    assert hjb.Controller.load(folder)([1.0]) == controller([1.0])
    resumed = FitState.from_arrays(states[0].arrays()).fading
    assert resumed.radius == states[0].fading.radius and resumed.control == REST


def test_a_poor_law_tries_restarts_and_is_the_same_on_all_ranks(comm):
    tried = mock.patch.object(explorer, "cheapest_restarts", wraps=explorer.cheapest_restarts)
    with quick_fits(steps=150, restart_above=0), tried as restarts:
        result = hjb.solve(growing_only_near_the_target(), FITTED, comm=comm)
    assert restarts.called and result.cost == pytest.approx(least_cost(2.0), rel=0.05)
    assert len(set(comm.allgather(result.controller([1.0])[0]))) == 1


def test_the_law_takes_a_side_between_two_equilibria(comm, tmp_path):
    """A needle that is as content pointing left as right. By symmetry the optimal speed jumps upright, from -2 to 2."""

    def turning(y, u):
        return u[0] * np.array([-y[1], y[0]]) + (1 - y[0] ** 2 - y[1] ** 2) * y

    def tilted(angles):
        return np.array([-np.sin(angles), np.cos(angles)]).T

    problem = hjb.Problem(
        hjb.FunctionModel(turning, 2), hjb.QuadraticCost([0, 4], 1, target=[1, 0]), hjb.ControlBox(-3, 3), tilted(-1),
        discount=0, step=0.05, horizon=3, other_starts=lambda random: tilted(random.uniform(-1.5, 1.5)),
    )  # fmt: skip
    with quick_fits(done_below=0):
        controller = hjb.solve(problem, hjb.Settings(law="fitted", certificate_starts=0), comm=comm).controller
    controls = controller(tilted(np.linspace(-0.2, 0.2, 401)))[:, 0]
    assert np.abs(controls).min() > 1.5 and controls[170] < 0 < controls[230]
    controller.save(tmp_path / "saved")
    self_test(hjb.Controller.load(tmp_path / "saved"), tmp_path, ["double"])
