"""Measure this package beside its last release, QuantEcon, pyMOR and CasADi, on the same data in the same run.

    source .venv/mpi-env.sh
    .venv/bin/python scripts/peers.py [PART ...] [--repeats N]

Run it without mpirun: it starts its own ranks. The parts with QuantEcon and CasADi need the `benchmark`
extra.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

Row = tuple[str, str]  # what, measured
WORKERS = str(Path(__file__).with_name("peer_workers.py"))
RELEASED = "73f0564"
PAPER = ["solve", "advection-diffusion", "--scheme", "paper", "--tolerance", "1e-6", "--no-baselines"]


def _in_turns(repeats: int, *programs: Callable[[], dict[str, Any]]) -> list[dict[str, Any]]:
    """The run of median time of each."""
    rounds = [[program() for program in programs] for _ in range(repeats)]
    return [sorted(runs, key=lambda run: run["wall"])[repeats // 2] for runs in zip(*rounds, strict=True)]


class Bench:
    def __init__(self, folder: Path, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats

    def launch(self, ranks: int, *arguments: str, threads: int = 1, code: Path | None = None) -> str:
        command = [os.environ.get("HJBPOD_LAUNCHER", "mpiexec"), "-n", str(ranks)] * (threads == 1)
        environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        return subprocess.check_output([*command, sys.executable, *arguments], text=True, env=environment, cwd=code)

    def worker(self, ranks: int, name: str, threads: int = 1) -> Any:
        arguments = WORKERS, name, str(self.folder), str(self.repeats)
        return json.loads(self.launch(ranks, *arguments, threads=threads).splitlines()[-1])

    def released(self) -> Path:
        """That commit's code, with its kernels and bytecode compiled."""
        if not (code := self.folder / "released").exists():
            code.mkdir()
            archive = subprocess.check_output(["git", "archive", RELEASED], cwd=Path(__file__).parents[1])
            subprocess.run(["tar", "-x"], input=archive, cwd=code, check=True)
            self.launch(1, "-m", "compileall", "-q", "hjbpod_mpi", code=code)
            self.program(2, "solve", "semilinear", code=code)
        return code

    def beside_released(self, repeats: int, *arguments: str) -> list[dict[str, Any]]:
        """A run on 2 ranks of the released commit, and one of today's code."""
        runs = (partial(self.program, 2, "solve", *arguments, code=code) for code in (self.released(), None))
        return _in_turns(repeats, *runs)

    def program(self, ranks: int, *arguments: str, code: Path | None = None) -> dict[str, Any]:
        """The summary of one run of `hjbpod` in fresh processes, with its `wall` time."""
        out, started = self.folder / (arguments[0] + "-released" * bool(code)), time.perf_counter()
        self.launch(ranks, "-m", "hjbpod_mpi", *arguments, "--out", str(out), code=code)
        return {"wall": time.perf_counter() - started} | json.loads((out / "summary.json").read_text())

    def paper(self, ranks: int, modes: int, spacing: float, operators: str = "auto") -> dict[str, Any]:
        return self.program(ranks, *PAPER, "--modes", str(modes), "--spacing", str(spacing), "--operators", operators)

    def medians(self, stages: tuple[str, ...], *runs: tuple[Any, ...]) -> list[float]:
        """Median seconds of each paper run; they take turns, so that a busy moment hits all alike."""
        rounds = [[self.paper(*run)["seconds"] for run in runs] for _ in range(self.repeats)]
        return [median(sum(turn[k][stage] for stage in stages) for turn in rounds) for k in range(len(runs))]


def agree(what: str, difference: float, limit: float) -> Row:
    if not difference <= limit:
        sys.exit(f"{what}: the answers differ by {difference:.2e}, more than {limit:.0e}")
    return what, f"{difference:.1e}"


