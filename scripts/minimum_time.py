"""The least time of a double integrator to a disc, here and by hj_reachability, on one core each.

    python3 -m venv ../peer && ../peer/bin/pip install hj-reachability  # JAX needs a NumPy of its own
    source .venv/mpi-env.sh
    taskset -c 0 .venv/bin/python scripts/minimum_time.py ../peer/bin/python

The error is the mean over 25 starts, against the closed form for at most one switch. Each time is that of a second run,
so neither side pays for compiling.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

RADIUS, SIDE, HORIZON = 0.1, 2.0, 3.5
STARTS = np.array([[x, v] for x in np.linspace(0.3, 1, 5) for v in np.linspace(-0.4, 0.4, 5)])


def least_time(start: np.ndarray) -> float:
    """Brake, then push: search both durations."""
    first, second = np.meshgrid(*[np.arange(0, 2, 5e-4)] * 2, sparse=True)
    x, v = start[0] + start[1] * first - first**2 / 2, start[1] - first
    return float(np.where(np.hypot(x + v * second + second**2 / 2, v + second) <= RADIUS, first + second, np.inf).min())


def ours(nodes: int, step: float) -> np.ndarray:
    from mpi4py import MPI

    import hjbpod_mpi as hjb

    problem = hjb.Problem(
        hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.FunctionCost(lambda y, u: 1 + 0 * y[0]), hjb.ControlList([-1, 1]),
        [1, 0], discount=0, step=0.01, horizon=HORIZON, stepping="accurate",
        target_set=lambda y: np.hypot(y[0], y[1]) - RADIUS,
    )  # fmt: skip
    settings = hjb.Settings(nodes=nodes**2, hjb_step=step)
    return hjb.solve_hjb(problem, settings, comm=MPI.COMM_SELF, box=([-SIDE] * 2, [SIDE] * 2)).value(STARTS)


def peer() -> Callable[[int, str], np.ndarray]:
    import hj_reachability as hj
    import jax
    import jax.numpy as jnp

    class Trolley(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state: Any, time: Any) -> Any:
            return jnp.array([state[1], 0.0])

        def control_jacobian(self, state: Any, time: Any) -> Any:
            return jnp.array([[0.0], [1.0]])

        def disturbance_jacobian(self, state: Any, time: Any) -> Any:
            return jnp.zeros((2, 1))

    plant = Trolley("min", "max", hj.sets.Box(-jnp.ones(1), jnp.ones(1)), hj.sets.Box(jnp.zeros(1), jnp.zeros(1)))

    def solved(nodes: int, accuracy: str) -> np.ndarray:
        box, times = hj.sets.Box(np.full(2, -SIDE), np.full(2, SIDE)), np.linspace(0, HORIZON, 71)
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (nodes, nodes))
        settings = hj.SolverSettings.with_accuracy(
            accuracy, hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
        )
        levels = hj.solve(
            settings, plant, grid, -times, jnp.linalg.norm(grid.states, axis=-1) - RADIUS, progress_bar=False
        )
        at_starts = np.array(jax.vmap(lambda y: jax.vmap(grid.interpolate, (0, None))(levels, y))(STARTS))
        return np.array([np.interp(0, -row, times) for row in at_starts])

    return solved


def report(name: str, solve: Callable[[], np.ndarray]) -> None:
    solve()
    started, found = time.perf_counter(), solve()
    print(
        f"| {name} | {100 * np.abs(found / EXACT - 1).mean():.2f} | {time.perf_counter() - started:.2f} |", flush=True
    )


EXACT = np.array([least_time(start) for start in STARTS])
if sys.argv[1] == "--peer":
    by_peer = peer()
    for nodes in (101, 201, 301):
        for accuracy in ("medium", "very_high"):
            report(f"hj_reachability, {nodes}², {accuracy}", partial(by_peer, nodes, accuracy))
else:
    print("| solver | error, % | seconds |")
    for nodes, step in ((141, 0.04), (301, 0.03), (501, 0.02)):
        report(f"solve_hjb, {nodes}², hjb_step {step}", partial(ours, nodes, step))
    subprocess.run([sys.argv[1], __file__, "--peer"], check=True)
