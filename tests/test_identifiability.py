"""Recorded runs from which a plant can, and cannot, be told."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import hjbpod_mpi as hjb

RICCATI = hjb.Settings(law="riccati", certificate_starts=0)


def logged(step, law, starts, steps, noise=0.0, seed=0):
    """`law` gets the step's number and the noisy reading, which is what is logged."""
    random, runs = np.random.default_rng(seed), []
    for state in starts:
        readings, controls = [], []
        for index in range(steps):
            readings.append(state + noise * random.standard_normal(len(state)))
            controls.append(np.atleast_1d(law(index, readings[-1], random)))
            state = step(state, controls)
        runs.append((np.array(readings), np.array(controls)))
    return runs


def solved(comm, runs, cost, controls, start, settings=RICCATI, **options):
    options = {"discount": 0.5, "step": 0.1, "horizon": 6} | options
    return hjb.solve(hjb.Problem(hjb.DataModel(runs), cost, controls, start, **options), settings, comm=comm)


def test_the_control_stays_in_the_recorded_range(comm):
    runs = logged(lambda y, u: y + 0.1 * (u[-1] - y), lambda k, y, r: r.uniform(40, 60), np.c_[45:56], 60)
    cost = hjb.QuadraticCost(1, 1e-4, target=[50])
    controller = solved(comm, runs, cost, hjb.ControlBox(0, 100), [55]).controller
    assert controller([55]) == pytest.approx(40, abs=0.1) and controller([35]) == pytest.approx(60, abs=0.1)


def test_a_control_that_is_a_polynomial_of_the_state_is_refused(comm):
    random = np.random.default_rng(0)
    turn = 0.9 * np.linalg.qr(random.standard_normal((4, 4)))[0]

    def term(y):
        return y[0] * y[1] * y[2] + y[3] ** 3 - y[1] ** 2 + y[0] * y[3]

    starts = random.uniform(-1, 1, (60, 4))
    runs = logged(lambda y, u: turn @ y + 0.1 * (u[-1] + term(y)), lambda k, y, r: -term(y) / 2, starts, 20)
    with pytest.raises(hjb.InputError, match="function of the state"):
        solved(comm, runs, hjb.QuadraticCost(), hjb.ControlBox(-2, 2), starts[0])


@pytest.mark.parametrize(("delay", "hold", "noise"), [(2, 50, 0), (1, 1, 0.02), (7, 5, 0.005)])
def test_a_delay_is_named(comm, delay, hold, noise):
    levels = np.random.default_rng(0).uniform(-1, 1, 2000)

    def step(y, u):
        return 0.97 * y + 0.1 * (u[-1 - delay] if len(u) > delay else 0)

    runs = logged(step, lambda k, y, r: levels[k // hold], np.zeros((1, 1)), 2000, noise)
    with pytest.raises(hjb.InputError, match=f"delay of {delay} step"):
        solved(comm, runs, hjb.QuadraticCost(1, 1e-3), hjb.ControlBox(-1, 1), [1])
    if delay == 1:
        ((states, controls),) = runs
        with pytest.raises(hjb.InputError, match="logged one step after"):
            solved(comm, [(states[2:], controls[:-2])], hjb.QuadraticCost(1, 1e-3), hjb.ControlBox(-1, 1), [1])
        with_the_last_input = [(np.hstack([states[1:], controls[:-1]]), controls[1:])]
        assert solved(comm, with_the_last_input, hjb.QuadraticCost([1, 0], 0.1), hjb.ControlBox(-1, 1), [1, 0]).cost < 1


@pytest.mark.parametrize("seed", range(3))
def test_an_unstable_plant_is_learnt_from_noisy_runs_under_feedback(comm, seed):
    a, b = np.array([[1, 0.1], [0.1, 0.98]]), np.array([[0], [0.1]])
    starts = np.random.default_rng(seed).uniform(-0.3, 0.3, (10, 2))
    runs = logged(
        lambda y, u: a @ y + b @ u[-1], lambda k, y, r: r.uniform(-0.6, 0.6) - y @ [3, 2], starts, 200, 0.01, seed
    )
    controller = solved(comm, runs, hjb.QuadraticCost(), hjb.ControlBox(-2, 2), [0.3, 0], None, horizon=20).controller
    plant = hjb.StepModel(lambda y, u: a @ y + b @ u, 2)
    true = hjb.Problem(plant, hjb.QuadraticCost(), hjb.ControlBox(-2, 2), [0.3, 0], discount=0.5, step=0.1, horizon=20)
    least = 0.09 * solve_discrete_are(np.exp(-0.025) * a, np.exp(-0.025) * b, 0.1 * np.eye(2), 0.1)[0, 0]
    assert hjb.simulate(true, controller, comm=comm).cost == pytest.approx(least, rel=0.03)
