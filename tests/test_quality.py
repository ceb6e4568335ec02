"""Controllers and baselines against the reference values."""

import json

import numpy as np
import pytest
import scipy.linalg
from references import COSTS, gap

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.synthesis.schemes import largest_equation
from hjbpod_mpi.tasks.setup import make_task


def paper(name, modes, spacing, comm, **settings):
    return hjb.solve(
        hjb.load_case(name), hjb.Settings(scheme="paper", modes=modes, spacing=spacing, **settings), comm=comm
    )


def assert_baselines(summary, name):
    found = [summary["baselines"][key] for key in ("uncontrolled", "lqr", "optimum")]
    assert found == pytest.approx(COSTS[name], rel=1e-5)
    assert summary["baselines"]["optimum_converged"]


@pytest.mark.parametrize(
    ("name", "spacing", "shape"),
    [
        ("advection-diffusion", 0.1, (131, 60, 27, 11)),
        ("advection-diffusion", 0.05, (261, 118, 52, 20)),
        ("semilinear", 0.1, (119, 5, 2, 2)),
        ("semilinear", 0.05, (236, 8, 3, 2)),
    ],
)
def test_the_papers_grids(comm, name, spacing, shape):
    equation = largest_equation(
        make_task(hjb.load_case(name), hjb.Settings(scheme="paper", modes=4, spacing=spacing), comm, Progress())
    )
    assert equation.grid.shape == shape
    assert (equation.scheme.step, equation.scheme.discount_factor) == pytest.approx((spacing / 10, 1 - spacing / 10))


@pytest.mark.parametrize("spacing", [0.1, 0.05])
@pytest.mark.parametrize("modes", [2, 3, 4])
def test_paper_scheme_on_semilinear(comm, modes, spacing):
    assert 0 < gap(paper("semilinear", modes, spacing, comm, baselines=False).cost, "semilinear") <= 5e-4


def test_paper_scheme_on_advection_diffusion(comm):
    assert 0 < gap(paper("advection-diffusion", 3, 0.1, comm, baselines=False).cost, "advection-diffusion") <= 0.03


@pytest.mark.parametrize("name", ["semilinear", "advection-diffusion", "semilinear-noise"])
def test_default_settings(comm, name):
    result = hjb.solve(hjb.load_case(name), comm=comm)
    assert gap(result.summary["noise_free_cost"], name) <= 3e-4
    assert result.warnings == [] and result.summary["law"] == "grid"
    assert_baselines(result.summary, name)


@pytest.mark.parametrize("scheme", ["default", "paper"])
def test_noise_is_rejected_for_every_seed(comm, scheme):
    problem = hjb.load_case("semilinear-noise")
    controller = hjb.solve(problem, hjb.Settings(scheme=scheme, baselines=False), comm=comm).controller
    ends = [
        hjb.simulate(problem, controller, comm=comm, noise=n, seed=s).states[-1] for n in (0.5, 0.9) for s in range(20)
    ]
    assert 0.1 * np.linalg.norm(ends, axis=1).max() < 0.01


def test_minimising_afresh_is_near_optimal_too(comm):
    result = paper("semilinear", 2, 0.05, comm, feedback="minimise", baselines=False)
    assert gap(result.cost, "semilinear") < 0.01
    assert np.isin(result.trajectory.controls, result.problem.controls.values).all()
    assert result.summary["saved_controller_cost"] != result.cost


def test_steel_profile(comm, steel_file):
    problem, settings = hjb.load_problem(steel_file, comm=comm)
    result = hjb.solve(problem.replaced(stepping="semi-implicit"), settings, comm=comm)  # as the reference values
    assert gap(result.cost, "steel") <= 5e-3
    assert result.warnings == []
    assert_baselines(result.summary, "steel")


