"""Problems with a deadline and state bounds, and their optima from separate code."""

import numpy as np

import hjbpod_mpi as hjb

# From IPOPT, for do-mpc's batch reactor run as one batch.
BATCH_STARTS = np.array([[1, 0.5, 0, 120], [1.2, 0.3, 0, 110], [0.8, 0.8, 0, 125]])
BATCH_OPTIMA = np.array([-104.073, -116.241, -89.336])
ROD = np.arange(1, 31) / 31
LAPLACIAN = 31**2 * (np.eye(30, k=1) + np.eye(30, k=-1) - 2 * np.eye(30))
HEATER, PROFILE, HOTTEST = np.exp(-50 * (ROD - 0.3) ** 2), 0.5 * np.sin(np.pi * ROD), 0.6


def bryson_denham(step=0.01, **changes):
    """With its end fixed exactly, the optimum is 4."""
    options = {
        "state_bounds": hjb.StateBounds(-np.inf, 1 / 9, output=[1, 0]),
        "terminal_cost": lambda y: 1e4 * (y[0] ** 2 + (y[1] + 1) ** 2),
    }
    parts = hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.QuadraticCost(0, 0.5), hjb.ControlBox(-np.inf, np.inf), [0, 1]
    return hjb.Problem(*parts, discount=0, step=step, horizon=1, name="bryson-denham", **options | changes)


def ferment(y, u):
    biomass, substrate, product, volume = y
    growth, dilution = 0.02 * substrate / (0.05 + substrate + substrate**2 / 5), u[0] / volume
    feeding = dilution * (200 - substrate) - growth * biomass / 0.5 - 0.004 * biomass / 1.2
    return np.array([(growth - dilution) * biomass, feeding, 0.004 * biomass - dilution * product, u[0]])


def batch(start=BATCH_STARTS[0], **changes):
    bounds = hjb.StateBounds([-np.inf, -0.01, -np.inf, -np.inf], [3.7, np.inf, 3, np.inf])
    parts = hjb.FunctionModel(ferment, 4), hjb.FunctionCost(lambda y, u: -y[2], slew_weight=1), hjb.ControlBox(0, 0.2)
    options = {"state_bounds": bounds, "terminal_cost": lambda y: -y[2], "name": "batch"}
    return hjb.Problem(*parts, start, discount=0, step=1, horizon=150, **options | changes)


def batch_start(random):
    """In a box round the three, none of which is ever drawn."""
    return random.uniform([0.75, 0.25, 0, 105], [1.25, 0.85, 0, 130])


def rod_start(random):
    return random.uniform(-0.3, 0.4) * np.sin(np.pi * ROD) + random.uniform(-0.15, 0.15) * np.sin(2 * np.pi * ROD)


def heated_rod():
    """Bring a rod near a profile by t = 1.5, and never overheat it."""
    model = hjb.Model(0.05 * LAPLACIAN, HEATER, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))
    return hjb.Problem(
        model,
        hjb.QuadraticCost(1 / 31, 1e-3, target=PROFILE),
        hjb.ControlBox(-2, 6),
        0 * ROD,
        discount=0,
        step=0.05,
        horizon=1.5,
        state_bounds=hjb.StateBounds(-np.inf, HOTTEST),
        terminal_cost=5 / 31,
        other_starts=rod_start,
        name="heated rod",
    )


def rod_optimiser():
    """A function from a start to its optimal cost, by IPOPT with twenty Runge-Kutta substeps a step."""
    import casadi

    y, u = casadi.SX.sym("y", 31), casadi.SX.sym("u")

    def rate(z):
        heat = z[:30]
        running = casadi.sumsqr(heat - PROFILE) / 31 + 1e-3 * u**2
        return casadi.vertcat(0.05 * casadi.sparsify(casadi.DM(LAPLACIAN)) @ heat - heat**3 + HEATER * u, running)

    z, h = y, 0.05 / 20
    for _ in range(20):
        k1 = rate(z)
        k2 = rate(z + h / 2 * k1)
        k3 = rate(z + h / 2 * k2)
        z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(z + h * k3))
    start, controls = casadi.MX.sym("start", 30), casadi.MX.sym("controls", 1, 30)
    states = casadi.Function("step", [y, u], [z]).mapaccum(30)(casadi.vertcat(start, 0), controls)
    cost = states[30, -1] + 5 / 31 * casadi.sumsqr(states[:30, -1] - PROFILE)
    problem = {"x": controls.T, "p": start, "f": 100 * cost, "g": casadi.vec(states[:30, :])}
    solver = casadi.nlpsol("rod", "ipopt", problem, {"ipopt.print_level": 0, "print_time": 0, "ipopt.sb": "yes"})
    return lambda point: float(solver(x0=0, p=point, lbx=-2, ubx=6, ubg=HOTTEST)["f"]) / 100
