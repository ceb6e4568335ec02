"""A solve runs a function's tape only where that is right on every rank, and says when it does not."""

import numpy as np
import pytest
import scipy.interpolate

import hjbpod_mpi as hjb

QUICK = hjb.Settings(law="riccati", baselines=False)
SPRING = scipy.interpolate.CubicSpline([-9, 0, 9], [9, 0, -9])


def solved(function, comm, cost=None):
    model, cost = hjb.FunctionModel(function, 2), cost or hjb.QuadraticCost()
    options = {"discount": 0.5, "step": 0.2, "horizon": 4, "stepping": "accurate"}
    problem = hjb.Problem(model, cost, hjb.ControlBox(-1, 1), [1, 0], **options)
    result = hjb.solve(problem, QUICK, comm=comm)
    assert result.cost == hjb.simulate(problem, result.controller, comm=comm).cost
    return result, [note for note in result.summary["notes"] if "runs in Python" in note]


def is_traced(y):
    return y.dtype == object


@pytest.mark.heavy
def test_a_function_without_a_tape_gives_the_same_controller_and_names_its_line(comm):
    def splined(y, u):
        return [y[1], SPRING(y[0]) + u[0]]

    (slow, notes), (fast, none) = solved(splined, comm), solved(lambda y, u: [y[1], u[0] - y[0]], comm)
    assert slow.cost == pytest.approx(fast.cost, rel=1e-7) and not none
    assert len(notes) == 1 and f"test_traced_functions.py, line {splined.__code__.co_firstlineno + 1} " in notes[0]


def test_each_solve_traces_anew(comm):
    stiffness = [1.0]

    def spring(y, u):
        return [y[1], u[0] - stiffness[0] * y[0]]

    soft = solved(spring, comm)[0].controller([0.1, 0])
    stiffness[0] = 4.0
    result, notes = solved(spring, comm)
    assert result.controller([0.1, 0]) != pytest.approx(soft) and not notes


def test_a_tape_that_is_wrong_on_one_rank_is_dropped_on_all(comm):
    def lying(y, u):
        return [y[1], u[0] - y[0] * (2 if is_traced(y) and comm.rank == comm.size - 1 else 1)]

    result, notes = solved(lying, comm)
    assert "other values" in notes[0]
    assert result.cost == pytest.approx(solved(lambda y, u: [y[1], u[0] - y[0]], comm)[0].cost, rel=1e-7)


@pytest.mark.heavy
def test_a_tape_that_is_wrong_only_where_the_loop_goes_is_dropped(comm):
    passed = solved(lambda y, u: [y[1], u[0] - y[0]], comm)[0].trajectory.states[3]

    def bumped(y, u):
        return y[0] ** 2 + y[1] ** 2 + u[0] ** 2 + is_traced(y) * (abs(y[0] - passed[0]) + abs(y[1] - passed[1]) < 1e-3)

    notes = solved(lambda y, u: [y[1], u[0] - y[0]], comm, hjb.FunctionCost(bumped))[1]
    assert len(notes) == 1 and notes[0].startswith("The cost function")


def test_a_derivative_that_is_not_finite_at_the_target_is_differenced(comm):
    result, notes = solved(lambda y, u: [y[1], u[0] - y[0] - y[1] * np.sqrt(y[0] ** 2 + y[1] ** 2)], comm)
    linear = solved(lambda y, u: [y[1], u[0] - y[0]], comm)[0]
    assert result.controller([0.1, 0.1]) == pytest.approx(linear.controller([0.1, 0.1]), rel=1e-5) and not notes
