"""The measurements that `peers.py` starts under MPI. Each prints one line of JSON."""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numba
import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.sparse.linalg import splu

import hjbpod_mpi as hjb
from hjbpod_mpi.cases.wake import _flow
from hjbpod_mpi.hjb import kernels
from hjbpod_mpi.hjb.bellman import Assembled
from hjbpod_mpi.hjb.fast.window import reach_of, share_estimate
from hjbpod_mpi.hjb.nodes import LocalNodes, partition_for
from hjbpod_mpi.optimisation.full_riccati import full_laws
from hjbpod_mpi.optimisation.guesses import optima_from
from hjbpod_mpi.optimisation.initial_conditions import InitialConditions
from hjbpod_mpi.optimisation.riccati import sampled_law
from hjbpod_mpi.optimisation.trajectories import optimise
from hjbpod_mpi.plants.substeps import FINE
from hjbpod_mpi.problem.traced import traced
from hjbpod_mpi.reduction.surrogate import deviations_along, galerkin_model, whole_model
from hjbpod_mpi.runtime.memory import peak_of_this_rank
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.runtime.rows import owned_rows
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.rollouts import Rollouts, roll_out, runs_under
from hjbpod_mpi.synthesis.grid.equation import Equation
from hjbpod_mpi.synthesis.schemes import largest_equation
from hjbpod_mpi.tasks.setup import make_task

COMM = MPI.COMM_WORLD
FOLDER, REPEATS = Path(sys.argv[2]), int(sys.argv[3])
PEER_STARTS, PENDULUM_SPACINGS = 4, (0.04, 0.02, 0.01)


def timed(work: Callable[[], Any], repeats: int = REPEATS) -> tuple[float, Any]:
    """Median seconds of the slowest rank after one run to warm up, and the result."""
    result, seconds = work(), []
    for _ in range(repeats):
        COMM.Barrier()
        started = time.perf_counter()
        work()
        seconds.append(COMM.allreduce(time.perf_counter() - started, op=MPI.MAX))
    return median(seconds), result


def reference(modes: int = 3, spacing: float = 0.1) -> Equation:
    settings = hjb.Settings(scheme="paper", modes=modes, spacing=spacing)
    return largest_equation(make_task(hjb.load_case("advection-diffusion"), settings, COMM, Progress()))


def quantecon() -> dict[str, float]:
    from quantecon.markov import DiscreteDP

    equation = reference()
    grid, scheme = equation.grid, equation.scheme

    def assemble() -> tuple[np.ndarray, Any]:
        nodes = grid.nodes(np.arange(grid.size))
        shape = grid.size, len(scheme.controls), grid.dimension + 1
        columns, weights, costs = np.empty(shape, np.int32), np.empty(shape), np.empty(shape[:2])
        spacings, last = (grid.upper - grid.lower) / (np.array(grid.shape) - 1), np.array(grid.shape) - 1
        for index, control in enumerate(scheme.controls):
            next_states, costs[:, index] = scheme.move(nodes, control)
            places = np.clip((next_states.T - grid.lower) / spacings, 0, last)
            cells = np.minimum(places.astype(int), last - 1)
            order = np.argsort(cells - places, axis=1)
            columns[:, index] = np.cumsum(np.column_stack([cells @ grid.strides, np.take(grid.strides, order)]), axis=1)
            weights[:, index] = -np.diff(np.take_along_axis(places - cells, order, axis=1), prepend=1, append=0)
        pointers = np.arange(0, weights.size + 1, shape[2], dtype=np.int32)
        return costs, sparse.csr_matrix((weights.ravel(), columns.ravel(), pointers), shape=(costs.size, grid.size))

    assembly, (costs, matrix) = timed(assemble)
    states, actions = np.divmod(np.arange(costs.size), costs.shape[1])
    program = DiscreteDP(-costs.ravel(), matrix, scheme.discount_factor, states, actions)
    # Its value is within epsilon / 2, so this matches our tolerance of 1e-6.
    runs = {k: timed(lambda k=k: program.solve("mpi", epsilon=2e-6, k=k, max_iter=5000)) for k in (20, 35, 50, 75, 100)}
    best = min(runs, key=lambda k: runs[k][0])
    np.save(FOLDER / "peer.npy", -runs[best][1].v)
    return {"assembly": assembly, "solve": runs[best][0], "k": best}


def _swing_ups(law: Callable[[np.ndarray], np.ndarray]) -> float:
    """The mean cost of Pendulum-v1 from 500 of its starts, by separate code."""
    angles, speeds = np.random.default_rng(5).uniform([-np.pi, -1], [np.pi, 1], (500, 2)).T
    total = 0.0
    for _ in range(200):
        angles, speeds, costs = _pendulum_step(angles, speeds, law(np.column_stack([angles, speeds])).ravel())
        total += costs.mean()
    return total