def solve(bench: Bench) -> Iterator[Row]:
    peer = bench.worker(1, "quantecon")
    yield "QuantEcon", f"{peer['solve']:.3f} s at k = {peer['k']}, after {peer['assembly']:.3f} s of NumPy assembly"
    for ranks, seconds in enumerate(bench.medians(("solve",), (1, 3, 0.1, "assembled"), (2, 3, 0.1, "assembled")), 1):
        yield (
            f"solve, assembled, {ranks} rank(s)",
            f"{seconds:.3f} s, {peer['solve'] / seconds:.1f}x",
        )
    paths = ("assembled", "matrix-free")
    for path, seconds in zip(
        paths, bench.medians(("assembly", "solve"), *((2, 3, 0.1, p) for p in paths)), strict=True
    ):
        ratio = (peer["assembly"] + peer["solve"]) / seconds
        yield f"assembly plus solve, {path}, 2 ranks", f"{seconds:.3f} s, {ratio:.1f}x"
        bench.paper(2, 3, 0.1, path)
        difference = np.abs(np.load(bench.folder / "solve/controller/value.npy") - np.load(bench.folder / "peer.npy"))
        yield agree(f"value against QuantEcon's, {path}", difference.max(), 2e-6)


def pendulum(bench: Bench) -> Iterator[Row]:
    peers, (*grids, whole) = bench.worker(1, "pendulum_by_quantecon"), bench.worker(1, "pendulum")

    def told(run: dict[str, float]) -> str:
        return f"{run['seconds']:.2f} s, mean cost {run['cost']:.2f}"

    for ours, peer in zip(grids, peers, strict=True):
        text = f"{told(ours)}; QuantEcon {told(peer)}: {peer['seconds'] / ours['seconds']:.1f}x"
        yield f"the pendulum on {peer['nodes']:,} nodes, one core", text
    yield "its default solve with the verdict, one core", told(whole)


def step(bench: Bench) -> Iterator[Row]:
    for run in bench.worker(1, "compiled_steps"):
        like, enough = (f"{run[key] * 1e6:.2f} us, {run[key] / run['ours']:.1f}x" for key in ("as_accurate", "enough"))
        text = f"{run['ours'] * 1e6:.2f} us, error {run['error']:.0e}; CasADi as accurate {like}, to 1e-5 {enough}"
        yield f"a step of {run['name']} with its derivatives", text


def flow(bench: Bench) -> Iterator[Row]:
    run = bench.worker(1, "wake_run")
    yield "Crank-Nicolson in SciPy on the wake", f"{run['peer']:.1f} s, cost off by {run['peers_error']:.3%}"
    for label, key in (("an accurate run of it", "ours"), ("each of eight together", "together")):
        yield label, f"{run[key]:.1f} s, {run[key] / run['peer']:.2f} of that; off by {run['error']:.3%}"


def flow_growth(bench: Bench) -> Iterator[Row]:
    for name, ranks in ((name, ranks) for name in ("coarse_wake", "fine_wake") for ranks in (1, 2)):
        found = bench.worker(ranks, name)
        stages = ", ".join(f"{stage} {found[stage]:.1f} s" for stage in ("steady", "riccati", "runs", "surrogate"))
        yield f"{found['unknowns']:,} unknowns, {ranks} rank(s)", f"{stages}; {found['peak'] / 1e9:.2f} GB a rank"


def sweep(bench: Bench) -> Iterator[Row]:
    for ranks in (1, 2):
        found = bench.worker(ranks, "sweep")
        shares = [f"{found[key] / found['triad']:.0%}" for key in ("sweep", "sweep_matrices_only")]
        text = f"{found['seconds'] * 1e3:.1f} ms, {shares[0]} of a triad's {found['triad'] / 1e9:.0f} GB/s"
        yield f"one plain sweep, {ranks} rank(s)", f"{text} ({shares[1]} counting the matrices alone)"


def scaling(bench: Bench) -> Iterator[Row]:
    both = ("assembly", "solve")
    for label, path, stages in (
        ("auto", "auto", both),
        ("assembled", "assembled", both),
        ("assembled, solve alone", "assembled", both[1:]),
    ):
        one, two = bench.medians(stages, (1, 4, 0.1, path), (2, 4, 0.1, path))
        yield f"4 modes, K = 0.1, {label}", f"{one:.2f} s on 1 rank, {two:.2f} s on 2: {one / two:.2f}x"


