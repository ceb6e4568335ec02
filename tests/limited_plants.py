"""Small plants with limits, and their optima by SciPy."""

import numpy as np
from scipy.optimize import minimize

import hjbpod_mpi as hjb

STEP, STEPS = 0.2, 30
A, B = np.array([[1, STEP], [0, 1]]), np.array([STEP**2 / 2, STEP])


def trolley(cost=None, max_slew=None, **options):
    """A double integrator, as a map."""
    model, controls = hjb.StepModel(lambda y, u: A @ y + B * u[0], 2), hjb.ControlBox(-2, 2, max_slew=max_slew)
    options = {"discount": 0, "step": STEP, "horizon": STEP * STEPS, "initial_state": [1.5, 0]} | options
    return hjb.Problem(model, cost or hjb.QuadraticCost([1, 0.1], 0.1), controls, **options)


def least_cost(start, speed):
    """Of `trolley`, with that bound on its speed."""
    powers = [np.linalg.matrix_power(A, k) for k in range(STEPS + 1)]
    forced = np.array([[powers[k - 1 - j] @ B * (j < k) for j in range(STEPS)] for k in range(STEPS + 1)])

    def states(controls):
        return np.array(powers) @ start + controls @ forced

    def cost(controls):
        return STEP * (np.sum(states(controls)[:-1] ** 2 @ [1, 0.1]) + 0.1 * controls @ controls)

    room = {"type": "ineq", "fun": lambda controls: speed**2 - states(controls)[1:, 1] ** 2}
    return minimize(cost, np.zeros(STEPS), bounds=[(-2, 2)] * STEPS, constraints=room, tol=1e-9).fun


def tanks(controls=None, slew_weight=None, **options):
    """The second level is held at a set point."""
    model = hjb.Model([[-1, 0], [1, -1]], [1, 0], nonlinearity=hjb.Polynomial([0, 0, 0, -0.2]))
    cost = hjb.QuadraticCost(1, 0.05, output=[[0, 1]], output_target=0.5, slew_weight=slew_weight)
    options = {"discount": 0.1, "step": 0.2, "horizon": 8, "set_point_range": (0.2, 0.8)} | options
    return hjb.Problem(model, cost, controls or hjb.ControlBox(0, 2), [0, 0], **options)


def wrong_tanks(y, u, leak=0.05):
    for _ in range(10):
        y = y + 0.02 * (np.array([0.8 * u[0] - y[0] - leak, y[0] - 1.1 * y[1]]) - 0.2 * y**3)
    return y
