"""Random nonlinear plants, and a judge of their controllers that shares no code with the package."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb

KINDS = ("polynomial", "trigonometric", "friction", "saturation", "square root", "stiff", "badly scaled")
STEP, STEPS, NOISE, HORIZONS = 0.1, 50, 1e-4, 4
QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 150}}


class Plant:
    """Its own states are of size 1; the problem's are those times `units`."""

    def __init__(self, seed):
        random, self.kind = np.random.default_rng([seed, 25]), KINDS[seed % len(KINDS)]
        self.size = size = int(random.choice(np.arange(1, 7), p=[0.2, 0.35, 0.2, 0.1, 0.08, 0.07]))
        self.inputs = 1 + (size > 1 and random.random() < 0.3)
        a, self.b = random.standard_normal((size, size)) / np.sqrt(size), random.standard_normal((size, self.inputs))
        self.a = a + (random.uniform(-1, 0.4) - np.linalg.eigvals(a).real.max()) * np.eye(size)
        self.mixing, self.strength = random.standard_normal((size, size)) / np.sqrt(size), random.uniform(0.2, 1, size)
        self.units = 10 ** random.uniform(-4, 4, size) if self.kind == "badly scaled" else np.ones(size)
        self.q, self.r = 10 ** random.uniform(-0.7, 0.5, size), 10 ** random.uniform(-1.5, 0.3)
        self.start = random.uniform(0.3, 1.5, size) * random.choice([-1, 1], size)
        self.start *= 0.5 if self.kind == "square root" else 1
        self.bound, self.discount = 10 ** random.uniform(-0.2, 0.7), float(random.choice([0.3, 0.6, 1.2]))
        self.is_map = self.kind != "stiff" and random.random() < 0.3
        self.is_matrix = self.kind == "polynomial" and not self.is_map
        addition = random.random()
        self.limit = 1.05 * abs(self.start[-1]) if addition < 0.1 and size == 2 else np.inf
        self.sensing = np.eye(size)[: (size + 1) // 2] if addition > 0.88 else None
        choices = [{}, {"law": "riccati"}, {"nodes": 2000}]  # poorer laws try the verdict harder
        self.settings = choices[random.choice(3, p=[0.5, 0.3, 0.2])]

    def rate(self, y, u, xp=np):
        def each(function, values):
            return [function(values[i]) for i in range(values.shape[0])]

        def joined(parts):
            return np.array(parts) if xp is np else ca.vertcat(*parts)

        linear, pushes, strength = self.a @ y, self.b @ u, self.strength
        if self.kind in ("polynomial", "badly scaled"):
            return linear + pushes + 0.5 * self.mixing @ (y * y) - 0.4 * np.diag(strength) @ (y * y * y)
        if self.kind == "trigonometric":
            return (
                linear + pushes + 2 * self.mixing @ joined(each(lambda x: xp.sin(2 * x) / 2 - x, y)) - 0.1 * y * y * y
            )
        if self.kind == "friction":
            return linear + pushes - np.diag(0.4 * strength) @ joined(each(lambda x: xp.tanh(x / 0.02), y))
        if self.kind == "saturation":
            return self.a @ joined(each(xp.tanh, y)) - 0.2 * y + self.b @ joined(each(xp.tanh, u))
        if self.kind == "square root":  # tanks in a row, about the level 1
            outflows = np.diag(1 + strength) @ joined(each(lambda x: xp.sqrt(1 + x) - 1, y))
            return (np.eye(self.size, k=-1) - np.eye(self.size)) @ outflows + 0.15 * np.abs(self.b) @ u
        last = np.diag(np.eye(self.size)[-1])
        return (np.eye(self.size) + 300 * last) @ (linear + pushes - 2 * last @ y - 0.3 * y * y * y)

    def mapped(self, y, u, xp=np):
        return y + STEP * self.rate(y + STEP / 2 * self.rate(y, u, xp), u, xp)

    def problem(self):
        units, function = self.units, self.mapped if self.is_map else self.rate
        model = (hjb.StepModel if self.is_map else hjb.FunctionModel)(
            lambda y, u: units * function(y / units, u), self.size, self.inputs
        )
        if self.is_matrix:
            squares = hjb.Polynomial([0, 0, 0.5], outer=self.mixing)
            model = hjb.Model(
                self.a, self.b, nonlinearity=[squares, hjb.Polynomial([0, 0, 0, -0.4], outer=np.diag(self.strength))]
            )
        options = {"discount": self.discount, "step": STEP, "horizon": STEP * STEPS}
        if self.limit < np.inf:
            options["state_bounds"] = hjb.StateBounds(-self.limit, self.limit, output=(np.eye(self.size) / units)[-1:])
        if self.sensing is not None:
            options["sensors"] = hjb.Sensors(self.sensing / units, NOISE)
        cost, box = hjb.QuadraticCost(self.q / units**2, self.r), hjb.ControlBox(-self.bound, self.bound)
        return hjb.Problem(model, cost, box, units * self.start, **options)

    def step(self, y, u):
        """The next state, and the step's cost."""
        if self.is_map:
            return self.mapped(y, u), STEP * (self.q @ y**2 + self.r * u @ u)

        def rate(time, z):
            return np.append(
                self.rate(z[:-1], u), np.exp(-self.discount * time) * (self.q @ z[:-1] ** 2 + self.r * u @ u)
            )

        found = solve_ivp(rate, (0, STEP), np.append(y, 0), "LSODA", rtol=1e-6, atol=1e-9)
        return found.y[:-1, -1].round(100), found.y[-1, -1] if found.success else np.nan

    def run(self, law, steps=STEPS):
        """States, controls and each step's discounted cost. It ends with an infinite one if it fails."""
        states, controls, costs = [self.start], [], []
        with np.errstate(all="ignore"):
            while len(costs) < steps and np.sum(costs) < np.inf:
                controls.append(law(states[-1]))
                state, cost = self.step(states[-1], controls[-1])
                costs.append(
                    cost * np.exp(-self.discount * STEP * len(costs)) if np.abs(state).max() + cost < 1e4 else np.inf
                )
                states.append(state)
        return np.array(states), np.array(controls), np.array(costs)

    def least_cost(self, guesses, parts):
        """By IPOPT from each guess of states and controls, with so many Radau intervals a step."""
        y, u, stages = ca.SX.sym("y", self.size), ca.SX.sym("u", self.inputs), 1 if self.is_map else 3 * parts
        inner = ca.SX.sym("inner", self.size, stages)

        def running(state):
            return ca.dot(ca.DM(self.q), state**2) + self.r * ca.sumsqr(u)

        defects, cost, before, ends = (
            [],
            0,
            y,
            STEP * np.linspace(0, 1, parts + 1) ** (3 if self.kind == "stiff" else 1),
        )
        slopes, _, weights = ca.collocation_coeff(points := ca.collocation_points(3, "radau"))
        for part in range(0 if self.is_map else parts):
            own, length = inner[:, 3 * part : 3 * part + 3], ends[part + 1] - ends[part]
            for k, point in enumerate(points):
                defects.append(ca.horzcat(before, own) @ slopes[:, k] - length * self.rate(own[:, k], u, ca))
                cost += (
                    length * weights[k] * np.exp(-self.discount * (ends[part] + length * point)) * running(own[:, k])
                )
            before = own[:, -1]
        if self.is_map:
            defects, cost = [inner - self.mapped(y, u, ca)], STEP * running(y)
        step = ca.Function("step", [y, u, inner], [ca.vertcat(*defects), cost]).map(STEPS)
        states, controls = ca.MX.sym("states", self.size, stages * STEPS), ca.MX.sym("controls", self.inputs, STEPS)
        defects, costs = step(ca.horzcat(self.start, states[:, stages - 1 : -1 : stages]), controls, states)
        program = {"x": ca.veccat(states, controls), "f": costs @ np.exp(-self.discount * STEP * np.arange(STEPS))}
        solver, limits = (
            ca.nlpsol("optimum", "ipopt", program | {"g": ca.vec(defects)}, QUIET),
            np.full(states.shape[::-1], np.inf),
        )
        limits[stages - 1 :: stages, -1] = self.limit
        limits, least = np.append(limits, np.full(controls.numel(), self.bound)), np.inf
        for along, held in guesses:
            found = solver(x0=np.append(along[1:].repeat(stages, axis=0), held), lbx=-limits, ubx=limits, lbg=0, ubg=0)
            least = min(least, float(found["f"])) if solver.stats()["success"] else least
        return least


class Judged(NamedTuple):
    """`lies` make a pass a false one. Those and any other `faults` make a warning a true one."""

    lies: list
    faults: list
    gap: float


def judge(plant, result):
    controller, random = result.controller, np.random.default_rng(0)
    states, controls, costs = plant.run(lambda y: controller(plant.units * y), HORIZONS * STEPS)
    if (cost := costs[:STEPS].sum()) == np.inf:
        return Judged(["blows up"], [], np.inf)
    guesses = [(states[: STEPS + 1], controls[:STEPS]), (0 * states[: STEPS + 1], 0 * controls[:STEPS])]
    for sign in (-1, 1):
        pushes = iter(sign * plant.bound * random.uniform(0.5, 1, plant.inputs) * (np.arange(STEPS) < 10)[:, None])
        if (
            pushed := plant.run(
                lambda y, pushes=pushes: np.clip(
                    controller(plant.units * y) + 2 * next(pushes), -plant.bound, plant.bound
                )
            )
        )[2].sum() < np.inf:
            guesses.append(pushed[:2])
    gap = cost / plant.least_cost(guesses, 1) - 1
    gap = cost / plant.least_cost(guesses, 8) - 1 if gap > 0.01 and not plant.is_map else gap  # it must be no artefact
    sensed = result.summary["sensors"]
    lies = {
        "cost": abs(result.cost / cost - 1) > 0.02,
        "gap": gap > (result.gap or 0) + 0.02,
        "limit": np.abs(states[: STEPS + 1, -1]).max() > 1.01 * plant.limit,  # by 0.5 % of its range
    }
    faults = {
        "poor": gap > 0.02,
        "unsettled": not np.ptp(states[-STEPS // 2 :], axis=0).max() < 0.01 * np.abs(states[:STEPS]).max(),
        "value": not abs(controller.value(plant.units * plant.start) / costs.sum() - 1) < 0.1,
    }
    if plant.sensing is not None:
        observer = controller.observer()
        seen, _, paid = plant.run(
            lambda y: observer(plant.sensing @ y + NOISE * random.standard_normal(len(plant.sensing)))
        )
        lies["sensors"] = not abs((sensed["cost"] or np.inf) / paid.sum() - 1) <= 0.02
        lies["limit"] |= np.abs(seen[:, -1]).max() > 1.01 * plant.limit
        faults["through the sensors"] = not paid.sum() < 1.02 * (sensed["lqg_cost"] or np.inf)
    return Judged(*([name for name, holds in found.items() if holds] for found in (lies, faults)), gap)


def outcome(result, judged):
    if result.warnings:
        return "true warning" if judged.lies or judged.faults else "false alarm"
    return "false pass" if judged.lies else "true pass"