def _pendulum_step(angles: np.ndarray, speeds: np.ndarray, torques: np.ndarray) -> tuple[np.ndarray, ...]:
    later = np.clip(speeds + 0.05 * (15 * np.sin(angles) + 3 * torques), -8, 8)
    return (angles + 0.05 * later + np.pi) % (2 * np.pi) - np.pi, later, angles**2 + 0.1 * speeds**2 + 1e-3 * torques**2


def pendulum_by_quantecon() -> list[dict[str, float]]:
    """Bilinear interpolation on even grids, and a law that looks one step ahead. Its own compilation is not counted."""
    from quantecon.markov import DiscreteDP

    torques, discount, found = np.linspace(-2, 2, 21), np.exp(-0.02 * 0.05), []
    for spacing in PENDULUM_SPACINGS:
        shape = np.ceil(np.array([2 * np.pi, 16]) / spacing).astype(np.int32) + 1

        def stage(points: np.ndarray, shape: np.ndarray = shape) -> tuple[np.ndarray, Any]:
            angles, speeds, costs = _pendulum_step(points[:, :1], points[:, 1:], torques)
            places = np.array([angles.ravel() / np.pi + 1, speeds.ravel() / 8 + 1]) * (shape[:, None] - 1) / 2
            a, b = places - (cells := np.minimum(places.astype(np.int32), shape[:, None] - 2))
            weights = np.column_stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b]).ravel()
            columns = ((shape[1] * cells[0] + cells[1])[:, None] + np.int32([0, 1, shape[1], shape[1] + 1])).ravel()
            pointers = np.arange(0, weights.size + 1, 4, dtype=np.int32)
            return costs, sparse.csr_matrix((weights, columns, pointers), shape=(costs.size, shape.prod()))

        def solved(shape: np.ndarray = shape) -> np.ndarray:
            axes = np.meshgrid(np.linspace(-np.pi, np.pi, shape[0]), np.linspace(-8, 8, shape[1]), indexing="ij")
            costs, matrix = stage(np.reshape(axes, (2, -1)).T)
            program = DiscreteDP(-costs.ravel(), matrix, discount, *np.divmod(np.arange(costs.size), len(torques)))
            return -program.solve("mpi", epsilon=0.1, k=20, max_iter=5000).v

        seconds, values = timed(solved, 3)

        def law(points: np.ndarray, values: np.ndarray = values) -> np.ndarray:
            costs, matrix = stage(points)
            return torques[(costs + discount * (matrix @ values).reshape(costs.shape)).argmin(axis=1)]

        found.append({"seconds": seconds, "cost": _swing_ups(law), "nodes": int(shape.prod())})
    return found


def pendulum() -> list[dict[str, float]]:
    """The same grids, controls, discount and tolerance, tracing and compiling included; last the default solve."""
    problem, box = hjb.load_case("pendulum"), [[-np.pi, -8], [np.pi, 8]]
    listed = problem.replaced(discount=0.02, controls=hjb.ControlList(np.linspace(-2, 2, 21)))
    grids = (hjb.Settings(spacing=spacing, tolerance=0.05 * 0.05) for spacing in PENDULUM_SPACINGS)
    solves = [partial(hjb.solve_hjb, listed, settings, comm=COMM, box=box) for settings in grids]
    runs = [timed(solve, 3) for solve in (*solves, lambda: hjb.solve(problem, comm=COMM).controller)]
    return [{"seconds": seconds, "cost": _swing_ups(law)} for seconds, law in runs]


def _casadi_step(problem: hjb.Problem, substeps: int) -> Any:
    """The classical Runge-Kutta method on a traced model and its cost, with the derivatives."""
    import casadi as ca

    size, named = problem.model.size, {"add": "plus", "subtract": "minus", "multiply": "times", "divide": "rdivide"}

    def apply(name: str, *arguments: Any) -> Any:
        return -arguments[0] if name == "negative" else getattr(ca, named.get(name, name))(*arguments)

    y, u = ca.SX.sym("y", size), ca.SX.sym("u", problem.model.inputs)
    weights = (ca.sparsify(ca.DM(w)) for w in (problem.cost.weigh(np.eye(size)), problem.cost.control_weight))
    running = ca.bilin(next(weights), y - problem.target) + ca.bilin(next(weights), u)
    rates = problem.model.function.compiled.tape.run(ca.vertsplit(ca.vertcat(y, u)), apply)
    rate = ca.Function("rate", [y, u], [ca.vertcat(*rates, running)])
    z, h = ca.vertcat(y, 0), problem.typical_step / substeps
    for _ in range(substeps):
        slopes = [rate(z[:-1], u)]
        for share in (0.5, 0.5, 1):
            slopes.append(rate((z + share * h * slopes[-1])[:-1], u))
        z = z + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function("step", [y, u], [z, ca.densify(ca.jacobian(z, ca.vertcat(y, u)))], {"cse": True})


