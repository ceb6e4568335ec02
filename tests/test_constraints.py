"""Constraints hold, with no excess: by closed loops from separate code, at twenty points in each step."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import quick_fits
from constrained_plants import OBSTACLE_OPTIMA, RandomPlant, cart, cart_rate, closed_loops, obstacle, within_the_disc
from limited_plants import trolley
from scipy.integrate import solve_ivp
from test_c_export import self_test

import hjbpod_mpi as hjb
from hjbpod_mpi.controller.stages import Safeguard

INF = np.inf
COARSE = hjb.Settings(nodes=2000, baselines=False, certificate_starts=0)
LOOSE_ROWS = np.vstack([np.random.default_rng(0).normal(size=(300, 2)), [0, 1], [0, 1]])


def speeds(lower, upper):
    return hjb.StateBounds(lower, upper, output=[0, 1])


def largest_excess(problem, controller, excess, starts=None):
    starts = problem.initial_state if starts is None else starts
    return closed_loops(controller, cart_rate, excess, starts, problem.times[1], len(problem.times) - 1)[0].max()


@pytest.mark.parametrize(
    ("problem", "excess"),
    [
        (cart([-5, 0], 2, 1, 0.1, state_bounds=speeds(-1000, 1)), lambda y, u: y[1] - 1),
        (cart([1, 0], 1, [1, 0], 0.01, state_bounds=speeds(-0.5, 1e9), horizon=5), lambda y, u: -0.5 - y[1]),
        (
            cart([0, 3], 10, [1, 0.01], state_bounds=hjb.StateBounds(-0.6, 0.6, output=[1, 0]), step=0.5),
            lambda y, u: y[0] - 0.6,
        ),
        (
            cart([-3, 0], 2, 1, 0.1, horizon=6, step=0.2,
                 state_bounds=hjb.StateBounds([*[-100] * 300, -1, -INF], [*[100] * 300, INF, 1], output=LOOSE_ROWS)),
            lambda y, u: y[1] - 1,
        ),
    ],
    ids=["a far lower bound", "a far upper bound", "within a step", "the last of many"],
)  # fmt: skip
def test_a_bound_is_reached_and_not_passed(comm, problem, excess):
    controller = hjb.solve(problem, COARSE, comm=comm).controller
    assert -0.1 < largest_excess(problem, controller, excess) <= 0


def test_a_bound_does_not_depend_on_the_units_of_another(comm):
    model = hjb.Model([[0, 1, 0], [0, 0, 0], [0, 0, -1]], [0, 1, 0], source=[0, 0, 1e5])
    problem = hjb.Problem(
        model, hjb.QuadraticCost(target=[0.02, 0, 1e5]), hjb.ControlBox(-3, 3), [1, -1.5, 1e5], discount=0, step=0.1,
        horizon=6, state_bounds=hjb.StateBounds([0, -INF, -INF], [INF, INF, 2e5]),
    )  # fmt: skip
    controller = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).controller
    excess, ends, _ = closed_loops(
        controller, lambda y, u: np.array([y[1], u[0], 0 * y[2]]), lambda y, u: -y[0], problem.initial_state, 0.1, 100
    )
    assert excess <= 0 and ends[0, 0] == pytest.approx(0.02, abs=1e-3)


def test_a_riccati_law_keeps_a_bound_behind_its_safeguard(comm, tmp_path):
    problem = cart([-3, 0], 2, 1, 0.1, state_bounds=speeds(-1, 1), horizon=8)
    result = hjb.solve(problem, hjb.Settings(law="riccati"), comm=comm)
    assert -1e-3 < largest_excess(problem, result.controller, lambda y, u: y[1] - 1) <= 0 and not result.warnings
    assert result.controller.contains([-2, 0.99]) and not result.controller.contains([-2, 1.01])
    self_test(result.controller, tmp_path)


def test_a_limit_on_power_holds_at_both_ends_of_a_step(comm, tmp_path):
    def power(y, u):
        return [u[0] * y[1] - 0.8, -u[0] * y[1] - 0.8]

    problem = cart([-3, 0], 2, 1, 0.1, constraints=power, horizon=6, step=0.2)
    controller = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).controller
    assert -1e-2 < largest_excess(problem, controller, power) <= 0
    self_test(controller, tmp_path)


def test_a_map_keeps_a_constraint_with_each_steps_own_control(comm):
    problem = trolley(constraints=lambda y, u: abs(u[0] * y[1]) - 0.4)
    run = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).trajectory
    assert 0.39 < np.abs(run.controls[:, 0] * run.states[:-1, 1]).max() <= 0.4


def test_a_list_of_controls_keeps_a_bound(comm, tmp_path):
    problem = hjb.Problem(
        hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.QuadraticCost(1, 0.1), hjb.ControlList([-2, -0.5, 0, 0.5, 2]), [-3, 0],
        discount=0.1, step=0.2, horizon=6, state_bounds=speeds(-0.95, 0.95),
    )  # fmt: skip
    result = hjb.solve(problem, COARSE, comm=comm)
    assert 0.85 < result.trajectory.states[:, 1].max() <= 0.95 and set(result.trajectory.controls.flat) <= {
        -2,
        -0.5,
        0,
        0.5,
        2,
    }
    self_test(result.controller, tmp_path)


def test_the_row_from_which_no_control_keeps_a_bound_is_named(comm):
    rows = np.random.default_rng(0).normal(0, 0.1, (200, 2))
    rows[149] = 2.9, 1.5
    problem = cart([0.1, 0], 1, state_bounds=hjb.StateBounds(-3, 3, output=[1, 0]), other_starts=rows, step=0.2)
    result = hjb.solve(problem, hjb.Settings(nodes=2000), comm=comm)
    assert "From 1 of other_starts (row 150 [2.9, 1.5]) no control was found that keeps" in result.warnings[0]
    certificate = result.summary["certificate"]
    assert (certificate["starts"], certificate["failures"], certificate["bound"]) == (201, 1, None)
    assert not result.controller.contains(rows[149]) and result.controller.contains(rows[:149]).mean() > 0.95


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y, u: y[0] < 1, "numbers that are at most 0"),
        (lambda y, u: [], "numbers that are at most 0"),
        (lambda y, u: np.nan, "NaN or infinite at initial_state"),
        (lambda y, u: [-1, 0.5 - y[0]], "exclude the target, where entry 1 of constraints is 0.5"),
        (3, "constraints must be a function"),
    ],
)
def test_a_bad_constraint_function_is_named(function, message):
    with pytest.raises(hjb.InputError, match=message):
        cart([1, 0], 1, constraints=function)


def react(y, u, feed=1.0, jacket=1.0):
    rate = 7.2e10 * np.exp(-8750 / y[1]) * y[0]
    return np.array([feed - y[0] - rate, 350 - y[1] + 50000 / 239 * rate + jacket * 500 / 239 * (u[0] - y[1])])


def wrong_reactor(comm, set_point, bounds, **wrong):
    """The state at rest, under a controller for the right one."""
    problem = hjb.Problem(
        hjb.FunctionModel(lambda y, u: react(y, u), 2),
        hjb.QuadraticCost(1000 / 0.09, 4 / 49, output=[1, 0], output_target=set_point), hjb.ControlBox(295, 302),
        [0.8, 326], discount=0, step=26 / 120, horizon=13, disturbance=[1, 0], state_bounds=bounds,
    )  # fmt: skip
    settings = hjb.Settings(law="riccati", baselines=False, certificate_starts=0)
    observer, state = hjb.solve(problem, settings, comm=comm).controller.observer(), problem.initial_state
    for _ in range(200):
        control = observer(state)
        state = solve_ivp(lambda _, y, u=control: react(y, u, **wrong), problem.times[:2], state, rtol=1e-8).y[:, -1]
    return state


def test_a_bound_comes_before_the_set_point(comm):
    concentration, temperature = wrong_reactor(comm, 0.855, hjb.StateBounds([-INF, 321], [INF, 327]), feed=1.02)
    assert 325 < temperature <= 327 and concentration > 0.865


def test_a_mismatch_in_another_equation_leaves_no_offset(comm):
    assert wrong_reactor(comm, 0.9, None, jacket=1.1)[0] == pytest.approx(0.9, abs=1e-5)


@pytest.mark.long
def test_the_law_takes_a_side_of_an_obstacle(comm):
    with quick_fits(widths=(64,), steps=1500, starts=384, examples=15000, usual_rounds=3, most_rounds=3):
        controller = hjb.solve(obstacle(), hjb.Settings(law="fitted"), comm=comm).controller
    starts = [[*point, 0, 0] for point in [*OBSTACLE_OPTIMA, (-3, 0)]]
    excess, _, costs = closed_loops(
        controller, lambda y, u: np.vstack([y[2:], u]), within_the_disc, starts, 0.1, 80,
        cost=lambda y, u: [1, 1, 0.1, 0.1] @ y**2 + 0.1 * (u**2).sum(axis=0),
    )  # fmt: skip
    assert excess.max() <= 0 and costs[:-1] == pytest.approx(list(OBSTACLE_OPTIMA.values()), rel=0.05)


@pytest.mark.long
def test_a_long_lookahead_does_not_keep_a_swinging_plant_from_its_target(comm):
    plant = RandomPlant(4)
    controller = hjb.solve(plant.problem(), hjb.Settings(nodes=3000, certificate_starts=0), comm=comm).controller
    farsighted = controller.with_stages(replace(controller.stage(Safeguard), lookahead=np.array(20)))
    assert plant.failures(farsighted, 100) == 0


def test_a_deadline_takes_no_scales_from_an_origin_that_its_bounds_exclude(comm):
    """The slip angle jumps at a standstill. Going straight is free, and covers 2 at the speed of 1."""

    def car(y, u):
        return [y[1], -y[1] + 1, u[0] - np.arctan2(y[2], y[1])]

    problem = hjb.Problem(
        hjb.FunctionModel(car, 3), hjb.FunctionCost(lambda y, u: u[0] ** 2 + y[2] ** 2), hjb.ControlBox(-1, 1),
        [0, 1, 0], discount=0, step=0.2, horizon=2, terminal_cost=lambda y: -y[0],
        state_bounds=hjb.StateBounds([-np.inf, 0.1, -np.inf], np.inf),
    )  # fmt: skip
    assert np.ptp(np.log10(problem.scales)) < 1
    result = hjb.solve(problem, hjb.Settings(nodes=300, certificate_starts=0), comm=comm)
    assert result.cost == pytest.approx(-2, abs=1e-3)


def test_a_terminal_weight_stays_about_an_origin_that_the_bounds_exclude(comm):
    """For y' = u from 2, with the costs u^2 and y(1)^2, the optimum is u = -1."""
    problem = hjb.Problem(
        hjb.FunctionModel(lambda y, u: u, 1), hjb.FunctionCost(lambda y, u: u[0] ** 2), hjb.ControlBox(-3, 3), [2],
        discount=0, step=0.2, horizon=1, terminal_cost=1, state_bounds=hjb.StateBounds(0.5, np.inf),
    )  # fmt: skip
    result = hjb.solve(problem, hjb.Settings(certificate_starts=0), comm=comm)
    assert result.cost == pytest.approx(2, rel=1e-3)
