"""The modes of a fit, its batches, and its search for cheaper basins."""

import numpy as np
import pytest

import hjbpod_mpi as hjb
from hjbpod_mpi.problem.quadratic import Quadratic
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.synthesis.fitted.assembly import Correction
from hjbpod_mpi.synthesis.fitted.batches import PolicyBatches
from hjbpod_mpi.synthesis.fitted.examples import Examples, fitting_basis
from hjbpod_mpi.synthesis.fitted.explorer import late_losses
from hjbpod_mpi.synthesis.fitted.free_runs import states_like
from hjbpod_mpi.synthesis.fitted.network import new_network
from hjbpod_mpi.synthesis.fitted.restarts import cheapest_restarts


def integrators(size, cost):
    return hjb.Problem(
        hjb.Model(np.zeros((size, size)), np.eye(size, 1)), cost, hjb.ControlBox([-9], [9]), np.ones(size),
        discount=0.1, step=0.1, horizon=3, stepping="semi-implicit",
    )  # fmt: skip


def test_a_mode_that_the_riccati_value_overrates_does_not_crowd_out_the_others(comm):
    states, form = np.random.default_rng(0).standard_normal((4000, 10)), np.diag([1e8, *[1.0] * 9])
    problem = integrators(10, hjb.QuadraticCost(1, 1))
    basis = fitting_basis(states, form, problem, comm, mean_cost=10.0)
    sizes = basis.project(states.T).std(axis=1)
    assert len(sizes) == 10 and sizes.max() == pytest.approx(1, abs=0.01)
    assert basis.lift(basis.project(states.T)) == pytest.approx(states.T, abs=1e-6)


def test_detours_cross_a_misplaced_border_between_two_wells():
    plant = Plant(integrators(1, hjb.FunctionCost(lambda y, u: (y[0] ** 2 - 1) ** 2 + u[0] ** 2)))
    starts = np.linspace(-1.5, 1.5, 61)[:, None]

    def law(_, states):
        return 1.5 * (np.where(states > -0.6, 1, -1) - states)

    restarts = cheapest_restarts(plant, law, starts, 60, np.random.default_rng(0))
    direct, shorter = (roll_out(plant, one, starts).costs for one in (law, restarts.taken_by(law)))
    mirrored, misled = roll_out(plant, law, -starts).costs, (starts[:, 0] > -0.59) & (starts[:, 0] < -0.29)
    assert np.all(shorter <= direct) and shorter == pytest.approx((1 - restarts.savings) * direct)
    assert np.all(shorter[misled] < 1.3 * mirrored[misled]) and np.all(direct[misled] > 2 * mirrored[misled])


def test_drawing_examples_by_importance_keeps_the_mean_gradient_and_cuts_its_noise():
    random, count = np.random.default_rng(0), 2000
    slopes = random.standard_normal((count, 1)) + 300 * (np.arange(count) < 20)[:, None]
    zeros = np.zeros((count, 1))
    arrays = random.standard_normal((count, 1)), zeros, zeros, slopes, zeros[:, None], 1 + zeros[:, None]
    examples = Examples(*(array.astype(np.float32) for array in arrays))
    network = new_network((1, 4, 1), random)  # its outputs are zero, so each slope is the example's own
    batches = PolicyBatches(examples, np.zeros((1, 1)), Correction(None, np.ones(1), network), hjb.ControlBox(-9, 9), 0)
    means = []
    for _ in range(400):
        points, slope_of = batches(network, random, 100)
        means.append(slope_of(np.zeros((len(points), 1), np.float32))[:100].mean())
    assert np.mean(means) == pytest.approx(slopes.mean(), rel=0.03)
    assert np.std(means) < 0.25 * slopes.std() / np.sqrt(100)


@pytest.mark.parametrize(("damping", "spread", "is_free"), [(0, 0, True), (0, 0.5, False), (3, 0, False)])
def test_free_runs_give_starts_only_where_the_given_ones_lie_on_their_attractor(damping, spread, is_free):
    def rate(y, u):  # its limit cycle is the unit circle, unless it is damped
        growth = 1 - damping - y[0] ** 2 - y[1] ** 2
        return [growth * y[0] - y[1], growth * y[1] + y[0] + u[0]]

    random = np.random.default_rng(0)
    points = (1 + spread * random.uniform(-1, 1, 200)) * np.exp(2j * np.pi * random.random(200))
    starts = np.column_stack([points.real, points.imag])
    model = hjb.FunctionModel(rate, 2)
    problem = hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), starts[0], discount=0.1, step=0.1, horizon=5
    )
    states = states_like(Plant(problem), starts)
    assert (len(states) > 10 * len(starts)) == is_free
    assert np.linalg.norm(states, axis=1) == pytest.approx(np.ones(len(states)), abs=1e-3)


def test_a_loop_that_fails_only_after_the_cut_is_charged_for_it():
    model, cost = hjb.StepModel(lambda y, u: u, 1), hjb.QuadraticCost(1, 1e-12)
    plant = Plant(hjb.Problem(model, cost, hjb.ControlBox(-99, 99), [1.0], discount=0, step=1, horizon=2))
    halving = Quadratic(np.array([[4 / 3]]), np.zeros(1), np.zeros(1))  # the value of a state that halves in each step

    def law(_, states):
        return np.where((states < 0) & (states > -0.3), -3, states / 2)

    runs = roll_out(plant, law, np.array([[1.0], [-1.0]]), halving)
    assert runs.costs == pytest.approx([4 / 3, 4 / 3])
    assert late_losses(plant, law, runs, halving) == pytest.approx(
        [0, (0.25**2 + 3**2 + 4 / 3 * 1.5**2) - 4 / 3 * 0.25**2]
    )
