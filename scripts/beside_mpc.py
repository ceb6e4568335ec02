"""Default solves of the examples in `posed_examples.py`, beside MPC by CasADi and IPOPT on the same plant.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/beside_mpc.py [-v] [NAME ...]

CVODES runs the plant for both. The MPC collocates at three Radau points a step, and rounds an on-off control.
"""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import casadi
import numpy as np
from mpi4py import MPI
from posed_examples import EXAMPLES, Example

import hjbpod_mpi as hjb

COMM, VERBOSE = MPI.COMM_WORLD, "-v" in sys.argv


def first_control(example: Example) -> np.ndarray:
    return np.array(example.first_control or [0.0] * len(example.controls[0]))


def problem_of(example: Example) -> hjb.Problem:
    size, inputs = len(example.start), len(example.controls[0])
    is_scheduled = example.is_scheduled
    running = example.running if is_scheduled else lambda y, u: example.running(y, u, 0.0)
    model = (hjb.StepModel if example.is_a_map else hjb.FunctionModel)(lambda y, u: example.rate(y, u, 0), size, inputs)
    slew = example.move_weight and example.step**2 * np.array(example.move_weight)
    return hjb.Problem(
        model,
        hjb.FunctionCost(running, target=example.target, control_target=first_control(example), slew_weight=slew),
        hjb.ControlList([0, 1]) if example.is_on_off else hjb.ControlBox(*example.controls),
        example.start,
        discount=0,
        step=example.step,
        horizon=example.step * example.steps,
        state_bounds=example.bounds and hjb.StateBounds(*example.bounds),
        terminal_cost=(example.at_the_end or 0) if example.ends else None,
    )


def equations_of(example: Example) -> casadi.Function:
    y, u, t = casadi.SX.sym("y", len(example.start)), casadi.SX.sym("u", len(example.controls[0])), casadi.SX.sym("t")
    arguments = casadi.vertsplit(y), casadi.vertsplit(u), t
    return casadi.Function("f", [y, u, t], [casadi.vertcat(*example.rate(*arguments)), example.running(*arguments)])


def move_cost(example: Example, change: object) -> object:
    return example.step * casadi.dot(casadi.DM(example.move_weight or [0] * len(example.controls[0])), change**2)


def mpc(example: Example) -> Callable:
    equations, size, step = equations_of(example), len(example.start), example.step
    slopes, _, weights = casadi.collocation_coeff(casadi.collocation_points(3, "radau"))
    units = np.maximum(np.abs(example.start), 1)
    program = casadi.Opti()
    now, before, clock = program.parameter(size), program.parameter(len(example.controls[0])), program.parameter()
    state, control, cost, controls = now, before, 0, []
    for k in range(example.prediction):
        previous, control = control, program.variable(before.numel()) * np.ptp(example.controls, axis=0)
        points = casadi.diag(units) @ program.variable(size, 1 if example.is_a_map else 3)
        program.set_initial(points, np.tile(np.c_[example.start], points.shape[1]))
        program.set_initial(control, first_control(example) + 0.01 * np.ptp(example.controls, axis=0))
        rates, running = equations(state if example.is_a_map else points, control, clock + (k + 0.5) * step)
        missed = points - rates if example.is_a_map else casadi.horzcat(state, points) @ slopes - step * rates
        program.subject_to(casadi.diag(1 / units) @ missed == 0)
        cost += step * (running if example.is_a_map else running @ weights) + move_cost(example, control - previous)
        state = points[:, -1]
        program.subject_to(program.bounded(example.controls[0], control, example.controls[1]))
        if example.bounds:
            program.subject_to(program.bounded(example.bounds[0], state, example.bounds[1]))
        controls.append(control)
    last = step * equations(state, control, clock + example.prediction * step)[1]
    program.minimize((cost + (example.at_the_end(casadi.vertsplit(state)) if example.at_the_end else last)) / step)
    program.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes", "max_iter": 300})

    def law(y: np.ndarray, previous: np.ndarray, t: float) -> np.ndarray:
        for parameter, value in ((now, y), (before, previous), (clock, t)):
            program.set_value(parameter, value)
        with suppress(RuntimeError):  # it goes on with the last iterate, as do-mpc does
            program.solve()
        found = np.clip(program.debug.value(controls[0]), *example.controls)
        program.set_initial(program.x, program.debug.value(program.x))
        return np.round(found) if example.is_on_off else found

    return law


def closed_loop(example: Example, law: Callable) -> tuple[float, float]:
    """Its cost, and its largest excess over a bound at the ends of its steps."""
    equations = equations_of(example)
    y, held = casadi.SX.sym("y", len(example.start)), casadi.SX.sym("held", len(example.controls[0]) + 1)
    rate, running = equations(y, held[:-1], held[-1])
    system = {"x": y, "p": held, "ode": rate, "quad": running}
    plant = casadi.integrator("plant", "cvodes", system, 0, example.step, {"reltol": 1e-9, "quad_err_con": True})
    state, previous, cost, excess = np.array(example.start, float), first_control(example), 0.0, 0.0
    for k in range(example.steps):
        control, middle = np.atleast_1d(law(state, previous, k * example.step)), (k + 0.5) * example.step
        if example.is_a_map:
            reached, paid = equations(state, control, middle)
            paid *= example.step
        else:
            found = plant(x0=state, p=[*control, middle])
            reached, paid = found["xf"], found["qf"]
        cost += float(paid + move_cost(example, casadi.DM(control - previous)))
        state, previous = reached.full().ravel(), control
        if example.bounds:
            excess = max(excess, *(example.bounds[0] - state), *(state - example.bounds[1]))
    return cost + (example.at_the_end(state) if example.at_the_end else 0), excess


def row(name: str) -> str:
    example, started = EXAMPLES[name], time.perf_counter()
    result = hjb.solve(problem_of(example), comm=COMM, verbose=VERBOSE)
    seconds = time.perf_counter() - started
    if COMM.rank:
        return ""
    if VERBOSE:
        print(result.cost, result.summary["headline"], *result.warnings, sep="\n")
    ours = closed_loop(example, lambda y, previous, t: result.controller(y, previous=previous, time=t))
    theirs = closed_loop(example, mpc(example))
    cells = name, *(f"{cost:.5g} | {excess:.1g}" for cost, excess in (ours, theirs)), len(result.warnings)
    return f"| {' | '.join(map(str, cells))} | {seconds:.0f} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| example | our cost | excess | MPC's cost | excess | warnings | seconds |\n" + "| --- " * 7 + "|")
    for chosen in [word for word in sys.argv[1:] if word != "-v"] or EXAMPLES:
        line = row(chosen)
        if COMM.rank == 0:
            print(line, flush=True)