def test_allen_cahn_from_its_own_start_and_others(hjbpod, tmp_path, comm):
    hjbpod(2, "solve", "allen-cahn", "--out", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert gap(summary["cost"], "allen-cahn") <= 0.01
    assert summary["warnings"] == [] and summary["law"] == "grid"
    assert_baselines(summary, "allen-cahn")
    problem, controller = hjb.load_case("allen-cahn"), hjb.Controller.load(tmp_path / "out")
    x = problem.coordinates[0]
    # Optima from this package's optimiser, which the line above checks against the reference.
    for start, optimum in (
        (1.5 + 0 * x, 4.537578),
        (-2.5 - np.cos(np.pi * x), 5.525743),
        (1.5 - np.sin(np.pi * x / 2), 4.005633),
    ):
        assert hjb.simulate(problem, controller, comm=comm, initial_state=start).cost <= 1.02 * optimum


def test_the_papers_recipe_on_allen_cahn_is_called_poor(comm):
    result = paper("allen-cahn", 3, 1, comm)
    assert "poor" in result.warnings[0] and "does not settle" in result.warnings[0]
    assert "unstable mode" in result.warnings[1]
    assert result.summary["steps_outside_box"] > 0


def lag(controls, cost=None, start=1.0, horizon=12):
    return hjb.Problem(
        hjb.Model([[0.5]], [[1]]),
        cost or hjb.QuadraticCost(),
        controls,
        [start],
        discount=1,
        step=0.02,
        horizon=horizon,
    )


def test_scalar_value_and_feedback_match_riccati(comm):
    """With A - discount / 2 = 0 and unit weights, P = 1."""
    controller = hjb.solve(lag(hjb.ControlBox(-3, 3, 121)), comm=comm).controller
    states = np.array([[-1.0], [0.3], [1.1]])
    assert controller.value(states) == pytest.approx(states[:, 0] ** 2, rel=0.03)
    assert controller(states) == pytest.approx(-states, rel=0.08)


def test_a_target_that_needs_a_steady_control(comm):
    result = hjb.solve(lag(hjb.ControlBox(-3, 3), hjb.QuadraticCost(1, 0.01, target=2), start=0.0), comm=comm)
    assert result.trajectory.states[-1] == pytest.approx([2], abs=0.05)
    assert result.gap < 2e-3 and result.warnings == []


def test_a_finite_control_set_is_never_left(comm):
    result = hjb.solve(lag(hjb.ControlList([-1, 0, 1]), horizon=6), comm=comm)
    assert set(result.trajectory.controls.ravel()) <= {-1, 0, 1}
    assert result.cost < 0.5 * result.summary["baselines"]["uncontrolled"]


def test_functions_give_what_matrices_give(comm):
    case = hjb.load_case("semilinear")
    model = hjb.FunctionModel(case.model.rate, 99)
    cost = hjb.FunctionCost(lambda y, u: 0.01 * (y**2).sum(axis=0) + 0.01 * u[0] ** 2)
    common = {"initial_state": case.initial_state, "discount": 1, "step": 0.1, "horizon": 2, "stepping": "implicit"}
    settings = hjb.Settings(modes=2, nodes=300, baselines=False)
    costs = [
        hjb.solve(hjb.Problem(*parts, case.controls, **common), settings, comm=comm).cost
        for parts in ((model, cost), (case.model, case.cost))
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-5)


def test_units_do_not_matter(comm):
    """The semilinear case in other units of state, time and cost."""
    case, state, time, money = hjb.load_case("semilinear"), 1e5, 1e-4, 1e-12
    term = hjb.Polynomial([0, 1 / time, 0, -1 / time / state**2])
    model = hjb.Model(case.model.operator / time, case.model.input * state / time, nonlinearity=term)
    cost = hjb.QuadraticCost(0.01 * money / state**2 / time, 0.01 * money / time)
    problem = hjb.Problem(
        model,
        cost,
        case.controls,
        state * case.initial_state,
        discount=1 / time,
        step=0.05 * time,
        horizon=3 * time,
        stepping=case.stepping,
    )
    result = hjb.solve(problem, comm=comm)
    assert 0 <= gap(result.cost / money, "semilinear") <= 3e-4
    assert result.warnings == []


def test_a_tiny_discount_converges_and_saves(comm, tmp_path):
    result = hjb.solve(hjb.load_case("semilinear").replaced(discount=1e-6), comm=comm)
    hjb.save_result(result, tmp_path, comm=comm)
    assert json.loads((tmp_path / "summary.json").read_text())["converged"] is True
    assert result.gap < 1e-3


def test_lqr_of_a_large_model_comes_from_the_surrogate(comm):
    problem = hjb.load_case("reaction-2d", mesh=23)
    summary = hjb.solve(problem, hjb.Settings(modes=2), comm=comm).summary
    a = problem.model.jacobians(problem.target, np.zeros(2))[0].toarray() - 0.5 * np.eye(529)
    b, weight = problem.model.input, 1 / 24**2
    hamiltonian = np.block([[a, -100 * b @ b.T], [-weight * np.eye(529), -a.T]])
    upper, lower = np.vsplit(scipy.linalg.schur(hamiltonian, sort="lhp")[1][:, :529], 2)
    gain = 100 * b.T @ lower @ np.linalg.inv(upper)
    expected = hjb.simulate(problem, lambda y: np.clip(-gain @ y, -3, 3), comm=comm).cost
    assert summary["baselines"]["lqr"] == pytest.approx(expected, rel=1e-4)
    assert summary["baselines"]["lqr_unknowns"] < 50 and summary["gap"] < 0.005