def large(bench: Bench) -> Iterator[Row]:
    (coarse,) = bench.medians(("assembly", "solve"), (2, 4, 0.1))
    coarse_nodes, found = bench.paper(2, 4, 0.1)["nodes"], bench.paper(2, 4, 0.05)
    seconds, nodes, peak = (
        found["seconds"]["assembly"] + found["seconds"]["solve"],
        found["nodes"],
        found["peak_memory_bytes"],
    )
    yield (
        "4 modes, K = 0.05, 2 ranks",
        f"{nodes:,} nodes, {seconds:.0f} s, {peak / nodes:.0f} bytes a node",
    )
    yield "its time a node against K = 0.1", f"{seconds / nodes / (coarse / coarse_nodes):.2f}x"


def _planned(bench: Bench, *options: str) -> int:
    return int(bench.launch(1, "-m", "hjbpod_mpi", "plan", *options).split(" bytes)")[0].split("(")[-1])


def plan(bench: Bench) -> Iterator[Row]:
    for ranks, modes, spacing, path in ((1, 3, 0.1, "assembled"), (2, 4, 0.1, "assembled"), (2, 4, 0.07, "auto")):
        options = ["--modes", str(modes), "--spacing", str(spacing), "--operators", path, "--ranks", str(ranks)]
        planned = _planned(bench, *PAPER[1:], *options)
        peak = bench.paper(ranks, modes, spacing, path)["peak_memory_bytes"]
        yield f"plan against peak, {modes} modes, K = {spacing}, {path}", f"{planned / peak - 1:+.0%}"
    for nodes, path in ((1_000_000, "assembled"), (12_000_000, "auto")):
        options = ["allen-cahn", "--modes", "4", "--nodes", str(nodes), "--operators", path]
        ratio = _planned(bench, *options, "--ranks", "2") / bench.program(2, "solve", *options)["peak_memory_bytes"]
        yield f"plan against peak, default scheme, {nodes:,} nodes, {path}", f"{ratio - 1:+.0%}"


def pod(bench: Bench) -> Iterator[Row]:
    for cores in (1, 2):
        peer, ours = bench.worker(1, "pymor", threads=cores), bench.worker(cores, "pod")
        ratio = peer["seconds"] / ours["seconds"]
        text = f"{ours['seconds']:.2f} s against pyMOR's {peer['seconds']:.2f} s: {ratio:.2f}x"
        yield f"10 modes of 200,000 x 500, {cores} core(s) each", text
    for name, values in (("pyMOR's", peer["values"]), ("LAPACK's", peer["lapack"])):
        yield agree(f"singular values against {name}", np.abs(np.divide(ours["values"], values) - 1).max(), 1e-10)


def pod_file(bench: Bench) -> Iterator[Row]:
    bench.worker(1, "write_large_file")
    path = bench.folder / "snapshots.npy"
    found = bench.program(2, "pod", str(path), "--modes", "10")
    ratio, seconds = found["peak_memory_bytes"] / path.stat().st_size, sum(found["seconds"].values())
    path.unlink()
    yield "POD of a 2,000,000 x 500 file, 2 ranks", f"{seconds:.0f} s, peak memory {ratio:.2f}x the data"


def controller(bench: Bench) -> Iterator[Row]:
    bench.program(2, "solve", "allen-cahn", "--modes", "4", "--no-baselines")
    far, near = bench.worker(1, "controller")
    yield (
        "one controller call, n = 100, 4 modes",
        f"{far * 1e6:.0f} us; {near * 1e6:.0f} us in the hand-over",
    )


def trajectory(bench: Bench) -> Iterator[Row]:
    ours, peer = bench.worker(1, "trajectories"), bench.worker(1, "casadi")
    for label, key in (("one at a time", "alone"), ("64 together", "together")):
        text = f"{ours[key] * 1e3:.0f} ms against IPOPT's {peer['seconds']:.2f} s: {peer['seconds'] / ours[key]:.0f}x"
        yield f"an optimal trajectory of burgers-2, one core, {label}", text
    yield agree("costs against IPOPT's", np.abs(np.divide(ours["costs"], peer["costs"]) - 1).max(), 1e-5)


