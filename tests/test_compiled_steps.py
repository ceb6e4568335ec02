"""The compiled steps against SciPy's integrators and against differences, with tapes and with calls back."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.tasks.setup import make_task

ROD = 30 * (np.eye(12, k=1) - 2 * np.eye(12) + np.eye(12, k=-1))
MODELS = {
    "mild": hjb.FunctionModel(lambda y, u: [y[1], 2 * (1 - y[0] ** 2) * y[1] - np.sin(y[0]) + u[0]], 2),
    "stiff": hjb.FunctionModel(lambda y, u: [y[1], -1e5 * (y[1] + y[0] ** 3) + u[0]], 2, mass=[2, 1]),
    "stiff far out": hjb.FunctionModel(lambda y, u: [y[1], -3e3 * y[0] ** 2 * y[1] - y[0] + u[0]], 2),
    "dense": hjb.Model(ROD, np.ones(12), mass=np.linspace(1, 2, 12), nonlinearity=hjb.Pointwise(lambda v: v - v**3)),
}


def plants(name, stepping):
    model = MODELS[name]
    cost = hjb.QuadraticCost(np.arange(1, model.size + 1), 0.3, target=0.1)
    options = {"discount": 0.7, "step": 0.1, "horizon": 1, "stepping": stepping}
    problem = hjb.Problem(model, cost, hjb.ControlBox(-1, 1), np.ones(model.size), **options)
    task = make_task(problem, hjb.Settings(), MPI.COMM_SELF, Progress())
    assert not task.plant.stepper.native(0.1).calls_back
    return task.plant, task.as_written


@pytest.mark.parametrize("name", MODELS)
def test_accurate_steps_follow_the_equation_whatever_runs_beside_them(name):
    (plant, as_written), random = plants(name, "accurate"), np.random.default_rng(0)
    problem, size = as_written.problem, MODELS[name].size
    states, controls = random.uniform(-2, 2, (size, 70)), random.uniform(-1, 1, (1, 70))
    unmass = 1 if problem.model.mass is None else 1 / problem.model.mass.diagonal()

    def rate(t, z, u):
        return np.append(unmass * problem.model.rate(z[:-1], u), np.exp(-0.7 * t) * problem.cost.evaluate(z[:-1], u))

    found = np.vstack(plant.stepper.advance(states, controls, 0.1))
    assert np.vstack(as_written.stepper.advance(states, controls, 0.1)) == pytest.approx(found, rel=1e-7, abs=1e-9)
    for k in (0, 33, 69):
        exact = solve_ivp(rate, (0, 0.1), np.append(states[:, k], 0), "Radau", args=(controls[:, k],), rtol=1e-8)
        assert found[:, k] == pytest.approx(exact.y[:, -1], rel=2e-4, abs=2e-5)
        assert np.append(*plant.stepper.advance(states[:, k], controls[:, k], 0.1)) == pytest.approx(found[:, k], 1e-12)


@pytest.mark.parametrize("stepping", ["implicit", "accurate"])
@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_differences(name, stepping):
    random, size = np.random.default_rng(1), MODELS[name].size
    point, perturbation = random.uniform(-1, 1, (2, size + 1, 1))
    for plant in plants(name, stepping):
        stepper, costate = plant.stepper, random.standard_normal(size)
        ahead, here, behind = (
            np.vstack(stepper.advance(*np.split(point + s * perturbation, [size]), 0.1)) for s in (1e-3, 0, -1e-3)
        )
        (jacobian,), (gradient,) = stepper.linearise(point[:size], point[size:], here[:size], 0.1)
        assert np.vstack([jacobian, gradient]) @ perturbation == pytest.approx(
            (ahead - behind) / 2e-3, rel=3e-3, abs=1e-3
        )
        adjoint = stepper.adjoint(costate, 2.0, point[:size, 0], point[size:, 0], here[:size, 0], 0.1)
        assert np.concatenate(adjoint) == pytest.approx(costate @ jacobian + 2 * gradient)


def test_an_error_in_the_function_crosses_the_kernel(comm):
    def fragile(y, u):
        return 1 + u if y[0] < 0.35 else {}["far"]

    problem = hjb.Problem(
        hjb.FunctionModel(fragile, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [0], discount=1, step=0.1, horizon=1
    )
    with pytest.raises(KeyError, match="far"):
        hjb.simulate(problem, comm=comm)