def _seconds_in_c(step: Any, states: np.ndarray, controls: np.ndarray) -> float:
    import casadi as ca

    name = f"many{len(list(FOLDER.iterdir()))}"
    with contextlib.chdir(FOLDER):
        step.map(name, "serial", len(states), [], []).generate(f"{name}.c")
        subprocess.run(["cc", "-O3", "-march=native", "-shared", "-fPIC", f"{name}.c", "-o", f"{name}.so"], check=True)
    buffer, call = ca.external(name, str(FOLDER / f"{name}.so")).buffer()
    results = [np.empty((len(states), step.numel_out(k))) for k in range(2)]
    for k, given in enumerate((states, controls)):
        buffer.set_arg(k, memoryview(given))
        buffer.set_res(k, memoryview(results[k]))
    return timed(call, 200)[0] / len(states)


def _beside_casadi(name: str) -> dict[str, Any]:
    problem = traced(hjb.load_case(name), {})[0]
    plant, size = Plant(problem), problem.model.size
    runs = optima_from(plant, sampled_law(plant), InitialConditions(plant, 0, COMM).starts[:32], COMM, Progress()).runs
    states, controls = (array[:24].reshape(768, -1) for array in (runs.states, runs.controls))
    derivatives = np.empty((768, size + 1, size + problem.model.inputs))
    seconds, (ends, _) = timed(
        partial(plant.stepper.native(problem.typical_step), states.T, controls.T, derivatives), 200
    )
    steps = {count: _casadi_step(problem, count) for count in (*range(1, 25), 64)}
    peers = {count: step.map(768)(states.T, controls.T)[0].full()[:size] for count, step in steps.items()}

    def error(ends: np.ndarray) -> float:
        return (np.linalg.norm(ends - peers[64], axis=0) / np.linalg.norm(peers[64].T - problem.target, axis=1)).max()

    fewest = [min(count for count in peers if error(peers[count]) <= limit) for limit in (error(ends), FINE.state)]
    theirs = [_seconds_in_c(steps[count], states, controls) for count in fewest]
    return {"name": name, "ours": seconds / 768, "error": error(ends), "as_accurate": theirs[0], "enough": theirs[1]}


def compiled_steps() -> list[dict[str, Any]]:
    """Seconds a step, at 768 states of optimal runs. CasADi's has no error control: it gets the fewest fixed substeps
    that prove as accurate as ours, and the fewest that meet our tolerance."""
    return [_beside_casadi(name) for name in ("van-der-pol", "cart-pole", "satellite")]


def _crank_nicolson(problem: hjb.Problem, controls: np.ndarray, substeps: int) -> float:
    """The cost, with Adams and Bashforth's rule for the convection about the steady flow."""
    model, mass, steady = problem.model, problem.algebraic.given_mass, problem.target
    jacobian, length, (convection,) = (
        model.jacobians(steady, controls[0])[0],
        problem.typical_step / substeps,
        model.terms,
    )
    factors, explicit = (
        splu(sparse.csc_array(mass - length / 2 * jacobian)),
        sparse.csr_array(mass + length / 2 * jacobian),
    )
    weight, offset = problem.cost.state_weight, problem.initial_state - steady
    earlier, running, total = convection.evaluate(offset), offset @ (weight @ offset), 0.0
    for control in controls:
        push, effort = model.input @ control, control @ problem.cost.control_weight @ control
        for _ in range(substeps):
            latest = convection.evaluate(offset)
            offset = factors.solve(explicit @ offset + length * (1.5 * latest - 0.5 * earlier + push))
            earlier, before, running = latest, running, offset @ (weight @ offset)
            total += length * ((before + running) / 2 + effort)
    return total


def wake_run() -> dict[str, float]:
    """Under slowly varying controls, factorisations included. The reference has substeps of a quarter of the length."""
    problem = hjb.load_case("wake")
    controls = np.sin(np.outer(problem.times[:-1], [3, 5]))
    (seconds, run), (peer, cost) = (
        timed(work, 2)
        for work in (
            partial(hjb.simulate, problem, controls, comm=COMM),
            partial(_crank_nicolson, problem, controls, 10),
        )
    )
    starts, reference = problem.given_starts, _crank_nicolson(problem, controls, 40)
    together = timed(lambda: roll_out(Plant(problem), lambda k, _: controls[k], starts), 1)[0] / len(starts)
    errors = {"error": run.cost / reference - 1, "peers_error": cost / reference - 1}
    return errors | {"ours": seconds, "together": together, "peer": peer}


