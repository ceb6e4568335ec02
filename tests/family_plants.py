"""Other people's problems with parameters, schedules or no equilibrium, and their optima from separate code."""

import numpy as np

import hjbpod_mpi as hjb

CSTR_OPTIMA = {
    (0.95, 0.9): 0.0129380, (0.95, 1.0): 0.00884372, (0.95, 1.1): 0.00653288,
    (1.0, 0.9): 0.0118352, (1.0, 1.0): 0.00839564, (1.0, 1.1): 0.00649659,
    (1.05, 0.9): 0.0115369, (1.05, 1.0): 0.00830060, (1.05, 1.1): 0.00653439,
}  # fmt: skip
SCHEDULE_OPTIMA = {False: 67.6324, True: 97.5016}
BEST_KITE = -299.158


def cstr(measured=True):
    """do-mpc's, in hours and degrees Celsius."""

    def rate(y, u, p):
        (a, b, heat, jacket), (flow, power) = y, u
        k2 = 1.287e12 * np.exp(-9758.3 / (heat + 273.15))
        k1, k3 = p[1] * k2, 9.043e9 * np.exp(-8560 * p[0] / (heat + 273.15))
        released = 11 * k2 * b + 41.85 * k3 * a**2 - 4.2 * k1 * a + 866.88 * (jacket - heat) / 10.01
        return [
            flow * (5.1 - a) - k1 * a - k3 * a**2,
            -flow * b + k1 * a - k2 * b,
            flow * (130 - heat) + released / (0.9342 * 3.01),
            (power + 866.88 * (heat - jacket)) / 10,
        ]

    return hjb.Problem(
        hjb.FunctionModel(rate, 4, 2),
        hjb.FunctionCost(
            lambda y, u: 200 * (y[1] - 0.6) ** 2, control_target=[18, -4000], slew_weight=[5e-8, 1.25e-12]
        ),
        hjb.ControlBox([5, -8500], [100, 0]),
        [0.8, 0.5, 134.14, 130],
        discount=0,
        step=0.005,
        horizon=0.25,
        state_bounds=hjb.StateBounds([0.1, 0.1, 50, 50], [2, 2, 140, 140]),
        parameters=hjb.Parameters([0.95, 0.9], [1.05, 1.1], measured=measured),
    )


def schedule(feed_changes):
    """pc-gym's reactor."""
    step = 26 / 120

    def rate(y, u, t):
        feed = 345 if feed_changes and 30 * step <= t < 90 * step else 350
        reaction = 7.2e10 * np.exp(-8750 / y[1]) * y[0]
        return [1 - y[0] - reaction, feed - y[1] + 50000 / 239 * reaction + 500 / 239 * (u[0] - y[1])]

    def reference(t):
        return 0.85 if t < 40 * step else 0.9 if t < 80 * step else 0.87

    cost = hjb.QuadraticCost(1000 / 0.09, 4 / 49, output=[1, 0], output_target=reference, control_target=295)
    parts = hjb.FunctionModel(rate, 2), cost, hjb.ControlBox(295, 302), [0.8, 330]
    return hjb.Problem(*parts, discount=0, step=step, horizon=26, terminal_cost=0)


def kite():
    """do-mpc's."""

    def rate(y, u):
        theta, _, psi = y
        glide = 6 - 0.028 * u[0] ** 2
        speed = 10 * glide * np.cos(theta)
        sideways = -speed * np.sin(psi) / (400 * np.sin(theta))
        return [
            speed * (np.cos(psi) - np.tan(theta) / glide) / 400,
            sideways,
            speed * u[0] / 400 + sideways * np.cos(theta),
        ]

    def thrust(y, u):
        glide = 6 - 0.028 * u[0] ** 2
        return -1.5 * np.cos(y[0]) ** 3 * (glide + 1) * np.sqrt(glide**2 + 1)

    return hjb.Problem(
        hjb.FunctionModel(rate, 3),
        hjb.FunctionCost(thrust),
        hjb.ControlBox(-10, 10),
        [0.5, 0.3, 0],
        discount=0.1,
        step=0.15,
        horizon=30,
        state_bounds=hjb.StateBounds([0.05, -np.pi / 2, -np.pi], [np.pi / 2, np.pi / 2, np.pi]),
        constraints=lambda y, u: 100 - 400 * np.sin(y[0]) * np.cos(y[1]),
    )


def rod_family(size=30):
    x = np.arange(1, size + 1) / (size + 1)
    second = (size + 1) ** 2 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    waves = np.sin(np.pi * np.outer([1, 2], x))
    model = hjb.Model(
        0 * second,
        np.exp(-50 * (x - 0.3) ** 2),
        nonlinearity=hjb.Polynomial([0, 0, 0, -1]),
        parametric=[second, np.eye(size)],
    )
    return hjb.Problem(
        model,
        hjb.QuadraticCost(1 / (size + 1), 0.01),
        hjb.ControlBox(-4, 4),
        waves[0],
        discount=0,
        step=0.05,
        horizon=5,
        other_starts=lambda random: random.uniform(-1, 1, 2) * [1, 0.3] @ waves,
        parameters=hjb.Parameters([0.04, 0.2], [0.1, 1.2]),
    )
