"""A call of the exported `crane` controller, beside MPC that CasADi generates as C. Both are compiled alike.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/crane_in_c.py [RESULT]

RESULT is the folder of a solved `crane`; without it the case is solved first. The MPC is `sqpmethod` with `qrqp`:
multiple shooting by one Runge-Kutta step, warm-started, at most ten iterations, and the Riccati value at the end.
Each call of the closed loop from (4, 0, 0, 0) is repeated in C and timed. The gap is to IPOPT's optimum.
"""

import ctypes
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import casadi as ca
import numpy as np
from limits import Reference
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.files.c_source import c_source

COMM = MPI.COMM_WORLD
FLAGS = "-O2", "-O2 -march=native"
REPEATS = 200
STEPS = 5  # of the MPC, with which its gap is like ours

OURS = """#include "controller.h"
void repeat(const double *given, double *found, int count) {
    hjbpod_real state[4], previous = given[4], control;
    for (int a = 0; a < 4; a++) state[a] = given[a];
    for (int k = 0; k < count; k++) hjbpod_control_with(state, &previous, 0, &control);
    found[0] = control;
}"""
THEIRS = """#include "mpc.c"
void repeat(const double *given, double *found, int count) {
    static casadi_int integers[%d];
    static double reals[%d];
    const double *arguments[%d] = {given};
    double *results[%d] = {found};
    for (int k = 0; k < count; k++) mpc(arguments, results, integers, reals, 0);
}"""


def mpc(reference: Reference, steps: int) -> ca.Function:
    """From (state, previous control, last plan and multipliers) to (control, plan and multipliers)."""
    step = reference.h
    given = ca.SX.sym("given", 5)
    plan = ca.SX.sym("plan", 5, steps)  # each column: a control, and the state that it leads to
    state, previous, cost, links = given[:4], given[4], 0, []
    for column in ca.horzsplit(plan):
        control = column[0]
        stages = [reference.rate(state, control)]
        for share in (0.5, 0.5, 1):
            stages.append(reference.rate(state + share * step * stages[-1][0], control))
        moved, paid = (step / 6 * (a + 2 * b + 2 * c + d) for a, b, c, d in zip(*stages, strict=True))
        cost += paid + reference.slew_weight * (control - previous) ** 2 / step
        links += [state + moved - column[1:], control - previous]
        state, previous = column[1:], control
    program = {"x": ca.vec(plan), "p": given, "f": cost + ca.bilin(reference.terminal, state), "g": ca.vertcat(*links)}
    quiet = dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time"), False)
    inner = dict.fromkeys(("print_iter", "print_header", "print_info", "error_on_fail"), False)
    solver = ca.nlpsol(
        "solver", "sqpmethod", program, quiet | {"qpsol": "qrqp", "qpsol_options": inner, "max_iter": 10}
    )
    limits = np.tile(np.append(2, reference.upper), steps)
    slack = np.tile([0, 0, 0, 0, reference.slew * step], steps)
    arguments = ca.MX.sym("arguments", 5 + 15 * steps)
    now, guess, of_limits, of_links = ca.vertsplit(arguments, [0, 5, 5 + 5 * steps, 5 + 10 * steps, 5 + 15 * steps])
    found = solver(p=now, x0=guess, lam_x0=of_limits, lam_g0=of_links, lbx=-limits, ubx=limits, lbg=-slack, ubg=slack)
    return ca.Function("mpc", [arguments], [ca.vertcat(found["x"][0], found["x"], found["lam_x"], found["lam_g"])])


def measured(reference: Reference, files: list[str], flags: str, memory: int) -> tuple[float, np.ndarray]:
    """The closed loop's cost, and the microseconds of each of its calls. `memory` numbers pass to the next call."""
    name = f"./{time.monotonic_ns()}.so"
    subprocess.run(["cc", *flags.split(), "-shared", "-fPIC", *files, "-lm", "-o", name], check=True)
    repeat = ctypes.CDLL(name).repeat
    found = np.zeros(1 + memory)
    seconds = []

    def law(state: np.ndarray, previous: float) -> float:
        given = np.concatenate([state, [previous], found[1:]])
        started = time.perf_counter()
        repeat(ctypes.c_void_p(given.ctypes.data), ctypes.c_void_p(found.ctypes.data), REPEATS)
        seconds.append((time.perf_counter() - started) / REPEATS)
        reach = reference.slew * reference.h
        return float(np.clip(np.clip(found[0], previous - reach, previous + reach), -2, 2))

    return reference.run(law, reference.case.initial_state)[0], 1e6 * np.array(seconds)


def main(controller: hjb.Controller) -> None:
    reference = Reference("crane")
    optimum = reference.optimiser()(reference.case.initial_state)

    def print_row(label: str, files: list[str], memory: int = 0) -> None:
        cells = []
        for flags in FLAGS:
            cost, calls = measured(reference, files, flags, memory)
            cells.append(f"{np.median(calls):.2f} / {calls.max():.0f}")
        print(f"| {label} | {100 * (cost / optimum - 1):.2f} | {' | '.join(cells)} |", flush=True)

    print(f"| controller | gap, % | {' | '.join(f'µs, `{flags}`' for flags in FLAGS)} |\n" + "| --- " * 4 + "|")
    for precision in ("double", "single"):
        source = c_source(controller, "crane", precision=precision)
        for name, text in (("controller.h", source.header), ("controller.c", source.code), ("ours.c", OURS)):
            Path(name).write_text(text)
        print_row(f"ours, {precision} precision", ["controller.c", "ours.c"])
    function = mpc(reference, STEPS)
    function.generate("mpc.c")
    Path("theirs.c").write_text(THEIRS % (function.sz_iw(), function.sz_w(), function.sz_arg(), function.sz_res()))
    print_row(f"MPC over {STEPS} steps", ["theirs.c"], 15 * STEPS)


if __name__ == "__main__":
    crane = (
        hjb.Controller.load(sys.argv[1]) if sys.argv[1:] else hjb.solve(hjb.load_case("crane"), comm=COMM).controller
    )
    if COMM.rank == 0:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            main(crane)