def _once(work: Callable[[], Any]) -> tuple[float, Any]:
    """As `timed`, for work that is too long to repeat."""
    COMM.Barrier()
    started, result = time.perf_counter(), work()
    return COMM.allreduce(time.perf_counter() - started, op=MPI.MAX), result


def _wake_stages(mesh: int) -> dict[str, float]:
    """Those of a solve that grow with the mesh. The runs are 25 steps of the closed loop, after a push."""
    model, seconds = _flow(mesh)[0], {}
    seconds["steady"], steady = _once(lambda: hjb.steady_state(model, comm=COMM))
    problem = hjb.Problem(
        model, hjb.QuadraticCost(model.mass / 2, 1e-3, target=steady), hjb.ControlBox([-5, -5], [5, 5]), steady,
        discount=0, step=0.02, horizon=5, stepping="accurate",
    )  # fmt: skip
    seconds["riccati"], full = _once(lambda: full_laws(problem, COMM, Progress()))
    law, plant = full.sampled.clipped(problem.controls), Plant(problem, COMM).shortened(25)
    laws = [lambda k, y, push=push: law(k, y) + push * (k < 10) for push in (2, -3)]
    seconds["runs"], runs = _once(lambda: runs_under(plant, laws, np.array([steady] * 2), COMM))
    rows = np.hstack([deviations_along(plant.problem, run, 200, COMM) for run in runs])
    seconds["surrogate"], _ = _once(lambda: galerkin_model(problem, hjb.Snapshots(rows, model.size), 48, True, COMM))
    return seconds | {"unknowns": model.size, "peak": max(COMM.allgather(peak_of_this_rank()))}


coarse_wake, fine_wake = partial(_wake_stages, 20), partial(_wake_stages, 64)


@numba.njit
def _triad(result: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(result)):
        result[i] = left[i] + 3.0 * right[i]


def sweep() -> dict[str, float]:
    """Bytes are counted as STREAM does: each array once for each time that it is read or written."""
    equation = reference()
    partition = partition_for(equation.scheme, equation.grid, COMM.size)
    bellman = Assembled(equation.scheme, equation.grid, partition, COMM, lambda *_: None)
    best, policy = np.empty(bellman.nodes.count), np.zeros(bellman.nodes.count, dtype=np.int16)
    seconds, _ = timed(
        lambda: (bellman.sweep(best, policy), kernels.replace_values(bellman.halo.own, best)), 10 * REPEATS
    )
    arrays = [np.ones(30_000_000) for _ in range(3)]
    triad = 24 * len(arrays[0]) * COMM.size / timed(lambda: _triad(*arrays), 3 * REPEATS)[0]
    rows = equation.grid.size * len(bellman.matrices)
    matrix_bytes = 12 * (equation.grid.dimension + 1) + 4
    vector_bytes = 8 + 8 + 8 + 8 + 16  # the product reads v and writes P v; the minimum reads that, g and itself
    return {
        "seconds": seconds,
        "triad": triad,
        "sweep": rows * (matrix_bytes + vector_bytes) / seconds,
        "sweep_matrices_only": rows * matrix_bytes / seconds,
    }


def _snapshot_rows(rows: range) -> np.ndarray:
    """Rows of a matrix of 500 columns and full rank, whose spectrum falls by a tenth a mode."""
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((500, 500)))[0] * (0.9 ** np.arange(500) + 1e-4)
    return np.vstack(
        [np.random.default_rng(first).standard_normal((10_000, 500)) @ mixing.T for first in rows[::10_000]]
    )


def pod() -> dict[str, Any]:
    snapshots = hjb.Snapshots(_snapshot_rows(range(200_000)[owned_rows(200_000, COMM)]), 200_000)
    seconds, basis = timed(lambda: hjb.pod(snapshots, 10, comm=COMM))
    return {"seconds": seconds, "values": basis.singular_values[:10].tolist()}


def pymor() -> dict[str, Any]:
    from pymor.algorithms.svd_va import method_of_snapshots
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    matrix = _snapshot_rows(range(200_000))
    vectors = NumpyVectorSpace.from_numpy(matrix)
    assert vectors.dim == 200_000, "this pyMOR keeps its vectors as rows; use 2025.1 or newer"
    seconds, (_, values, _) = timed(lambda: method_of_snapshots(vectors, modes=10))
    return {"seconds": seconds, "values": values.tolist(), "lapack": scipy.linalg.svdvals(matrix)[:10].tolist()}


