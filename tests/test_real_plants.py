"""Other people's kinds of plant, priced on the differential equation by separate code."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sparse
from references import ExactPlant

import hjbpod_mpi as hjb
from hjbpod_mpi.linalg.doubling import continuous_riccati, discrete_riccati
from hjbpod_mpi.reduction import stable
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.synthesis.models import train_on_all_starts
from hjbpod_mpi.tasks.setup import make_task

SYSTEMS = "ac1 ac3 ac5 ac6 ac7 ac8 bdt1 cbm cdp cm1 cm2 cm3 dis1 dlr he1 he2 he3 he5 iss je1 lah pas".split()  # noqa: SIM905


def linear(a, b, c, bound=np.inf, start=None, **options):
    options = {"discount": 0.1, "step": 0.1, "horizon": 30, "stepping": "accurate"} | options
    model = hjb.Model(a, b)
    bounds = hjb.ControlBox([-bound] * model.inputs, [bound] * model.inputs)
    return hjb.Problem(
        model, hjb.QuadraticCost(output=c), bounds, np.ones(model.size) if start is None else start, **options
    )


def system(folder, name):
    data = scipy.io.loadmat(folder / "compleib" / f"{name}.mat")
    a, b, c = (data[key].astype(float) for key in ("A", "B", "C_cost"))
    return (a, b, c), ExactPlant(a, b, c.T @ c, np.eye(b.shape[1]), 0.1, 0.1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_fields_linear_systems_get_the_optimal_law(comm, field_data, name):
    matrices, plant = system(field_data, name)
    optimum = json.loads((field_data / "compleib/optimal_costs.json").read_text())[name]
    result = hjb.solve(linear(*matrices, 1e7), comm=comm)
    controller, ones = result.controller, np.ones(plant.size)
    assert controller.value(ones) == pytest.approx(optimum, rel=1e-6)
    assert plant.run(controller, ones, 2500)[0] == pytest.approx(optimum, rel=1e-5)
    assert plant.run(controller, ones, 300)[0] == pytest.approx(result.cost, rel=1e-6)
    assert result.warnings == [] and result.summary["nodes"] is None
    assert "no grid was needed" in result.summary["law_reason"]


@pytest.mark.parametrize("name", ["cdp", "dlr", "je1"])
def test_steps_are_accurate_unless_euler_steps_are_stated(comm, field_data, name):
    matrices, plant = system(field_data, name)
    optimum = json.loads((field_data / "compleib/optimal_costs.json").read_text())[name]
    result = hjb.solve(linear(*matrices, stepping=None), comm=comm)
    assert plant.run(result.controller, np.ones(plant.size), 2500)[0] == pytest.approx(optimum, rel=1e-5)
    assert result.problem.stepping == result.summary["stepping"] == "accurate" and result.warnings == []
    stated = hjb.solve(linear(*matrices, stepping="semi-implicit"), comm=comm)
    assert stated.problem.stepping == "semi-implicit" and "half the step" in stated.warnings[-1]


def test_simulate_takes_the_steps_that_the_solve_chose(hjbpod, tmp_path):
    (tmp_path / "p.toml").write_text(
        "[model]\noperator = [[0, 1], [-400, -0.1]]\ninput = [0, 1]\ninitial_state = [1, 0]\n"
        "[cost]\ncontrol_weight = 1\n"
        "discount = 0\n[controls]\nlower = -inf\nupper = inf\n[time]\nstep = 0.1\nhorizon = 20\n"
    )
    assert "no grid was needed" in hjbpod(2, "solve", "p.toml", "--out", "out").stdout
    hjbpod(0, "simulate", "out")
    solved, again = (
        json.loads((tmp_path / folder / "summary.json").read_text()) for folder in ("out", "out/simulation")
    )
    assert (
        solved["stepping"] == "accurate" and again["cost"] == pytest.approx(solved["cost"]) and again["warnings"] == []
    )


def test_rea_is_told_of_its_unreachable_mode(comm, field_data):
    problem = linear(*system(field_data, "rea")[0], 100, horizon=8)
    (warning,) = hjb.solve(problem, hjb.Settings(modes=2, nodes=200), comm=comm).warnings
    assert "0.607) cannot be reached" in warning


@pytest.mark.parametrize(("rates", "b"), [([1, -1], [0, 1]), ([0.4, 0.4], [1, 1]), ([0.02, -1], [0, 1])])
def test_an_unreachable_mode_is_named_in_any_coordinates(comm, rates, b):
    turn = np.array([[0.6, 0.8], [-1.6, 1.2]])
    result = hjb.solve(linear(turn @ np.diag(rates) @ np.linalg.inv(turn), turn @ b, np.eye(2), horizon=8), comm=comm)
    assert f"(growth rate {rates[0]}) cannot be reached" in result.warnings[0]


def test_a_growing_mode_that_the_cost_ignores_is_noted(comm):
    result = hjb.solve(linear(np.diag([1.0, -1]), [1, 1], [0, 1], discount=0.5, horizon=8), comm=comm)
    alone = ExactPlant(-np.eye(1), np.eye(1), 1, 1, 0.5, 0.1).riccati()[0]
    assert result.cost == pytest.approx(alone[0, 0], rel=1e-6)
    assert "diverges" in result.warnings[0] and "lets a mode grow" in result.summary["notes"][0]


@pytest.mark.parametrize("seed", range(5))
def test_doubling_agrees_with_scipy(seed):
    random = np.random.default_rng(seed)
    a, b, root = random.standard_normal((6, 6)), random.standard_normal((6, 2)), random.standard_normal((8, 8))
    w = root @ root.T
    q, s, r = w[:6, :6], w[:6, 6:], w[6:, 6:]
    assert discrete_riccati(a, b, w)[0] == pytest.approx(scipy.linalg.solve_discrete_are(a, b, q, r, s=s), rel=1e-7)
    assert continuous_riccati(a, b, q, r, 3.3) == pytest.approx(scipy.linalg.solve_continuous_are(a, b, q, r), rel=1e-7)


def test_a_target_that_is_no_equilibrium_has_the_right_value(comm):
    problem = hjb.Problem(
        hjb.Model([[0, 1], [-1, -0.3]], [0, 1]), hjb.QuadraticCost(target=[1, 0]), hjb.ControlBox(-np.inf, np.inf),
        [0, 2], discount=1, step=0.1, horizon=25, stepping="accurate",
    )  # fmt: skip
    result = hjb.solve(problem, comm=comm)
    assert result.controller.value([0, 2]) == pytest.approx(result.cost, rel=1e-9) and result.gap < 1e-8


def test_64_inputs_without_bounds_or_discount(comm):
    random = np.random.default_rng(0)
    a, b = random.standard_normal((70, 70)) / 8, random.standard_normal((70, 64)) / 8
    result = hjb.solve(linear(a, b, np.eye(70), discount=0), comm=comm)
    assert result.cost == pytest.approx(ExactPlant(a, b, np.eye(70), np.eye(64), 0, 0.1).riccati()[0].sum(), rel=1e-6)


@pytest.mark.parametrize(("inputs", "bound", "words"), [(1, np.inf, "stop short"), (9, 0.3, "too many combinations")])
@pytest.mark.parametrize("scheme", ["default", "paper"])
def test_a_grid_picks_levels_and_a_discount_and_says_so(comm, scheme, inputs, bound, words):
    model = hjb.Model([[0.3]], np.ones((1, inputs)) / inputs**0.5, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))
    problem = hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox([-bound] * inputs, [bound] * inputs), [1.0], discount=0, step=0.05,
        horizon=8, stepping="accurate",
    )  # fmt: skip
    result = hjb.solve(problem, hjb.Settings(scheme=scheme, nodes=200, hjb_step=0.05), comm=comm)
    notes = " ".join(result.summary["notes"])
    assert words in notes and "needs a discount" in notes and result.gap < (0.002 if scheme == "default" else 0.1)
    assert result.cost == pytest.approx(hjb.simulate(problem, result.controller, comm=comm).cost)


def test_wave(comm):
    case = hjb.load_case("wave")
    result = hjb.solve(case, hjb.Settings(modes=2, nodes=3000), comm=comm)
    plant = ExactPlant(
        case.model.operator.toarray(), case.model.input, case.cost.state_weight.toarray(), 0.1, 0.01, 0.05
    )
    assert plant.run(result.controller, case.initial_state, 400)[0] == pytest.approx(result.cost, rel=1e-8)
    assert result.gap < 0.01 and result.warnings == []
    stated = hjb.solve(case.replaced(stepping="semi-implicit"), hjb.Settings(law="riccati"), comm=comm)
    assert "At half the step it costs 9.29" in stated.warnings[-1]


def test_each_state_in_its_own_unit(comm):
    case, units = hjb.load_case("semilinear"), 10 ** np.random.default_rng(0).uniform(-6, 6, 99)
    into, back = sparse.diags_array(units), sparse.diags_array(1 / units)
    term = hjb.Polynomial([0, 1, 0, -1], inner=back, outer=into)
    problem = hjb.Problem(
        hjb.Model(into @ case.model.operator @ back, into @ case.model.input, nonlinearity=term),
        hjb.QuadraticCost(0.01 / units**2, 0.01), case.controls, units * case.initial_state, discount=1,
        times=case.times, stepping=case.stepping,
    )  # fmt: skip
    scaled, plain = (hjb.solve(one, comm=comm) for one in (problem, case))
    assert scaled.cost == pytest.approx(plain.cost, rel=1e-5) and scaled.warnings == []
    assert scaled.controller.value(problem.initial_state) == pytest.approx(
        plain.controller.value(case.initial_state), rel=1e-3
    )


@pytest.mark.parametrize("unit", [1e-3, 1e9])
def test_a_badly_scaled_oscillator(comm, unit):
    problem = hjb.Problem(
        hjb.Model([[0, 1 / unit], [unit, -0.1]], [0, unit]), hjb.QuadraticCost([1, 0.1 / unit**2], 0.1),
        hjb.ControlBox(-1.5, 1.5), [1, 0], discount=0.5, step=0.1, horizon=6, stepping="semi-implicit",
    )  # fmt: skip
    assert hjb.solve(problem, comm=comm).summary["value_at_initial_state"] == pytest.approx(0.975, rel=0.01)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("growth", [0, 0.3])
def test_the_surrogate_has_the_plants_growing_modes_and_no_others(comm, monkeypatch, growth, dense):
    """A chain of masses in first-order form, whose plain Galerkin projection is unstable."""
    if not dense:
        monkeypatch.setattr(stable, "DENSE_UP_TO", 10)
        monkeypatch.setattr(stable, "_EIGENVALUES_UP_TO", 10)
    x, identity = np.arange(1, 101) / 101, np.eye(100)
    stiffness = (
        101**2 * (np.eye(100, k=1) - 2 * identity + np.eye(100, k=-1)) + (np.pi**2 + growth if growth else 0) * identity
    )
    a = np.block([[0 * identity, identity], [stiffness, -0.05 * identity]])
    problem = linear(
        a, np.append(0 * x, x < 0.3), np.append(x, 0 * x) / 10, 50, np.append(x * (1 - x), 0 * x), horizon=10
    )
    task = make_task(problem, hjb.Settings(), comm, Progress())
    training = train_on_all_starts(task)
    reduced, full = (np.linalg.eigvals(matrix) for matrix in (training.surrogate.problem.model.operator, a))
    assert training.is_accurate and len(reduced) < 200
    assert reduced[reduced.real > 1e-3] == pytest.approx(full[full.real > 1e-3], rel=0.02)
    assert np.sum(full.real > 1e-3) == bool(growth)


def test_a_surrogate_that_blows_up_is_not_blamed_on_the_model(comm, monkeypatch):
    def exploding(*arguments):
        basis, test, _ = stable.stable_projection(*arguments)
        return basis, test, 19 * np.eye(len(test))

    monkeypatch.setattr("hjbpod_mpi.reduction.surrogate.stable_projection", exploding)
    case = hjb.load_case("semilinear")
    assert hjb.solve(case, comm=comm).gap < 1e-4  # it grows to the whole model
    monkeypatch.setattr("hjbpod_mpi.optimisation.attempts.SIZES", (32,))
    result = hjb.solve(case, comm=comm)
    assert "though the model itself runs well" in result.warnings[0] and result.summary["law"] == "riccati"


@pytest.mark.parametrize("settings", [{"modes": 1, "nodes": 20}, {}])
def test_no_controller_is_worse_than_the_riccati_law(comm, settings):
    random = np.random.default_rng(3)
    a, b, starts = (
        random.standard_normal((5, 5)) - np.eye(5),
        random.standard_normal((5, 1)),
        random.standard_normal((6, 5)),
    )
    plant = ExactPlant(a, b, np.eye(5), 1, 0.1, 0.1)
    gain = plant.riccati()[1]
    bound = 0.7 * np.abs(starts @ gain.T).max()
    result = hjb.solve(
        linear(a, b, np.eye(5), bound, starts[0], other_starts=starts[1:]), hjb.Settings(**settings), comm=comm
    )
    ours, floor = (
        sum(plant.run(law, start, 300)[0] for start in starts)
        for law in (result.controller, lambda y: np.clip(-gain @ y, -bound, bound))
    )
    assert ours <= floor * (1 + 2e-4)
    assert result.summary["nodes"] == 20 or not settings


@pytest.mark.parametrize("cubic", [-1, 0.001])
def test_a_state_that_the_table_does_not_cover_gets_the_better_of_riccati_and_clamping(comm, cubic):
    """A strong cubic damps far states, so that the Riccati law overreacts to them."""
    model = hjb.Model([[0.2]], [1], nonlinearity=hjb.Polynomial([0, 0, 0, cubic]))
    problem = hjb.Problem(
        model,
        hjb.QuadraticCost(),
        hjb.ControlBox(-50, 50),
        [1.0],
        discount=0.5,
        step=0.05,
        horizon=6,
        stepping="implicit",
    )
    table, riccati = (hjb.solve(problem, hjb.Settings(law=law), comm=comm).controller for law in ("grid", "riccati"))
    assert not table.contains([4]) and table([4]) == pytest.approx(table([5]) if cubic < 0 else riccati([4]))
    assert (table.value([4]) == riccati.value([4])) == (cubic > 0)


@pytest.mark.parametrize(
    ("settings", "law"),
    [({}, "auto"), ({"seed": 1, "baselines": False}, "auto"), ({"solver": "policy"}, "auto"),
     ({"tolerance": 1}, "auto"), ({"box": ([0], [1]), "reduction": False}, "grid"),
     ({"modes": 2}, "grid"), ({"law": "fitted", "modes": 2}, "fitted")],
)  # fmt: skip
def test_settings_of_a_grid_select_the_grid(settings, law):
    assert hjb.Settings(**settings).chosen_law == law
