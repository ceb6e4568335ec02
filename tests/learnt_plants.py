"""Plants that a solve may know only by their steps, and what is known of them here."""

import numpy as np
import scipy.linalg
from scipy.ndimage import gaussian_filter1d

import hjbpod_mpi as hjb

STEP, DISCOUNT, SIZE, PRICE = 0.1, 0.2, 24, 0.1
X = np.arange(1, SIZE + 1) / (SIZE + 1)
_SECOND_DIFFERENCE = (SIZE + 1) ** 2 * (np.eye(SIZE, k=1) + np.eye(SIZE, k=-1) - 2 * np.eye(SIZE))
A = scipy.linalg.expm(STEP * (0.05 * _SECOND_DIFFERENCE + 0.8 * np.eye(SIZE)))
B = STEP * A @ np.exp(-30 * (X[:, None] - 0.4) ** 2)
WAVES = np.sin(np.pi * np.outer([1, 2, 3], X))


def rod(y, u, cubic=0.0):
    """Unstable, unless the cubic term bounds it."""
    return A @ (y - cubic * STEP * y**3) + B @ u


def draw(random):
    return random.uniform(-1, 1, 3) @ WAVES


def rod_problem(model, bound=30, target=None, **options):
    cost, options = hjb.QuadraticCost(1 / SIZE, PRICE, target=target), {"other_starts": draw} | options
    start = 0.5 * WAVES.sum(axis=0) + (0 if target is None else target)
    return hjb.Problem(
        model, cost, hjb.ControlBox(-bound, bound), start, discount=DISCOUNT, step=STEP, horizon=4, **options
    )


def riccati():
    """The linear rod's gain and value, by SciPy."""
    a, b = (np.exp(-DISCOUNT * STEP / 2) * matrix for matrix in (A, B))
    form = scipy.linalg.solve_discrete_are(a, b, STEP / SIZE * np.eye(SIZE), STEP * PRICE)
    return np.linalg.solve(STEP * PRICE + b.T @ form @ b, b.T @ form @ a), form


def cost_of(step, law, start, steps=40):
    state, cost = start, 0.0
    for k in range(steps):
        control = law(state)
        cost += STEP * np.exp(-DISCOUNT * STEP * k) * (state @ state / SIZE + PRICE * control @ control)
        state = step(state, control)
    return cost


def recorded(step, starts=draw, law=lambda y, push: push, count=15, steps=30, noise=0.0, seed=0):
    """Runs of unequal length under smooth random pushes."""
    random, runs = np.random.default_rng(seed), []
    for number in range(count):
        states, controls = [starts(random)], []
        for push in 4 * gaussian_filter1d(random.standard_normal((steps + number % 3, 1)), 2, axis=0):
            controls.append(law(states[-1], push))
            states.append(step(states[-1], controls[-1]))
        runs.append((np.array(states), np.array(controls)))
    spread = np.vstack([states for states, _ in runs]).std()
    return [(states + noise * spread * random.standard_normal(states.shape), controls) for states, controls in runs]
