"""Solve each linear system in a folder with `hjbpod solve`, and price the controller by separate code.

    source .venv/mpi-env.sh
    .venv/bin/python scripts/linear_systems.py FOLDER [--stepping accurate|semi-implicit|implicit] [--only NAME ...]

Each `.mat` file holds `A`, `B` and `C_cost`. The task is `y' = A y + B u` with `u` held for 0.1, and the cost is the
integral of `exp(-0.1 t) (|C_cost y|^2 + |u|^2)`. The solve starts from all ones, with bounds three times the largest
optimal control. The gap is the worst over that start and 20 standard normal ones that reach no bound, on the exact
plant up to t = 30 with the optimal value of the last state added.
"""

import argparse
import json
import os
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.io

import hjbpod_mpi as hjb

ExactPlant = runpy.run_path(str(Path(__file__).parents[1] / "tests/references.py"))["ExactPlant"]
STEPS = 300
PROBLEM = """
[model]
operator = {a}
input = {b}
initial_state = 1
[cost]
output = {c}
control_weight = 1
discount = 0.1
[controls]
lower = {lower}
upper = {upper}
[time]
step = 0.1
horizon = 30
{stepping}
"""


def row(path: Path, stepping: str, folder: Path) -> list[str]:
    data = scipy.io.loadmat(path)
    a, b, c = (data[name].astype(float) for name in ("A", "B", "C_cost"))
    plant, ones = ExactPlant(a, b, c.T @ c, np.eye(b.shape[1]), 0.1, 0.1), np.ones(len(a))
    try:
        form, gain = plant.riccati()
        bound = 3 * plant.run(lambda y: -gain @ y, ones, STEPS)[1]
    except np.linalg.LinAlgError:
        form, bound = None, 1e3
    matrices = {
        key: json.dumps(f"{path.resolve()}:{name}") for key, name in zip("abc", ("A", "B", "C_cost"), strict=True)
    }
    lower, upper = ([float(limit)] * b.shape[1] for limit in (-bound, bound))
    stated = f'stepping = "{stepping}"'
    (folder / "problem.toml").write_text(PROBLEM.format(**matrices, lower=lower, upper=upper, stepping=stated))
    command = [os.environ["HJBPOD_LAUNCHER"], "-n", "2", sys.executable, "-m", "hjbpod_mpi", "solve", "problem.toml"]
    started = time.perf_counter()
    done = subprocess.run(
        [*command, "--out", "out"], cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    cells = [f"`{path.stem}`", str(len(a)), str(b.shape[1]), f"{time.perf_counter() - started:.0f}"]
    if done.returncode:
        return [*cells, "", "", done.stderr.strip().splitlines()[-1]]
    summary, controller = json.loads((folder / "out/summary.json").read_text()), hjb.Controller.load(folder / "out")
    gaps = []
    for start in [] if form is None else [ones, *np.random.default_rng(0).standard_normal((20, len(a)))]:
        best, largest = plant.run(lambda y: -gain @ y, start, STEPS, form)
        if largest < bound:
            gaps.append(plant.run(controller, start, STEPS, form)[0] / best - 1)
    worst = f"{max(gaps):.0e}" if gaps else "no optimum"
    return [*cells, f"{summary['law']}, {summary['stepping']}", worst, " ".join(summary["warnings"]) or "none"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--stepping", default="accurate", choices=("accurate", "semi-implicit", "implicit"))
    parser.add_argument("--only", nargs="+", metavar="NAME")
    arguments = parser.parse_args()
    print("| system | states | inputs | seconds | law, steps | worst gap | warnings |\n" + "| --- " * 7 + "|")
    for file in sorted(arguments.folder.glob("*.mat")):
        if not arguments.only or file.stem in arguments.only:
            with tempfile.TemporaryDirectory() as scratch:
                print(f"| {' | '.join(row(file, arguments.stepping, Path(scratch)))} |", flush=True)
