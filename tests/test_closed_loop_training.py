"""Gradients through closed loops, and the steps of large dense models."""

import pickle

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation import attempts
from hjbpod_mpi.optimisation.riccati import sampled_law
from hjbpod_mpi.optimisation.trajectories import optimise
from hjbpod_mpi.plants.fixed_substeps import FixedSubsteps
from hjbpod_mpi.problem.nonlinearity import Polynomial
from hjbpod_mpi.reduction.surrogate import Surrogate
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import open_loop
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.synthesis.fitted.assembly import Correction, Fading, quick_law
from hjbpod_mpi.synthesis.fitted.network import new_network
from hjbpod_mpi.synthesis.fitted.policy_gradient import ClosedLoops
from hjbpod_mpi.synthesis.fitted.shaking import shaken
from hjbpod_mpi.synthesis.riccati import riccati_law
from hjbpod_mpi.tasks.setup import make_task
from hjbpod_mpi.transforms.extension.extended import extended_plant

COMM = MPI.COMM_SELF


def dense_problem(size, stepping, bilinear=False, horizon=1):
    random = np.random.default_rng(size)
    operator, inner, coupling = random.standard_normal((3, size, size)) / np.sqrt(size)
    model = hjb.Model(
        operator - np.diag(np.linspace(1, 9, size)), random.standard_normal((size, 2)),
        nonlinearity=hjb.Polynomial([0, 0.3, 0.2, -1], inner=inner, outer=inner.T),
        bilinear=[coupling, None] if bilinear else None,
    )  # fmt: skip
    return hjb.Problem(
        model, hjb.QuadraticCost(1, 0.3, target=0.1), hjb.ControlBox([-0.6] * 2, [0.6] * 2), np.cos(np.arange(size)),
        discount=0.4, step=0.1, horizon=horizon, stepping=stepping,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("size", "stepping", "bilinear", "tolerance"),
    [
        (3, "accurate", True, 1e-3),
        (9, "accurate", False, 2e-2),
        (9, "semi-implicit", False, 1e-6),
        (60, "semi-implicit", True, 1e-6),
        (4, "implicit", False, 1e-4),
        (9, "fixed", True, 1e-6),
        (9, "single", False, 1e-4),
    ],
)
def test_adjoints_of_columns_are_the_slopes_of_their_steps(size, stepping, bilinear, tolerance):
    is_fixed, random = stepping in ("fixed", "single"), np.random.default_rng(0)
    problem = dense_problem(size, "accurate" if is_fixed else stepping, bilinear)
    (states, costates, moves), (controls, changes) = random.normal(size=(3, size, 5)), random.normal(size=(2, 2, 5))
    stepper, weights = FixedSubsteps(problem, states) if is_fixed else Plant(problem).stepper, np.arange(5.0)
    ends = stepper.advance(states, controls, 0.1)[0]
    by_state, by_control = (stepper.rough() if stepping == "single" else stepper).adjoints(
        costates, weights, states, controls, ends, 0.1
    )
    perturbed = (stepper.advance(states + h * moves, controls + h * changes, 0.1) for h in (1e-5, -1e-5))
    ahead, behind = (np.sum(costates * ends, axis=0) + weights * costs for ends, costs in perturbed)
    slopes = np.sum(by_state * moves, axis=0) + np.sum(by_control * changes, axis=0)
    assert np.linalg.norm(slopes - (ahead - behind) / 2e-5) < tolerance * np.linalg.norm(slopes)


