"""Plants with constraints, and their closed loops by separate code: classical Runge-Kutta steps, for many starts."""

from dataclasses import dataclass

import numpy as np

import hjbpod_mpi as hjb

CART = hjb.Model([[0, 1], [0, 0]], [0, 1])


def cart_rate(y, u):
    return np.array([y[1], u[0]])


def cart(start, most_force, state_weight=1, control_weight=1, **options):
    """x'' = u."""
    options = {"discount": 0, "step": 0.1, "horizon": 12} | options
    controls = most_force if isinstance(most_force, hjb.ControlBox) else hjb.ControlBox(-most_force, most_force)
    return hjb.Problem(CART, hjb.QuadraticCost(state_weight, control_weight), controls, start, **options)


def within_the_disc(y, u):
    return 0.25 - (y[0] + 1.5) ** 2 - y[1] ** 2


def obstacle():
    """Two carts at right angles, which have to go round a disc."""
    return hjb.Problem(
        hjb.Model(np.eye(4, k=2), np.eye(4, 2, -2)), hjb.QuadraticCost([1, 1, 0.1, 0.1], 0.1),
        hjb.ControlBox([-1, -1], [1, 1]), [-3, 0.1, 0, 0], discount=0, step=0.1, horizon=8, name="obstacle",
        constraints=within_the_disc,
        other_starts=lambda random: [random.uniform(-3.5, -2.5), random.uniform(-1, 1), 0, 0],
    )  # fmt: skip


OBSTACLE_OPTIMA = {(-3, 0.1): 13.0531, (-3, -0.4): 13.1438, (-2.6, 0.02): 9.38955, (-3.4, 0.8): 18.0682}


def closed_loops(controller, rate, excess, starts, step, steps, parts=20, cost=None):
    """For each start: the largest `excess(y, u)` at `parts` points in each step, the last state, and the cost."""
    y = np.array(starts, float, ndmin=2).T
    u = np.tile(controller.first_control, (y.shape[1], 1)).T
    largest, total, h = np.full(y.shape[1], -np.inf), np.zeros(y.shape[1]), step / parts
    with np.errstate(all="ignore"):
        for k in range(steps):
            is_lost = ~(np.abs(y).max(axis=0) < 1e6)
            largest[is_lost], y[:, is_lost] = np.inf, 0
            u = controller(y.T, previous=u.T, time=k * step).T
            for part in range(parts + 1):
                largest = np.maximum(largest, np.atleast_2d(excess(y, u)).max(axis=0))
                total += h * (0.5 if part in (0, parts) else 1) * cost(y, u) if cost else 0
                if part < parts:
                    a = rate(y, u)
                    b = rate(y + h / 2 * a, u)
                    c = rate(y + h / 2 * b, u)
                    y = y + h / 6 * (a + 2 * b + 2 * c + rate(y + h * c, u))
    return np.nan_to_num(largest, nan=np.inf), y.T, total


@dataclass
class RandomPlant:
    """A nonlinear oscillator, in random units, with a bound and perhaps a curved constraint that some starts break."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng([self.seed, 33])
        self.stiffness, self.damping, self.cubic = random.uniform([-0.5, -0.2, 0], [2, 0.5, 0.5])
        self.units, self.step = 10 ** random.uniform(-2, 2, 2), random.choice([0.1, 0.2, 0.3])
        self.force, self.speed, self.spread = random.uniform([1.5, 0.4, 0.8], [4, 1, 2])
        self.kind, self.weight = random.choice(["speed", "position", "ellipse"]), 10 ** random.uniform(-1.5, 0)
        self.steps = round(9 / self.step)

    def rate(self, y, u):
        x, v = y[0] / self.units[0], y[1] / self.units[1]
        force = u[0] - self.stiffness * x - self.damping * v - self.cubic * x**3
        return np.array([self.units[0] * v, self.units[1] * force])

    def excess(self, y, u):
        x, v = y[0] / self.units[0], y[1] / self.units[1]
        if self.kind == "ellipse":
            return (x / (1.3 * self.spread)) ** 2 + (v / (1.5 * self.speed)) ** 2 - 1
        return np.abs(v) - self.speed if self.kind == "speed" else -x - 0.1 * self.spread

    def draw(self, random):
        lowest = 0 if self.kind == "position" else -self.spread
        return self.units * random.uniform([lowest, -0.9 * self.speed], [self.spread, 0.9 * self.speed])

    def problem(self):
        limits = {
            "speed": {"state_bounds": hjb.StateBounds(-self.speed, self.speed, output=[0, 1 / self.units[1]])},
            "position": {"state_bounds": hjb.StateBounds([-0.1 * self.spread * self.units[0], -np.inf], np.inf)},
            "ellipse": {"constraints": self.excess},
        }
        return hjb.Problem(
            hjb.FunctionModel(self.rate, 2), hjb.QuadraticCost(self.units**-2, self.weight),
            hjb.ControlBox(-self.force, self.force), self.units * [0.5 * self.spread, 0], discount=0, step=self.step,
            horizon=self.step * self.steps, other_starts=self.draw, **limits[self.kind],
        )  # fmt: skip

    def failures(self, controller, count):
        """Of so many fresh closed loops, how many break the constraint or do not settle."""
        random = np.random.default_rng([self.seed, 34])
        starts = [self.draw(random) for _ in range(count)]
        excess, ends, _ = closed_loops(controller, self.rate, self.excess, starts, self.step, 2 * self.steps)
        return int(np.sum((excess > 0) | (np.linalg.norm(ends / self.units, axis=1) > 0.1 * self.spread)))
