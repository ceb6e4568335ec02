"""Models from other packages, controllers back to them, and progress through logging."""

import logging

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sparse

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.progress import Progress, progress_shown

A, B, C = np.array([[0, 1.0], [1, 0]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
STATE, CONTROL = np.array([0.5, -1]), np.array([2.0])


def solved(comm, model, verbose=False, **options):
    options = {"discount": 0.5, "step": 0.05, "horizon": 6, "stepping": "accurate"} | options
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-9, 9), [1, 0], **options)
    return hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm, verbose=verbose)


def test_scipy():
    model = hjb.Model.from_system(scipy.signal.StateSpace(A, B, C, 0), nonlinearity=hjb.Polynomial([0, 0, 1]))
    assert model.rate(STATE, CONTROL) == pytest.approx(A @ STATE + B @ CONTROL + STATE**2)
    for system, cause in (
        (scipy.signal.StateSpace(A, B, C, 0, dt=1), "discrete"),
        (scipy.signal.lti([1], [1, 1]), "no system"),
    ):
        with pytest.raises(hjb.InputError, match=cause):
            hjb.Model.from_system(system)


def test_pymor():
    iosys = pytest.importorskip("pymor.models.iosys")
    model = hjb.Model.from_system(
        iosys.LTIModel.from_matrices(sparse.csc_matrix(A), B, C, E=sparse.diags([2.0, 3]).tocsc())
    )
    assert sparse.issparse(model.operator) and model.mass.diagonal().tolist() == [2, 3]
    assert model.rate(STATE, CONTROL) == pytest.approx(A @ STATE + B @ CONTROL)
    assert hjb.Model.from_system(iosys.LTIModel.from_matrices(A, B, C)).mass is None


def test_a_nonlinear_system_of_python_control_and_its_closed_loop(comm):
    control = pytest.importorskip("control")
    plant = control.nlsys(
        lambda t, x, u, p: [x[1], p["g"] * np.sin(x[0]) + u[0]], None, inputs=1, outputs=2, states=2, params={"g": 1.5}
    )
    result = solved(comm, hjb.Model.from_system(plant), stepping="implicit", step=0.02)
    loop = control.interconnect(
        [plant, result.controller.to_control()],
        inputs=[],
        outputs=["y[0]", "y[1]"],
        inplist=[],
        outlist=["y[0]", "y[1]"],
    )
    response = control.input_output_response(loop, result.trajectory.times, initial_state=[1, 0])
    assert pytest.approx(result.trajectory.states, abs=0.03) == response.outputs.T
    with pytest.raises(hjb.InputError, match="depends on the time"):
        hjb.Model.from_system(control.nlsys(lambda t, x, u, p: t * x + u, None, inputs=1, states=1))


def test_the_observer_closes_a_loop_in_python_control(comm):
    control = pytest.importorskip("control")
    plant = control.ss(A, B, C, 0)
    result = solved(comm, hjb.Model.from_system(plant), sensors=hjb.Sensors(plant.C))
    loop = control.feedback(plant.sample(0.05), result.controller.to_control(through_sensors=True), sign=1)
    ours = hjb.simulate(result.problem, result.controller.observer(), comm=comm)
    response = control.input_output_response(loop, ours.times, 0, np.eye(loop.nstates)[0])
    assert response.outputs == pytest.approx(ours.states[:, 0], abs=1e-6)


def test_progress_is_logged_and_printed_only_if_asked(comm, caplog, capsys):
    model = hjb.Model(A, B, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))
    with caplog.at_level(logging.INFO, "hjbpod_mpi"):
        solved(comm, model, stepping="semi-implicit")
    assert "optimising from" in caplog.text and not capsys.readouterr().out
    solved(comm, model, verbose=True, stepping="semi-implicit")
    assert "s] optimising from" in capsys.readouterr().out


@pytest.mark.parametrize("terminal", ["0", "1"])
def test_only_a_terminal_gets_a_bar(monkeypatch, capsys, terminal):
    monkeypatch.setenv("HJBPOD_PROGRESS_BAR", terminal)
    monkeypatch.setattr("hjbpod_mpi.runtime.progress._BAR_SECONDS", -1)
    with progress_shown():
        Progress(True).update("halfway", 0.5)
    assert (f"|{'█' * 12:24}|" in capsys.readouterr().out) == (terminal == "1")


def test_what_a_model_of_pymor_would_lose_is_refused():
    iosys, one = (
        pytest.importorskip("pymor.models.iosys"),
        pytest.importorskip("pymor.operators.numpy").NumpyMatrixOperator(np.eye(1)),
    )
    for system, lost in (
        (iosys.LinearDelayModel(-one, (-2 * one,), (1.0,), one, one), "a delay"),
        (iosys.BilinearModel(-one, (3 * one,), one, one, None), "bilinear terms"),
        (iosys.LinearStochasticModel(-one, (2 * one,), one, one), "noise"),
    ):
        with pytest.raises(hjb.InputError, match=lost):
            hjb.Model.from_system(system)


def test_a_feedthrough_is_named(comm):
    model = hjb.Model.from_system(scipy.signal.StateSpace(A, B, C, 2))
    assert "feedthrough" in solved(comm, model).summary["notes"][0]
    with pytest.raises(hjb.InputError, match="feedthrough.*Subtract D u"):
        solved(comm, model, sensors=hjb.Sensors(C))


def test_what_a_system_of_python_control_cannot_give_is_refused_by_name():
    control = pytest.importorskip("control")

    def system(rate):
        return control.nlsys(rate, None, states=1, inputs=1)

    for given, terms, cause in (
        (system(lambda t, x, u, p: -x + u + 5 * (t > 1)), {}, "depends on the time"),
        (system(lambda t, x, u, p: -p["k"] * x + u), {}, "KeyError: 'k'.*params"),
        (system(lambda t, x, u, p: u - x), {"nonlinearity": hjb.Polynomial([0, 1])}, "has no nonlinearity"),
        (control.ss(-1, 1, 1, 0), {"mas": 2}, "has no mas. It takes: mass"),
    ):
        with pytest.raises(hjb.InputError, match=cause):
            hjb.Model.from_system(given, **terms)
    assert "reads the time" in hjb.Model.from_system(system(lambda t, x, u, p: u - x * (t != 1234.5))).origin.doubt