@pytest.mark.parametrize("size, count, is_dense", [(3, 1, False), (13, 5, True), (40, 30, False)])
def test_compiled_fixed_substeps_are_those_of_numpy_and_follow_scipy(size, count, is_dense):
    random = np.random.default_rng(size)
    problem = dense_problem(size, "accurate")
    if is_dense:
        root = random.standard_normal((size, size))
        cost = hjb.QuadraticCost(root @ root.T, 0.3, target=0.1, control_target=[0.2, -0.1])
        problem = problem.replaced(cost=cost.fitted_to(problem.model))
    states, controls = 2 * random.normal(size=(size, count)), random.uniform(-0.6, 0.6, (2, count))
    compiled = FixedSubsteps(problem, states)
    in_numpy = pickle.loads(pickle.dumps(compiled))  # it leaves the machine code behind
    assert compiled.native(0.1) is not None and in_numpy.native(0.1) is None
    ends, costs = compiled.advance(states, controls, 0.1)
    for found, expected in zip((ends, costs), in_numpy.advance(states, controls, 0.1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)

    def rate(time, y):
        paid = np.exp(-0.4 * time) * problem.cost.evaluate(y[:-1], controls[:, -1])
        return np.append(problem.model.rate(y[:-1], controls[:, -1]), paid)

    exact = solve_ivp(rate, (0, 0.1), np.append(states[:, -1], 0), rtol=1e-10, atol=1e-12).y[:, -1]
    assert np.linalg.norm(ends[:, -1] - exact[:-1]) < 2e-3 * np.linalg.norm(exact[:-1])
    assert costs[-1] == pytest.approx(exact[-1], rel=5e-3)


def test_shaken_runs_leave_the_optima_and_their_models_give_the_riccati_law():
    random = np.random.default_rng(2)
    model = hjb.Model(random.standard_normal((4, 4)) / 2, random.standard_normal((4, 2)))
    box = hjb.ControlBox([-99] * 2, [99] * 2)
    plant = Plant(hjb.Problem(model, hjb.QuadraticCost(1, 0.3), box, np.ones(4), discount=0.1, step=0.1, horizon=5))
    local = sampled_law(plant)
    loops = roll_out(plant, local.clipped(box), 1 + 0.02 * random.standard_normal((20, 4)), local.value)
    optima = optimise(plant, loops, 1e-9, 3, terminal=local.value, with_models=True)
    found, origins = shaken(plant, optima, local.value, random)
    runs = found.runs
    assert len(origins) > 5 and np.all(runs.costs < 1.05 * optima.runs.costs[origins])
    best = local.offset - runs.states[:-1] @ local.gain.T
    assert np.abs(runs.controls - best).max() > 0.1
    changes = np.linalg.solve(found.models[..., 4:6], -found.models[..., 6:])[..., 0]
    np.testing.assert_allclose(runs.controls + changes, best, atol=1e-6)
    assert not len(shaken(plant, optima[:0], local.value, random)[1])
    assert len(shaken(plant, optima[:1], local.value, random)[1]) <= 1


@pytest.mark.parametrize("fading", [Fading(), Fading(1.5, np.array([0.1, -0.2]))])
def test_slopes_through_a_closed_loop_are_those_of_its_cost(fading):
    problem, random = dense_problem(9, "semi-implicit"), np.random.default_rng(1)
    plant, starts = Plant(problem), random.normal(size=(3, 9))
    local, network = sampled_law(plant), new_network((9, 12, 2), random)
    network[-1][:] = 0.3 * random.normal(size=network[-1].shape)
    basis = hjb.Basis(np.eye(9), np.eye(9), problem.target, np.ones(9), 9 * starts.T)
    loops = ClosedLoops(plant, local, riccati_law(local, problem, None, starts), local.value)
    law = quick_law(loops.riccati, Correction(basis, np.ones(2), network, fading=fading))
    runs = roll_out(plant, law.clipped, starts, local.value)
    assert 0 < np.mean(np.abs(runs.controls) == 0.6) < 1
    ahead, behind = (
        roll_out(plant, lambda k, y, h=h: law.clipped(k, y) + [0, h * (k == 2)], starts, local.value).costs
        for h in (1e-3, -1e-3)
    )
    slopes = loops.slopes(law, runs, np.full(3, 1e9))[2, :, 1]
    assert np.exp(-0.4 * 0.2) * slopes == pytest.approx((ahead - behind) / 2e-3, rel=5e-3, abs=1e-4)


def test_a_large_dense_models_steps_follow_the_differential_equation():
    problem, control = dense_problem(130, "accurate"), np.array([0.5, -0.2])

    def rate(time, y):
        running = np.exp(-0.4 * time) * problem.cost.evaluate(y[:-1], control)
        return np.append(problem.model.rate(y[:-1], control), running)

    end = solve_ivp(rate, (0, 1), np.append(problem.initial_state, 0), rtol=1e-10, atol=1e-12).y[:, -1]
    run = hjb.simulate(problem, control, comm=COMM)
    assert run.cost == pytest.approx(end[-1], rel=1e-4) and run.states[-1] == pytest.approx(end[:-1], abs=1e-4)


def test_a_large_model_whose_surrogates_all_blow_up_still_gets_a_law(monkeypatch):
    reduced_model = attempts.reduced_model

    def explosive(*arguments):
        sound = reduced_model(*arguments)
        sound.problem.model.terms.append(Polynomial([0, 0, 0, 1e6]))
        return Surrogate(sound.problem, sound.basis)

    monkeypatch.setattr(attempts, "reduced_model", explosive)
    monkeypatch.setattr(attempts, "SIZES", (8,))
    result = hjb.solve(hjb.load_case("reaction-2d", mesh=24), hjb.Settings(law="riccati"), comm=COMM)
    assert result.cost < result.summary["baselines"]["uncontrolled"]
    assert any("surrogate" in note and "differs" in note for note in result.summary["notes"])


def test_pull_backs_in_chunks_are_the_slopes_of_a_constrained_run(monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.plants.stepping.ENTRIES_A_CHUNK", 200)  # three steps at a time
    task = make_task(hjb.load_case("crane"), hjb.Settings(), COMM, Progress(False), is_a_solve=True)
    plant = Plant(extended_plant(task).with_penalty(50.0).problem).shortened(7)
    random = np.random.default_rng(2)
    starts = plant.problem.initial_state + random.normal(0, 0.2, (3, 5))
    controls, changes = random.uniform(-0.2, 0.2, (2, 7, 3, 1))
    runs = roll_out(plant, open_loop(controls), starts)
    costates, slopes = np.zeros((5, 3)), []
    for pull_back in plant.stepper.pull_backs(runs.states, runs.controls, 0.1):
        costates, slope = pull_back(costates)
        slopes.insert(0, slope.T)
    ahead, behind = (roll_out(plant, open_loop(controls + h * changes), starts).costs for h in (1e-6, -1e-6))
    assert np.sum(slopes * changes, axis=(0, 2)) == pytest.approx((ahead - behind) / 2e-6, rel=1e-3)
