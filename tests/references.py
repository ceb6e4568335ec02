"""Values computed by separate code, and small independent solvers to test against."""

import itertools

import numpy as np

COSTS = {  # no control, clipped LQR, optimum
    "advection-diffusion": (0.07276130, 0.04995836, 0.04978162),
    "semilinear": (0.09939942, 0.03973339, 0.03972820),
    "semilinear-noise": (0.10100944, 0.03987619, 0.03987104),
    "allen-cahn": (18.512603, 10.455287, 5.142347),
    "steel": (2609.8227, 1342.8014, 1342.6361),
}


def gap(cost, name):
    return cost / COSTS[name][2] - 1


def kuhn_row(axes, point):
    """Interpolation weights of all nodes, by trying each simplex of the point's cell."""
    point = np.clip(point, [axis[0] for axis in axes], [axis[-1] for axis in axes])
    cell = [min(np.searchsorted(axis, x, side="right") - 1, len(axis) - 2) for axis, x in zip(axes, point, strict=True)]
    for order in itertools.permutations(range(len(axes))):
        path = np.cumsum([cell, *np.eye(len(axes), dtype=int)[list(order)]], axis=0)
        corners = [[axis[k] for axis, k in zip(axes, node, strict=True)] + [1] for node in path]
        weights = np.linalg.solve(np.transpose(corners), [*point, 1])
        if weights.min() > -1e-12:
            row = np.zeros([len(axis) for axis in axes])
            row[tuple(path.T)] = weights
            return row.ravel()
    raise AssertionError("no simplex holds the point")


def exact_value(matrices, costs, discount):
    """Howard's policy iteration with dense solves."""
    matrices, costs = np.array(matrices), np.array(costs)
    nodes, values = np.arange(costs.shape[1]), np.zeros(costs.shape[1])
    while True:
        policy = (costs + discount * matrices @ values).argmin(axis=0)
        previous = values
        values = np.linalg.solve(np.eye(len(nodes)) - discount * matrices[policy, nodes], costs[policy, nodes])
        if np.abs(values - previous).max() < 1e-12:
            return values