def write_large_file() -> None:
    with open(FOLDER / "snapshots.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (2_000_000, 500)})
        for first in range(0, 2_000_000, 50_000):
            _snapshot_rows(range(first, first + 50_000)).tofile(file)


def controller() -> list[float]:
    law, start = hjb.Controller.load(FOLDER / "solve"), hjb.load_case("allen-cahn").initial_state
    return [timed(lambda y=y: [law(y) for _ in range(2000)])[0] / 2000 for y in (start, 1e-4 * start)]


def _first_guesses(count: int) -> tuple[Plant, Rollouts]:
    """The clipped Riccati law's runs, from which both optimisers start."""
    problem = hjb.load_case("burgers-2")
    plant = whole_model(problem, COMM).plant
    return plant, roll_out(plant, sampled_law(plant).clipped(problem.controls), problem.other_starts[:count])


def trajectories() -> dict[str, Any]:
    plant, runs = _first_guesses(64)
    alone, optima = timed(lambda: [optimise(plant, runs[[k]], 1e-6, 80) for k in range(PEER_STARTS)])
    together = timed(lambda: optimise(plant, runs, 1e-6, 80))[0]
    return {"alone": alone / PEER_STARTS, "together": together / 64, "costs": [one.runs.costs[0] for one in optima]}


def casadi() -> dict[str, Any]:
    """Multiple shooting with exact second derivatives. Building the solver is not counted."""
    import casadi as ca

    problem, runs = hjb.load_case("burgers-2"), _first_guesses(PEER_STARTS)[1]
    model, steps, step = problem.model, len(problem.times) - 1, problem.typical_step
    convection, source = (ca.sparsify(ca.DM(term.outer)) for term in model.terms)
    y, later, u = ca.SX.sym("y", 32), ca.SX.sym("later", 32), ca.SX.sym("u", 2)
    explicit = -0.5 * convection @ y**2 + source @ (y * ca.exp(-0.1 * y)) + ca.DM(model.input) @ u
    defect = ca.Function("defect", [y, later, u], [later - y - step * (ca.DM(model.operator) @ later + explicit)])
    running = ca.Function("running", [y, u], [ca.dot(problem.cost.state_weight.diagonal(), y**2) + 0.5 * ca.sumsqr(u)])
    start, states, controls = ca.MX.sym("start", 32), ca.MX.sym("states", 32, steps), ca.MX.sym("controls", 2, steps)
    before, weights = ca.horzcat(start, states[:, :-1]), step / 2 * np.exp(-problem.discount * problem.times)
    cost = running.map(steps)(before, controls) @ weights[:-1] + running.map(steps)(states, controls) @ weights[1:]
    program = {"x": ca.veccat(states, controls), "p": start, "f": cost}
    program["g"] = ca.vec(defect.map(steps)(before, states, controls))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "mu_strategy": "adaptive"}}
    solver, bounds = ca.nlpsol("solver", "ipopt", program, options), np.repeat([np.inf, 10], [32 * steps, 2 * steps])

    def solved(k: int) -> float:
        guess = np.append(runs.states[1:, k], runs.controls[:, k])
        return float(solver(x0=guess, p=runs.states[0, k], lbx=-bounds, ubx=bounds, lbg=0, ubg=0)["f"])

    seconds, costs = timed(lambda: [solved(k) for k in range(PEER_STARTS)], 1)
    return {"seconds": seconds / PEER_STARTS, "costs": costs}


def halo() -> list[tuple[Any, ...]]:
    """From the partition and the halo code that a solve on that many ranks would use."""
    settings, found = hjb.Settings(modes=4, nodes=32_000_000), []
    default = largest_equation(make_task(hjb.load_case("allen-cahn"), settings, COMM, Progress()))
    for name, equation in (("paper", reference(4, 0.05)), ("default", default)):
        for ranks in (64, 1024):
            scheme, grid = equation.scheme, equation.grid
            partition = partition_for(scheme, grid, ranks)
            halos = [len(reach_of(LocalNodes(scheme, grid, partition, rank))[1]) for rank in range(ranks)]
            counts = np.mean(halos), max(halos), share_estimate(scheme, grid, ranks).halo, partition.largest
            found.append((name, ranks, *np.multiply(counts, ranks / grid.size)))
    return found


if __name__ == "__main__":
    measured = globals()[sys.argv[1]]()
    if COMM.rank == 0:
        print(json.dumps(measured))
