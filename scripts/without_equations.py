"""Default solves from a simulator and from recorded runs, judged on the true plant from unseen starts.

    .venv/bin/pip install -c .venv/constraints.txt controlgym==1.0.0 opinf
    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/without_equations.py DATA [-v] [PART ...]

DATA holds `test_starts.npz`. A PART is a number of calls of `burgers-2`, or one of data, noisy, allen-cahn and memory.
The peer is operator inference (opinf) on the very runs that the solve paid for or was given, with the LQR of its linear
part. Its modes and ridge are the best in hindsight, on the true plant.
"""

import runpy
import sys
import time
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from mpi4py import MPI
from scipy.ndimage import gaussian_filter1d

import hjbpod_mpi as hjb

COMM, VERBOSE = MPI.COMM_WORLD, "-v" in sys.argv
Steps = list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # state, control, next state


class Burgers:
    """The case's own step. The optima are for its own rule for the cost, so laws are priced on the case itself."""

    def __init__(self, data: Path) -> None:
        self.case, tests = hjb.load_case("burgers-2"), np.load(data / "test_starts.npz")
        self.starts, self.optima, self.step = tests["burgers_2_starts"], tests["burgers_2_costs"], 0.04
        self._inverse = np.linalg.inv(np.eye(32) - self.step * self.case.model.operator)

    def advance(self, state: np.ndarray, control: np.ndarray) -> np.ndarray:
        return state + self.step * self._inverse @ self.case.model.rate(state, control)

    def problem(self, model: hjb.StepModel) -> hjb.Problem:
        case = self.case
        return hjb.Problem(
            model, case.cost, case.controls, case.initial_state, discount=case.discount, step=self.step, horizon=10,
            other_starts=case.other_starts, coordinates=case.coordinates,
        )  # fmt: skip

    def gaps(self, law: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        def cost(start: np.ndarray) -> float:
            try:
                return hjb.simulate(self.case, law, comm=MPI.COMM_SELF, initial_state=start).cost
            except hjb.SimulationError:
                return np.inf

        return 100 * (np.array([cost(start) for start in self.starts]) / self.optima - 1)

    def lqr(self, a: np.ndarray, b: np.ndarray, modes: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        root, price = np.exp(-self.case.discount * self.step / 2), self.case.cost.control_weight
        a, b = root * a, root * b
        form = scipy.linalg.solve_discrete_are(a, b, modes.T @ (self.case.cost.state_weight @ modes), price)
        gain = np.linalg.solve(price + b.T @ form @ b, b.T @ form @ a) @ modes.T
        return lambda state: np.clip(-gain @ state, -10, 10)

    def true_lqr(self) -> np.ndarray:
        a, b = (self.step * self._inverse @ part for part in self.case.model.jacobians(np.zeros(32), np.zeros(2)))
        return self.gaps(self.lqr(np.eye(32) + a, b, np.eye(32)))

    def peer(self, steps: Steps) -> np.ndarray:
        import opinf

        states, controls, ends = (np.array(column).T for column in zip(*steps, strict=True))
        found = [np.full(len(self.starts), np.inf)]
        for size, ridge in product((10, 15, 20), (1e-4, 1e-2, 1.0)):
            modes = opinf.basis.PODBasis(num_vectors=size).fit(states).entries
            model = opinf.models.DiscreteModel("AHB", solver=opinf.lstsq.L2Solver(ridge))
            model.fit(modes.T @ states, modes.T @ ends, controls)
            found.append(self.gaps(self.lqr(model.A_.entries, model.B_.entries, modes)))
        return min(found, key=np.median)

    def recorded(self, noise: float) -> list[tuple[np.ndarray, np.ndarray]]:
        random, runs = np.random.default_rng(0), []
        for start in self.case.other_starts:
            controls, states = 3 * gaussian_filter1d(random.standard_normal((200, 2)), 5, axis=0), [start]
            with np.errstate(all="ignore"):
                for control in controls:
                    states.append(self.advance(states[-1], control))
            runs += [(np.array(states), controls)] * bool(np.abs(states).max() < 10)  # a few blow up
        spread = np.std([states for states, _ in runs[:100]])
        return [(y + noise * spread * random.standard_normal(y.shape), u) for y, u in runs[:100]]


def solved(problem: hjb.Problem, calls: int | None, spent: list[float]) -> tuple[hjb.Result, str]:
    """`spent` collects this rank's seconds in the simulator."""
    started = time.perf_counter()
    result = hjb.solve(problem, hjb.Settings(max_plant_calls=calls), comm=COMM, verbose=VERBOSE)
    seconds, summary, learnt = time.perf_counter() - started - sum(spent), result.summary, result.summary["learnt"]
    if VERBOSE and COMM.rank == 0:
        print(summary["headline"], *summary["warnings"], *summary["notes"], learnt, sep="\n")
    used = f"{learnt['plant_calls'] or learnt['steps']:,}"
    return result, f"{used} | {learnt['modes']} | {100 * learnt['error']:.2g} | {seconds:.0f}"


def spread(gaps: np.ndarray) -> str:
    return f"{np.median(gaps):.2g} / {gaps.max():.2g}"


def burgers(part: str, data: Path) -> str:
    plant, steps = Burgers(data), Steps()

    def simulator(state: np.ndarray, control: np.ndarray) -> np.ndarray:
        steps.append((state, control, plant.advance(state, control)))
        return steps[-1][2]

    if part.isdecimal():
        result, cells = solved(plant.problem(hjb.StepModel(simulator, 32, 2, opaque=True)), int(part), [])
        steps = [step for some in COMM.allgather(steps) for step in some]
        assert len(steps) == result.summary["learnt"]["plant_calls"] <= int(part)
    else:
        runs = plant.recorded(0.01 * (part == "noisy"))
        result, cells = solved(plant.problem(hjb.DataModel(runs)), None, [])
        steps = [step for y, u in runs for step in zip(y, u, y[1:], strict=False)]
    gaps = plant.gaps(result.controller), plant.peer(steps), plant.true_lqr()
    return f"| {part} | {cells} | {' | '.join(map(spread, gaps))} |"


def allen_cahn() -> str:
    import controlgym

    pdes: dict[str, Any] = runpy.run_path(str(Path(__file__).with_name("controlgym_pdes.py")))
    env, spent = controlgym.make("allen_cahn"), list[float]()
    known, model = pdes["problem_of"]("allen_cahn", controlgym.make("allen_cahn")), hjb.StepModel.from_gymnasium(env)

    def timed(state: np.ndarray, control: np.ndarray) -> np.ndarray:
        started, reached = time.perf_counter(), model.function(state, control)
        spent.append(time.perf_counter() - started)
        return reached

    problem = hjb.Problem(
        hjb.StepModel(timed, model.size, model.inputs, opaque=True), known.cost, known.controls, known.initial_state,
        discount=known.discount, times=known.times, other_starts=known.sampler,
    )  # fmt: skip
    (result, cells), gain = solved(problem, 20_000, spent), pdes["lqr_gain"](env, known)
    laws = result.controller, lambda state: -gain @ state
    ours, lqr = np.array([[pdes["episode"](env, law, seed) for law in laws] for seed in range(8)]).T
    return f"| allen-cahn | {cells} | cost over LQR's: {np.median(ours / lqr):.3f} / {np.max(ours / lqr):.3f} |"


def memory(size: int = 100_000, calls: int = 6000) -> str:
    """A reaction-diffusion equation on a ring, by Fourier's method."""
    x, damping = np.arange(size) / size, 1 / (1 + 0.05 * 0.02 * (2 * np.pi * np.arange(size // 2 + 1)) ** 2)
    shape, waves = np.exp(-100 * (x - 0.5) ** 2), np.array([x**0, np.sin(2 * np.pi * x), np.cos(2 * np.pi * x)])
    spent = list[float]()

    def simulator(y: np.ndarray, u: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        reached = np.fft.irfft(damping * np.fft.rfft(y + 0.05 * (0.3 * y - y * y * y + shape * u[0])), size)
        spent.append(time.perf_counter() - started)
        return reached

    problem = hjb.Problem(
        hjb.StepModel(simulator, size, opaque=True), hjb.QuadraticCost(1 / size, 0.01), hjb.ControlBox(-5, 5),
        0.5 * waves.sum(axis=0), discount=0.1, step=0.05, horizon=8,
        other_starts=lambda random: random.uniform(-0.6, 0.6, 3) @ waves,
    )  # fmt: skip
    result, cells = solved(problem, calls, spent)
    runs, peak = 8e-9 * size * result.summary["learnt"]["plant_calls"], result.summary["peak_memory_bytes"] / COMM.size
    return f"| memory | {cells} | gap {100 * result.gap:.2g} | runs of {runs:.1f} GB; {peak / 1e9:.2f} GB a rank |"


if __name__ == "__main__":
    folder, *parts = (word for word in sys.argv[1:] if word != "-v")
    if COMM.rank == 0:
        print("| given | steps | modes | model's error, % | seconds | gap, % | opinf and LQR | LQR of the equations |")
    for name in parts or ["1000", "3000", "20000", "data", "noisy", "allen-cahn", "memory"]:
        line = allen_cahn() if name == "allen-cahn" else memory() if name == "memory" else burgers(name, Path(folder))
        if COMM.rank == 0:
            print(line, flush=True)
