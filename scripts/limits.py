"""Default solves of the cases with limits, judged by separate code: SciPy's integrator, and IPOPT's optima.

    .venv/bin/pip install -c .venv/constraints.txt casadi
    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/limits.py [-v] [CASE ...]

A CASE is reactor, crane, hot-spot or set-point.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import hjbpod_mpi as hjb

COMM, VERBOSE, STARTS = MPI.COMM_WORLD, "-v" in sys.argv, 40
X = np.arange(1, 31) / 31
QUIET = {"print_time": False, "expand": True, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
Law = Callable[[np.ndarray, float], float]  # of the state and the control before


def react(y: Any, u: Any) -> Any:
    reacting = 7.2e10 * ca.exp(-8750 / y[1]) * y[0]
    return ca.vertcat(1 - y[0] - reacting, 350 - y[1] + 50000 / 239 * reacting + 500 / 239 * (u - y[1]))


def hoist(y: Any, u: Any) -> Any:
    return ca.vertcat(y[2], y[3], u, -4 * ca.sin(y[1]) - u * ca.cos(y[1]))


def heat(y: Any, u: Any, diffusion: float = 0.05, source: float = 0.0) -> Any:
    second = 31**2 * (ca.vertcat(y[1:], 0) - 2 * y + ca.vertcat(0, y[:-1]))
    return diffusion * second - y**3 + np.exp(-50 * (X - 0.3) ** 2) * u + source


INF = np.inf
# The rate; the weights of state, control and slew; the slew limit; the state's bounds; sub-steps of the collocation
PLANTS: dict[str, tuple[Any, ...]] = {
    "reactor": (react, [1000 / 0.09, 0], 2.5e-5, 0, INF, [-INF, 321], [INF, 327], 3),
    "crane": (hoist, [1, 1, 0.1, 0.1], 0.01, 0.01, 4, [-INF, -0.25, -1, -INF], [INF, 0.25, 1, INF], 1),
    "hot-spot": (heat, [1 / 31] * 30, 1e-4, 0, INF, [-INF] * 30, [0.65] * 30, 1),
}


class Reference:
    def __init__(self, name: str) -> None:
        self.case = case = hjb.load_case(name)
        rate, self.q, self.r, self.slew_weight, self.slew, lower, upper, self.parts = PLANTS[name]
        self.lower, self.upper, self.steps = np.array(lower), np.array(upper), len(case.times) - 1
        self.ranges = np.where(self.lower > -INF, self.upper - self.lower, self.upper).clip(max=1e300)
        self.h, self.steady = case.times[1], float(case.cost.control_target[0])
        y, u = ca.SX.sym("y", len(lower)), ca.SX.sym("u")
        running = ca.dot(ca.DM(self.q), (y - case.target) ** 2) + self.r * (u - self.steady) ** 2
        self.rate = ca.Function("rate", [y, u], [rate(y, u), running])
        a, b = ca.Function("slopes", [y, u], [ca.jacobian(rate(y, u), v) for v in (y, u)])(case.target, self.steady)
        self.terminal = solve_continuous_are(a.full(), b.full(), np.diag(self.q), self.r)

    def run(self, law: Law, start: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Its cost, its largest excess and its states."""
        states, before, cost = [start], self.steady, 0.0
        for _ in range(self.steps):
            u = law(states[-1], before)
            assert abs(u - before) <= self.slew * self.h + 1e-7
            assert self.case.controls.lower[0] - 1e-7 <= u <= self.case.controls.upper[0] + 1e-7

            def rate(_: float, z: np.ndarray, u: float = u) -> np.ndarray:
                return np.append(*(part.full() for part in self.rate(z[:-1], u)))

            end = solve_ivp(rate, (0, self.h), np.append(states[-1], 0), rtol=1e-8, atol=1e-11).y[:, -1]
            cost, before = cost + end[-1] + self.slew_weight * (u - before) ** 2 / self.h, u
            states.append(end[:-1])
        later = np.array(states[1:])
        return cost, max((np.maximum(later - self.upper, self.lower - later) / self.ranges).max(), 0), later

    def optimiser(self) -> Callable[[np.ndarray], float]:
        """By Radau collocation. It gives the least cost from a start; NaN if no control keeps the bounds."""
        size = len(self.lower)
        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(3, "radau"))
        plan, cost, before = ca.Opti(), 0, self.steady
        y = start = plan.parameter(size)
        controls = plan.variable(self.steps)
        plan.set_initial(controls, self.steady)
        plan.subject_to(plan.bounded(self.case.controls.lower[0], controls, self.case.controls.upper[0]))
        for u in ca.vertsplit(controls):
            for _ in range(self.parts):
                stages = plan.variable(size, weights.numel())
                plan.set_initial(stages, np.tile(self.case.target[:, None], weights.numel()))
                rates, running = self.rate(stages, u)
                plan.subject_to(ca.horzcat(y, stages) @ slopes == self.h / self.parts * rates)
                y, cost = stages[:, -1], cost + self.h / self.parts * running @ weights
            for k in np.flatnonzero(self.upper < INF):
                plan.subject_to(plan.bounded(self.lower[k], y[int(k)], self.upper[k]))
            if self.slew < INF:
                plan.subject_to(plan.bounded(-self.slew * self.h, u - before, self.slew * self.h))
            cost, before = cost + self.slew_weight * (u - before) ** 2 / self.h, u
        plan.minimize(cost)
        solver = ca.nlpsol("plan", "ipopt", {"x": plan.x, "p": start, "f": plan.f, "g": plan.g}, QUIET)
        fixed = {"lbg": ca.evalf(plan.lbg), "ubg": ca.evalf(plan.ubg), "x0": plan.debug.value(plan.x, plan.initial())}

        def least_cost(state: np.ndarray) -> float:
            found = solver(p=state, **fixed)
            return float(found["f"]) if solver.stats()["success"] else np.nan

        return least_cost


