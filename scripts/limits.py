"""Default solves of the cases with limits, judged by separate code: SciPy's integrator, and IPOPT's optima.

    .venv/bin/pip install -c .venv/constraints.txt casadi
    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/limits.py [-v] [CASE ...]

A CASE is reactor, crane, hot-spot or set-point. The MPC is expanded, warm-started and ends on the Riccati value; its
horizon is the shortest of a few that keeps the bounds at a cost like the law's.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import hjbpod_mpi as hjb
from hjbpod_mpi.files.c_source import c_source

COMM, VERBOSE, STARTS, HORIZONS = MPI.COMM_WORLD, "-v" in sys.argv, 40, (3, 5, 10, 20, 40)
X = np.arange(1, 31) / 31
QUIET = {"print_time": False, "expand": True, "ipopt": {"print_level": 0, "sb": "yes"}}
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

    def planner(self, steps: int, is_online: bool) -> Callable[[np.ndarray, float], tuple[float, float]]:
        """By Radau collocation. It gives the least cost, NaN if none keeps the bounds, and the first control."""
        size, parts = len(self.lower), 1 if is_online else self.parts
        slopes, _, weights = ca.collocation_coeff(ca.collocation_points(2 if is_online else 3, "radau"))
        plan, cost = ca.Opti(), 0
        y, before = start, first = plan.parameter(size), plan.parameter()
        controls = plan.variable(steps)
        plan.set_initial(controls, self.steady)
        plan.subject_to(plan.bounded(self.case.controls.lower[0], controls, self.case.controls.upper[0]))
        for u in ca.vertsplit(controls):
            for _ in range(parts):
                stages = plan.variable(size, weights.numel())
                plan.set_initial(stages, np.tile(self.case.target[:, None], weights.numel()))
                rates, running = self.rate(stages, u)
                plan.subject_to(ca.horzcat(y, stages) @ slopes == self.h / parts * rates)
                y, cost = stages[:, -1], cost + self.h / parts * running @ weights
            for k in np.flatnonzero(self.upper < INF):
                plan.subject_to(plan.bounded(self.lower[k], y[int(k)], self.upper[k]))
            if self.slew < INF:
                plan.subject_to(plan.bounded(-self.slew * self.h, u - before, self.slew * self.h))
            cost, before = cost + self.slew_weight * (u - before) ** 2 / self.h, u
        plan.minimize(cost + is_online * ca.bilin(self.terminal, y - self.case.target))
        warm = {"warm_start_init_point": "yes", "mu_init": 1e-5, "tol": 1e-5, "warm_start_mult_bound_push": 1e-6}
        options = QUIET | {"ipopt": QUIET["ipopt"] | (warm if is_online else {"tol": 1e-9})}  # type: ignore[operator]
        solver = ca.nlpsol(
            "plan", "ipopt", {"x": plan.x, "p": ca.vertcat(start, first), "f": plan.f, "g": plan.g}, options
        )
        fixed = {"lbg": ca.evalf(plan.lbg), "ubg": ca.evalf(plan.ubg), "x0": plan.debug.value(plan.x, plan.initial())}

        def solved(state: np.ndarray, previous: float) -> tuple[float, float]:
            found = solver(p=np.append(state, previous), **fixed)
            if is_online and solver.stats()["success"]:
                fixed.update(x0=found["x"], lam_g0=found["lam_g"])
            return float(found["f"]) if solver.stats()["success"] else np.nan, float(found["x"][0])

        return solved

    def mpc(self, steps: int, start: np.ndarray) -> tuple[float, float, float]:
        """Its cost, its excess and the median seconds of a call."""
        plan, seconds = self.planner(steps, True), []

        def law(state: np.ndarray, before: float) -> float:
            started, wanted = time.perf_counter(), plan(state, before)[1]
            seconds.append(time.perf_counter() - started)
            wanted = np.clip(wanted, before - self.slew * self.h, before + self.slew * self.h)
            return float(np.clip(wanted, self.case.controls.lower[0], self.case.controls.upper[0]))

        return *self.run(law, start)[:2], float(np.median(seconds))


def seconds_in_c(controller: hjb.Controller, states: np.ndarray) -> float:
    many = (
        "void many(const double *y, int count) { double u[2] = {0, 0}; for (int k = 0; k < count; k++) "
        "hjbpod_control_with(y + k * HJBPOD_STATES, u + k % 2, 0, u + 1 - k % 2); }"
    )
    source, states = c_source(controller, "law"), np.tile(states, (200, 1))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "controller.h").write_text(source.header)
        (folder / "controller.c").write_text(source.code)
        (folder / "many.c").write_text('#include "controller.h"\n' + many)
        command = "cc -O3 -march=native -shared -fPIC controller.c many.c -lm -o c.so"
        subprocess.run(command.split(), cwd=folder, check=True)
        library, started = ctypes.CDLL(str(folder / "c.so")), time.perf_counter()
        library.many(ctypes.c_void_p(states.ctypes.data), len(states))
        return (time.perf_counter() - started) / len(states)


def solved(problem: hjb.Problem) -> tuple[hjb.Controller, float]:
    started, result = time.perf_counter(), hjb.solve(problem, comm=COMM, verbose=VERBOSE)
    if COMM.rank == 0:
        print(result.summary["headline"], *result.warnings, file=sys.stderr)
    return result.controller, time.perf_counter() - started


def with_bounds(name: str) -> str:
    reference = Reference(name)
    controller, seconds = solved(reference.case)
    starts = reference.case.sampled_starts(np.random.default_rng(12345), STARTS)[COMM.rank :: COMM.size]
    optimum = reference.planner(reference.steps, False)

    def law(state: np.ndarray, before: float) -> float:
        return float(controller(state, previous=before)[0])

    mine = [(*reference.run(law, start)[:2], optimum(start, reference.steady)[0]) for start in starts]
    found = np.vstack(COMM.allgather(mine))
    costs, excess, least = found[np.isfinite(found[:, 2])].T
    gaps, line = 100 * (costs / least - 1), ""
    if COMM.rank == 0:
        cost, _, states = reference.run(law, reference.case.initial_state)
        for steps in HORIZONS:
            of_mpc, its_excess, call = reference.mpc(steps, reference.case.initial_state)
            if of_mpc <= 1.01 * cost and its_excess <= 5e-3:
                break
        in_c = seconds_in_c(controller, states)
        line = (
            f"| {name} | {controller.law.kind} | {seconds:.0f} | {np.median(gaps):.2f} / {gaps.max():.2f} | "
            f"{100 * excess.max():.2f} | {len(gaps)} | {1e6 * in_c:.2g} | {steps}, {of_mpc / cost:.3f}, "
            f"{1e3 * call:.2g} | {call / in_c:.0f} |"
        )
    return COMM.bcast(line)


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
    return f"| set-point | {controller.law.kind} | {seconds:.0f} | offsets, %: {', '.join(worst)} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| case | law | seconds | gap, % | excess, % | starts | C, µs | MPC's steps, cost ratio, ms | speed-up |")
    for name in [word for word in sys.argv[1:] if word != "-v"] or [*PLANTS, "set-point"]:
        line = set_points() if name == "set-point" else with_bounds(name)
        if COMM.rank == 0:
            print(line, flush=True)
