"""Standard problems of dynamic programming, with their values in continuous time."""

import numpy as np

import hjbpod_mpi as hjb

LINE, MODES = hjb.Model(0, 1), np.array([[-1, 0.2], [1.2, 1.2], [0.2, -1]])
VALUES = {
    "finite-horizon": (5 + np.tanh(1)) / (1 + 5 * np.tanh(1)),
    "additive": 0.618034 * 1.25,
    "multiplicative": 0.836071,
    "minimum-time": 1.85966,
    "sparse": 0.555267,
    "switching": 0.90,  # a fine grid's
}


def known(name, step=0.01, start=None, **changes):
    box, options = hjb.ControlBox(-5, 5), {"discount": 1, "step": step, "horizon": 8}
    parts = LINE, hjb.QuadraticCost(), box, [1]
    if name == "finite-horizon":
        options |= {"discount": 0, "horizon": 1, "terminal_cost": 5}
    elif name in ("additive", "multiplicative"):
        options["diffusion"] = 0.5 if name == "additive" else lambda y: 0.8 * y
    elif name == "minimum-time":
        parts = hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.FunctionCost(lambda y, u: 1.0 + 0 * y[0])
        parts += hjb.ControlList([-1, 0, 1]), [1, 0]
        options |= {"discount": 0, "horizon": 4, "target_set": lambda y: np.hypot(y[0], y[1]) - 0.1}
    elif name == "sparse":
        parts = LINE, hjb.FunctionCost(lambda y, u: y[0] ** 2 + 0.5 * np.abs(u[0])), hjb.ControlBox(-1, 1), [1]
    else:
        model = hjb.FunctionModel(lambda y, u: MODES[np.rint(u[0]).astype(int)].T * y, 2)
        parts = model, hjb.QuadraticCost(1, 0), hjb.ControlList([0, 1, 2]), [1, 0.8]
        options["horizon"] = 5
    return hjb.Problem(*parts[:3], start or parts[3], name=name, **options | changes)
