"""Values computed by separate code, and small independent solvers to test against."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize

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


class ExactPlant:
    """`y' = A y + B u` under held controls, with the cost integral of `exp(-discount t) (y Q y + u R u)`."""

    def __init__(self, a, b, q, r, discount, step):
        size, inputs = b.shape
        rate = np.block([[a, b], [np.zeros((inputs, size + inputs))]])
        shifted, zero = rate - discount / 2 * np.eye(size + inputs), np.zeros_like(rate)
        doublings = max(0, int(np.ceil(np.log2(np.linalg.norm(a, 1) * step + 1e-9))))
        weights = scipy.linalg.block_diag(q, r)
        scale = np.abs(weights).max()
        block = scipy.linalg.expm(np.block([[-shifted.T, weights / scale], [zero, shifted]]) * step / 2**doublings)
        flow = block[size + inputs :, size + inputs :]
        cost = scale * flow.T @ block[: size + inputs, size + inputs :]
        for _ in range(doublings):
            cost, flow = cost + flow.T @ cost @ flow, flow @ flow
        self.size, self.factor = size, np.exp(-discount * step)
        self.dynamics, self.cost = flow[:size] / np.sqrt(self.factor), (cost + cost.T) / 2

    def riccati(self):
        """Form and gain, from SciPy."""
        n, cost = self.size, self.cost / np.abs(self.cost).max()
        a, b = np.hsplit(np.sqrt(self.factor) * self.dynamics, [n])
        form = scipy.linalg.solve_discrete_are(a, b, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        gain = np.linalg.solve(cost[n:, n:] + b.T @ form @ b, cost[n:, :n] + b.T @ form @ a)
        return form * np.abs(self.cost).max(), gain

    def run(self, law, start, steps, final_form=None):
        """The cost, with `final_form` for what follows, and the largest control."""
        state, total, largest = np.asarray(start, dtype=float), 0.0, 0.0
        for index in range(steps):
            control = law(state)
            point = np.concatenate([state, control])
            total, state = total + self.factor**index * point @ self.cost @ point, self.dynamics @ point
            largest = max(largest, np.abs(control).max())
        return total + (0 if final_form is None else self.factor**steps * state @ final_form @ state), largest


def bounded_optimum(plant, start, steps, bound):
    """The least cost of an `ExactPlant` with `|u| <= bound`, as one bounded least-squares problem."""
    inputs = plant.dynamics.shape[1] - plant.size
    values, vectors = np.linalg.eigh(plant.cost)
    root, unknowns = (vectors * np.sqrt(values.clip(0))).T, np.eye(steps * inputs + 1)
    state, rows = np.outer(start, unknowns[-1]), []
    for index in range(steps):
        point = np.vstack([state, unknowns[index * inputs : (index + 1) * inputs]])
        rows.append(plant.factor ** (index / 2) * root @ point)
        state = plant.dynamics @ point
    matrix = np.vstack(rows)
    return 2 * scipy.optimize.lsq_linear(matrix[:, :-1], -matrix[:, -1], (-bound, bound), "bvls", tol=1e-12).cost
