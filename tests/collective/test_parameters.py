"""Families, schedules and economic costs, against Riccati's equation and least squares."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.linalg
from test_c_export import call, compiled, self_test

import hjbpod_mpi as hjb
from hjbpod_mpi.hjb.checkpoint import Checkpoints
from hjbpod_mpi.synthesis.fitted import trajectories

QUICK = hjb.Settings(certificate_starts=40)
WIDE = hjb.ControlBox(-9, 9)


@pytest.fixture(autouse=True)
def few_trajectories(request):
    changes = {} if request.node.get_closest_marker("long") else {"rounds": 1, "most_trajectories": 40}
    with mock.patch.object(trajectories, "TrajectoryOptions", partial(trajectories.TrajectoryOptions, **changes)):
        yield


def growing(measured=True, **options):
    model = hjb.StepModel(lambda y, u, p: p[0] * y + u, 1)
    options |= {"parameters": hjb.Parameters(0.8, 1.4, measured=measured)}
    return hjb.Problem(model, hjb.QuadraticCost(1, 1), WIDE, 1, discount=0, step=1, horizon=10, **options)


def tracking(reference, steps, **options):
    model, cost = hjb.StepModel(lambda y, u: 0.9 * y + u, 1), hjb.QuadraticCost(1, 2, target=reference)
    return hjb.Problem(model, cost, WIDE, 0, discount=0, step=1, horizon=steps, **options)


def best_tracking(reference, steps):
    """The controls, and their cost."""
    lags = np.subtract.outer(np.arange(steps), np.arange(steps)) - 1
    rows = np.vstack([np.tril(0.9**lags, -1), np.sqrt(2) * np.eye(steps)])
    controls, (cost,) = np.linalg.lstsq(rows, [*map(reference, range(steps)), *[0] * steps], rcond=None)[:2]
    return controls, cost


@pytest.mark.heavy
def test_a_measured_parameter_gives_each_members_riccati_law(comm, shared_folder, tmp_path):
    problem = growing()
    result = hjb.solve(problem, QUICK, comm=comm)
    assert not result.warnings and result.summary["certificate"]["failures"] == 0
    assert max(result.summary["parameters"]["gaps"]) < 2e-3
    if comm.rank == 0:
        result.controller.save(shared_folder / "controller")
    comm.barrier()
    controller = hjb.Controller.load(shared_folder / "controller")
    for rate in (0.8, 0.97, 1.4):
        (form,) = scipy.linalg.solve_discrete_are(rate, 1, 1, 1).ravel()
        assert hjb.simulate(problem, controller, parameters=rate, comm=comm).cost == pytest.approx(form, rel=2e-3)
        assert controller([1], parameters=rate) == pytest.approx(-rate * form / (1 + form), rel=0.02)
        assert controller.value([1], parameters=rate) == pytest.approx(form, rel=0.05)
    for given, message in ((None, "Pass them as parameters"), (1.5, "must be from"), ([1, 1, 1], "3")):
        with pytest.raises(hjb.InputError, match=message):
            controller([1], parameters=given)
    self_test(controller, tmp_path, ["double"])
    library, control = compiled(controller, tmp_path)[0], np.empty(1)
    assert call(library.hjbpod_control, np.array([1, 1.2]), control) == pytest.approx(controller([1], parameters=1.2))
    assert library.hjbpod_control(*(array.ctypes for array in (np.array([1, 1.5]), control))) == 5


def test_the_law_acts_before_a_scheduled_change(comm):
    def reference(t):
        return 0.0 if t < 5 else 1.0

    result = hjb.solve(tracking(reference, 10, terminal_cost=0), QUICK, comm=comm)
    controls, cost = best_tracking(reference, 10)
    assert result.cost == pytest.approx(cost, rel=1e-5) and not result.warnings
    assert result.trajectory.controls[:, 0] == pytest.approx(controls, abs=1e-3) and controls[3] > 0.1


@pytest.mark.long
def test_a_periodic_reference(comm, tmp_path):
    def reference(t):
        return np.sin(np.pi * t / 3)

    problem = tracking(reference, 18, period=6)
    result = hjb.solve(problem, comm=comm)
    assert result.trajectory.controls[:, 0] == pytest.approx(best_tracking(reference, 60)[0][:18], abs=1e-3)
    assert not result.warnings
    assert result.controller([0.2], time=602) == pytest.approx(result.controller([0.2], time=2))
    self_test(result.controller, tmp_path)


@pytest.mark.long
def test_one_law_keeps_a_bound_for_all_unmeasured_values(comm, tmp_path):
    model = hjb.FunctionModel(lambda y, u, p: p[0] * u - y, 1)
    options = {"state_bounds": hjb.StateBounds(-1, 0.8), "parameters": hjb.Parameters(0.7, 1.5, measured=False)}
    cost = hjb.FunctionCost(lambda y, u: 0.01 * u[0] ** 2 - y[0])
    problem = hjb.Problem(model, cost, hjb.ControlBox(0, 3), 0, discount=0.5, step=0.1, horizon=3, **options)
    result = hjb.solve(problem, comm=comm)
    assert result.summary["certificate"]["failures"] == 0
    for gain in (0.7, 1.1, 1.5):
        assert 0.6 < hjb.simulate(problem, result.controller, parameters=gain, comm=comm).states.max() <= 0.8
    self_test(result.controller, tmp_path)


@pytest.mark.long
@pytest.mark.parametrize("measured", [True, False])
def test_an_observer_for_a_family(comm, tmp_path, measured):
    model = hjb.FunctionModel(lambda y, u, p: [y[1], p[0] * y[0] + u[0]], 2)
    options = {"sensors": hjb.Sensors([1, 0], 1e-3), "parameters": hjb.Parameters(0.5, 1, measured=measured)}
    problem = hjb.Problem(model, hjb.QuadraticCost(1, 0.1), WIDE, [1, 0], discount=0, step=0.1, horizon=5, **options)
    controller = hjb.solve(problem, comm=comm).controller
    step = scipy.linalg.expm(0.1 * np.array([[0, 1, 0], [0.95, 0, 1], [0, 0, 0]]))[:2]
    observer, state = controller.observer(), np.array([1.0, 0])
    for _ in range(60):
        state = step @ np.append(state, observer(state[:1], parameters=0.95 if measured else None))
    assert np.abs(state).max() < 0.03
    self_test(controller, tmp_path)


@pytest.mark.long
def test_an_economic_cost_is_not_warned_of(comm):
    """A tank fills for ever, and the best feed maximises u - u^2."""
    model, cost = hjb.FunctionModel(lambda y, u: 1 + u, 1), hjb.FunctionCost(lambda y, u: u[0] ** 2 - u[0])
    result = hjb.solve(hjb.Problem(model, cost, hjb.ControlBox(0, 1), 1, discount=0.5, step=0.1, horizon=2), comm=comm)
    assert result.trajectory.controls == pytest.approx(0.5, abs=1e-3) and not result.warnings


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tracking(lambda t: t, 5), "Give a period; or a terminal_cost"),
        (lambda: tracking(lambda p: p[0], 5), "has no parameters"),
        (lambda: tracking(lambda t: t, 5, period=2.5), "whole number"),
        (lambda: hjb.Parameters([0, 1], [1, 2, 3]), "upper"),
        (lambda: hjb.Parameters(0, 1, nominal=2), "nominal"),
        (lambda: growing(disturbance=[1]), "disturbance cannot be combined"),
    ],
)
def test_what_is_missing_is_named(make, message):
    with pytest.raises(hjb.InputError, match=message):
        make()


@pytest.mark.heavy
def test_an_interrupted_family_resumes_to_each_members_riccati_law(comm, shared_folder):
    keep_fit = Checkpoints.keep_fit

    def keep_and_fail(*arguments):
        keep_fit(*arguments)
        raise RuntimeError("the node went down")

    with mock.patch.object(Checkpoints, "keep_fit", keep_and_fail), pytest.raises(Exception, match="went down"):
        hjb.solve(growing(), QUICK, comm=comm, checkpoint=shared_folder / "kept")
    resumed = hjb.solve(growing(), QUICK, comm=comm, checkpoint=shared_folder / "kept")
    assert resumed.summary["resumed"]
    for growth in (0.8, 1.1, 1.4):
        value = scipy.linalg.solve_discrete_are(growth, 1, 1, 1).item()
        assert resumed.controller([1.0], parameters=[growth]) == pytest.approx(-growth * value / (1 + value), rel=0.02)
