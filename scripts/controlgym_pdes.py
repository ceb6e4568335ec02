"""Default solves of controlgym's ten PDEs (X. Zhang et al.), judged on its own environments.

    .venv/bin/pip install -c .venv/constraints.txt controlgym==1.0.0
    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/controlgym_pdes.py [-v] [--opaque] [NAME ...]

With --opaque the solve may only call the environment.
Each has its defaults and the full state. The design has a discount of 1 / horizon. Costs are an episode's plain sums
from starts that the design never saw. LQR is the first gain of the Riccati recursion over an episode, for the
linearisation at zero.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import controlgym
import numpy as np
import scipy.linalg
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.problem.expansion import linearised_rate

COMM, EPISODES = MPI.COMM_WORLD, 4
LINEAR = ("convection_diffusion_reaction", "wave", "schrodinger")
# Each term is a multiplier of the wavenumbers k, times a polynomial of the state on 3/2 as many points.
TERMS: dict[str, Callable[[Any, np.ndarray], tuple[Any, list[float]]]] = {
    "burgers": lambda _, k: (-0.5j * k, [0, 0, 1]),
    "allen_cahn": lambda env, _: (-env.potential_constant, [0, 0, 0, 1]),
    "cahn_hilliard": lambda env, k: (-env.diffusivity_constant * k**2, [0, 0, 0, 1]),
    "fisher": lambda env, _: (env.reaction_constant, [0, 1, -1]),
    "ginzburg_landau": lambda *_: (-1, [0, 0, 0, 1]),
    "korteweg_de_vries": lambda _, k: (3j * k, [0, 0, 1]),
    "kuramoto_sivashinsky": lambda _, k: (-0.5j * k, [0, 0, 1]),
}


def model_and_step(name: str, env: Any) -> tuple[hjb.Model | hjb.StepModel, float]:
    size = env.n_state
    if name in LINEAR:
        return hjb.StepModel(lambda y, u: env.A @ y + env.B2 @ u, size, env.n_action), env.sample_time
    spectra, fine = np.fft.rfft(np.eye(size)), 3 * size // 2
    multiplier, coefficients = TERMS[name](env, env.domain_wavenumbers)
    term = hjb.Polynomial(
        coefficients,
        inner=1.5 * np.fft.irfft(spectra, fine).T,
        outer=np.fft.irfft(multiplier * np.fft.rfft(np.eye(fine))[:, : size // 2 + 1] / 1.5).T,
    )
    model = hjb.Model(np.fft.irfft(env._compute_fourier_linear_op() * spectra).T, env.control_sup, nonlinearity=term)
    return model, env.sample_time // env.integration_time * env.integration_time


def problem_of(name: str, env: Any) -> hjb.Problem:
    def draw(random: np.random.Generator) -> np.ndarray:
        env.rng = random
        return env.select_init_state()

    (model, step), unbounded = model_and_step(name, env), np.full(env.n_action, np.inf)
    return hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox(-unbounded, unbounded), draw(np.random.default_rng(0)),
        discount=1 / (step * env.n_steps), step=step, horizon=step * env.n_steps, other_starts=draw, name=name,
        stepping=None if name in LINEAR else "accurate",
    )  # fmt: skip


def opaque(env: Any, problem: hjb.Problem) -> hjb.Problem:
    return hjb.Problem(
        hjb.StepModel.from_gymnasium(env), hjb.QuadraticCost(), problem.controls, problem.initial_state,
        discount=problem.discount, times=problem.times, other_starts=problem.sampler, name=problem.name,
    )  # fmt: skip


def lqr_gain(env: Any, problem: hjb.Problem) -> np.ndarray:
    size, inputs = env.n_state, env.n_action
    if hasattr(env, "A"):
        a, b = env.A, env.B2
    else:
        rate = np.vstack([linearised_rate(problem)[:, :-1], np.zeros((inputs, size + inputs))])
        a, b = np.hsplit(scipy.linalg.expm(problem.typical_step * rate)[:size], [size])
    form = np.eye(size)
    with np.errstate(all="ignore"):
        for _ in range(env.n_steps):
            gain = np.linalg.solve(np.eye(inputs) + b.T @ form @ b, b.T @ form @ a)
            form = np.eye(size) + gain.T @ gain + (a - b @ gain).T @ form @ (a - b @ gain)
    return gain


def episode(env: Any, law: Callable[[np.ndarray], np.ndarray], seed: int) -> float:
    env.reset(seed=1000 + seed)
    cost = 0.0
    with np.errstate(all="ignore"):
        for _ in range(env.n_steps):
            cost -= env.step(law(env.state))[1]
            if not np.isfinite(cost + env.state.sum()):
                return np.inf
    return cost


def row(name: str) -> str:
    env = controlgym.make(name)
    problem, started = problem_of(name, env), time.perf_counter()
    result = hjb.solve(opaque(env, problem) if "--opaque" in sys.argv else problem, comm=COMM, verbose="-v" in sys.argv)
    seconds, gain = time.perf_counter() - started, lqr_gain(env, problem)
    laws = result.controller, lambda y: -gain @ y, lambda _: np.zeros(env.n_action)
    mine = [[episode(env, law, seed) for law in laws] for seed in range(COMM.rank, EPISODES, COMM.size)]
    ours, lqr, free = np.array([costs for part in COMM.allgather(mine) for costs in part]).T
    ratios = (np.mean(ours / free), np.mean(lqr / free), np.max(ours / np.minimum(lqr, free)))
    cells = f"`{name}`", result.summary["law"], f"{seconds:.0f}", *(f"{ratio:.4g}" for ratio in ratios)
    return f"| {' | '.join(cells)} |" + "".join(f"\n  {text}" for text in result.warnings if "-v" in sys.argv)


if __name__ == "__main__":
    if COMM.rank == 0:
        print(
            "| PDE | law | seconds | cost over no control's | LQR's | over the better, at worst |\n"
            + "| --- " * 6
            + "|"
        )
    for name in [word for word in sys.argv[1:] if not word.startswith("-")] or [*LINEAR, *TERMS]:
        line = row(name)
        if COMM.rank == 0:
            print(line, flush=True)