def solved(problem: hjb.Problem) -> tuple[hjb.Controller, float]:
    started, result = time.perf_counter(), hjb.solve(problem, comm=COMM, verbose=VERBOSE)
    if COMM.rank == 0:
        print(result.summary["headline"], *result.warnings, file=sys.stderr)
    return result.controller, time.perf_counter() - started


def with_bounds(name: str) -> str:
    reference = Reference(name)
    controller, seconds = solved(reference.case)
    starts = reference.case.sampled_starts(np.random.default_rng(12345), STARTS)[COMM.rank :: COMM.size]
    optimum = reference.optimiser()

    def law(state: np.ndarray, before: float) -> float:
        return float(controller(state, previous=before)[0])

    mine = [(*reference.run(law, start)[:2], optimum(start)) for start in starts]
    found = np.vstack(COMM.allgather(mine))
    costs, excess, least = found[np.isfinite(found[:, 2])].T
    gaps = 100 * (costs / least - 1)
    spread = f"{np.median(gaps):.2f} / {gaps.max():.2f}"
    return f"| `{name}` | {controller.law.kind} | {spread} | {100 * excess.max():.2f} | {seconds:.0f} |"


def set_points() -> str:
    """The offset is the mean over the last two of eight time units at each set point, with the sensor's noise."""
    controller, seconds = solved(hjb.load_case("set-point"))
    y, u, random, worst = ca.SX.sym("y", 30), ca.SX.sym("u"), np.random.default_rng(0), []
    for wrong in ((0.04, 0.0), (0.05, 0.1), (0.04, 0.1)):
        advance = ca.integrator("advance", "cvodes", {"x": y, "p": u, "ode": heat(y, u, *wrong)}, 0, 0.05)
        observer, state, offsets = controller.observer(), np.zeros(30), []
        for wanted in (0.3, 0.1, 0.45, 0.2, 0.4):
            outputs = []
            for _ in range(160):
                control = observer(state[15] + 0.001 * random.standard_normal(), set_point=wanted)
                state = advance(x0=state, p=control)["xf"].full().ravel()
                outputs.append(state[15])
            offsets.append(abs(np.mean(outputs[-40:]) / wanted - 1))
        worst.append(f"{100 * max(offsets):.2f}")
    return f"| `set-point` | {controller.law.kind} | offsets of {', '.join(worst)} | | {seconds:.0f} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| case | law | gap, % | excess, % | seconds |\n" + "| --- " * 5 + "|")
    for name in [word for word in sys.argv[1:] if word != "-v"] or [*PLANTS, "set-point"]:
        line = set_points() if name == "set-point" else with_bounds(name)
        if COMM.rank == 0:
            print(line, flush=True)
