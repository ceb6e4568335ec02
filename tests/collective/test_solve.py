import numpy as np
import pytest
from references import COSTS, gap

import hjbpod_mpi as hjb

PAPER = {"scheme": "paper", "modes": 2, "spacing": 0.1, "baselines": False}


@pytest.mark.parametrize("settings", [PAPER, {"modes": 2}, {"scheme": "vertices"}], ids=str)
def test_any_number_of_ranks_agrees_with_one(comm, settings):
    from mpi4py import MPI

    problem, settings = hjb.load_case("semilinear"), hjb.Settings(**settings)
    together, alone = (hjb.solve(problem, settings, comm=on) for on in (comm, MPI.COMM_SELF))
    values = [result.summary["value_at_initial_state"] for result in (together, alone)]
    assert abs(values[0] - values[1]) <= 2 * together.summary["settings"]["tolerance"]
    assert together.cost == pytest.approx(alone.cost, rel=1e-5)
    assert gap(together.cost, "semilinear") < 1e-3


@pytest.mark.heavy
def test_saved_result_gives_the_same_controller(comm, shared_folder):
    result = hjb.solve(hjb.load_case("semilinear"), comm=comm)
    hjb.save_result(result, shared_folder, comm=comm)
    loaded = hjb.Controller.load(shared_folder / "controller")
    assert hjb.simulate(result.problem, loaded, comm=comm).cost == pytest.approx(result.cost, rel=1e-12)
    assert np.array_equal(loaded.value(result.trajectory.states), result.controller.value(result.trajectory.states))


def test_steps_called_alone_make_the_papers_controller(comm):
    problem = hjb.load_case("semilinear")
    basis = hjb.pod(hjb.collect_snapshots(problem, comm=comm), 2, comm=comm)
    controller = hjb.solve_hjb(hjb.reduce(problem, basis, comm=comm), hjb.Settings(**PAPER), comm=comm, basis=basis)
    whole = hjb.solve(problem, hjb.Settings(**PAPER), comm=comm)
    assert hjb.simulate(problem, controller, comm=comm).cost == pytest.approx(whole.cost, rel=1e-9)
    assert whole.summary["baselines"]["uncontrolled"] == pytest.approx(COSTS["semilinear"][0], rel=1e-7)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheme": "paper", "hjb_step": 1.0}, "lambda h.*hjb_step"),
        ({"scheme": "paper", "spacing": 10}, "lambda h.*spacing"),
        ({"scheme": "paper", "modes": 4, "spacing": 0.0016}, "memory.*spacing|indices.*spacing"),
        ({"scheme": "paper", "modes": 4, "spacing": 1e-4}, "indices.*spacing|memory.*spacing"),
        ({"modes": 2, "spacing": 1e-12}, "indices.*spacing"),
        ({"scheme": "paper", "modes": 90}, "rank"),
    ],
)
def test_refusals_reach_every_rank(comm, settings, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(hjb.load_case("semilinear"), hjb.Settings(**settings), comm=comm)


def test_auto_goes_matrix_free_when_the_matrices_do_not_fit(comm, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.hjb.plan.available_per_rank", lambda _: 250_000 // comm.size)
    summary = hjb.solve(hjb.load_case("semilinear"), hjb.Settings(**PAPER), comm=comm).summary
    assert summary["settings"]["operators"] == "matrix-free"
    assert "would need" in summary["operators_reason"]


@pytest.mark.parametrize("scheme", ["default", "paper"])
@pytest.mark.parametrize(("source", "cause"), [(lambda y: 50 * y**3, "blew up"), (lambda y: np.sqrt(y - 2), "NaN")])
def test_a_failing_simulation_is_refused(comm, scheme, source, cause):
    model = hjb.Model(-np.eye(40), np.ones(40), nonlinearity=hjb.Pointwise(source))
    problem = hjb.Problem(
        model,
        hjb.QuadraticCost(),
        hjb.ControlBox(-1, 1),
        np.ones(40),
        discount=1,
        step=0.1,
        horizon=2,
        stepping="semi-implicit",
    )
    with pytest.raises(hjb.InputError, match=cause):
        hjb.solve(problem, hjb.Settings(scheme=scheme), comm=comm)


def test_default_steps_serve_where_euler_steps_blow_up(comm):
    """The explicit cubic overshoots, though it only damps."""
    model = hjb.Model([[0]], [1], nonlinearity=hjb.Polynomial([0, 0, 0, -50]))
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [2], discount=1, step=0.1, horizon=1)
    result = hjb.solve(problem, hjb.Settings(nodes=50), comm=comm)
    assert result.summary["stepping"] == "accurate" and result.gap < 0.02


@pytest.mark.parametrize(("stepping", "bound"), [(None, np.inf), ("accurate", 1)])
def test_a_wave_on_any_number_of_ranks(comm, shared_folder, stepping, bound):
    """With bounds the surrogate has to grow; without, Euler steps have to give way."""
    from mpi4py import MPI

    case = hjb.load_case("wave")
    problem = hjb.Problem(
        case.model, case.cost, hjb.ControlBox(-bound, bound), case.initial_state, discount=0.01, step=0.1, horizon=10,
        stepping=stepping,
    )  # fmt: skip
    settings = hjb.Settings(modes=2, nodes=400) if bound == 1 else None
    together, alone = (hjb.solve(problem, settings, comm=on) for on in (comm, MPI.COMM_SELF))
    assert together.summary["stepping"] == "accurate" and together.cost == pytest.approx(alone.cost, rel=2e-3)
    together.controller.save(shared_folder / str(comm.rank))
    assert (
        hjb.simulate(together.problem, hjb.Controller.load(shared_folder / str(comm.rank)), comm=comm).cost
        == together.cost
    )


@pytest.mark.heavy
def test_the_observer_is_the_same_on_any_number_of_ranks(comm):
    from mpi4py import MPI

    case = hjb.load_case("semilinear")
    problem = hjb.Problem(
        case.model, case.cost, case.controls, case.initial_state, discount=1, step=0.05, horizon=3,
        stepping="semi-implicit", sensors=hjb.Sensors(np.eye(99)[[30, 70]], noise=0.01),
    )  # fmt: skip
    together, alone = (hjb.solve(problem, hjb.Settings(modes=2, nodes=400), comm=on) for on in (comm, MPI.COMM_SELF))
    assert together.summary["sensors"]["costs"] == pytest.approx(alone.summary["sensors"]["costs"], rel=1e-3)
    assert hjb.simulate(problem, together.controller.observer(), comm=comm).cost < 1.02 * together.cost