def _outcome(run: dict[str, Any]) -> str:
    gap = "no gap" if run["gap"] is None else f"gap {run['gap']:.4%}"
    return f"{run['wall']:.1f} s, {run['peak_memory_bytes'] / 1e9:.2f} GB, {gap}"


def _grid_seconds(run: dict[str, Any]) -> float:
    return run["seconds"]["assembly"] + run["seconds"]["solve"]


def commands(bench: Bench) -> Iterator[Row]:
    """Short commands are noisy, and so are repeated."""
    short = ("semilinear", "advection-diffusion", "allen-cahn", "burgers", "fokker-planck", "reaction-2d")
    for case in (*short, "wave", "aircraft", "burgers-2"):
        old, new = bench.beside_released(bench.repeats if case in short else 1, case)
        yield (
            f"whole command, {case}",
            f"{old['wall'] / new['wall']:.2f}x: {_outcome(new)}; was {_outcome(old)}",
        )


def default_grid(bench: Bench) -> Iterator[Row]:
    old, new = bench.beside_released(
        1, "allen-cahn", "--modes", "3", "--nodes", "2000000", "--operators", "matrix-free"
    )
    was, now = (1e6 * _grid_seconds(run) / run["nodes"] for run in (old, new))
    yield (
        "assembly plus solve a node, allen-cahn, matrix-free",
        f"{was / now:.1f}x: {now:.1f} us; was {was:.1f} us",
    )


def huge_grid(bench: Bench) -> Iterator[Row]:
    options = ["allen-cahn", "--modes", "4", "--nodes", "100000000"]
    planned, run = _planned(bench, *options, "--ranks", "2"), bench.program(2, "solve", *options)
    yield (
        f"allen-cahn, 4 modes, {run['nodes']:,} nodes",
        f"{_outcome(run)}; grid {_grid_seconds(run):.0f} s",
    )
    yield "plan against its peak", f"{planned / run['peak_memory_bytes'] - 1:+.0%}"


def _physical_peak(work: Callable[[], Any]) -> int:
    """Of the processes that `work` starts, with a page that several map counted once. Looking slows them down."""
    peak = 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(work)
        while not wait([running], timeout=0.02).done:
            with suppress(psutil.Error):
                processes = [child for child in psutil.Process().children(recursive=True) if not child.children()]
                peak = max(peak, sum(process.memory_full_info().pss for process in processes))
        running.result()
    return peak


def model_scaling(bench: Bench) -> Iterator[Row]:
    runs = [partial(bench.program, ranks, "solve", "reaction-2d", "--mesh", "500") for ranks in (1, 2)]
    one, two = _in_turns(3, *runs)
    ratios = (
        f"{one['wall'] / two['wall']:.2f}x in {two['peak_memory_bytes'] / one['peak_memory_bytes']:.2f}x the memory"
    )
    yield "reaction-2d, mesh 500, 2 ranks against 1", f"{ratios}: {_outcome(two)}"
    alone, together = map(_physical_peak, runs)
    yield "the same, shared pages counted once", f"{together / alone:.2f}x: {together / 1e9:.2f} GB"


def model(bench: Bench) -> Iterator[Row]:
    old, new = bench.beside_released(1, "reaction-2d", "--mesh", "1000")
    yield (
        "reaction-2d, mesh 1000",
        f"{old['wall'] / new['wall']:.2f}x: {_outcome(new)}; was {_outcome(old)}",
    )


def halo(bench: Bench) -> Iterator[Row]:
    for scheme, ranks, mean, most, planned, largest in bench.worker(1, "halo"):
        text = f"halo {mean:.2f}x the owned nodes on average, {most:.2f}x at most; plan counts {planned:.2f}x"
        yield f"{scheme} scheme, 4 modes, {ranks} ranks (computed)", f"{text}; largest block {largest:.2f}x"


def main() -> None:
    listed = commands, default_grid, huge_grid, model, model_scaling, solve, pendulum, step, sweep, scaling, large
    listed += flow, flow_growth, plan, pod, pod_file, controller, trajectory, halo
    parts = {part.__name__: part for part in listed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    print("| what | measured |\n| --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts or parts:
            for row in parts[name](Bench(Path(folder), arguments.repeats)):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
