"""Measure what docs/benchmarks.md shows, and write its tables.

    source .venv/mpi-env.sh
    .venv/bin/python scripts/benchmarks.py DATA [TABLE ...]

Run it without mpirun. All tables take about two hours, and need the `benchmark` extra, controlgym and a C compiler.
DATA holds the reference optima and the wake's matrices. Each table of the page stands below a comment with its name,
and is what that entry of `TABLES` prints.
"""

import argparse
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parent
PAGE = SCRIPTS.parent / "docs/benchmarks.md"
TIME_LIMIT = 3600  # seconds for a table

CASES = (
    "advection-diffusion semilinear allen-cahn burgers fokker-planck reaction-2d wave pendulum cart-pole burgers-2 "
    "tubular tubular:mesh=1000 fitzhugh-nagumo wake"
)
EXAMPLES = (
    "'oscillating masses' Lotka-Volterra 'batch reactor' 'kinematic bicycle' 'dynamic bicycle' polymerisation "
    "'four tanks' extraction"
)
PDES = "kuramoto_sivashinsky burgers fisher allen_cahn cahn_hilliard ginzburg_landau korteweg_de_vries"

# For each table the ranks, of which 0 means no launcher, and the command
TABLES = {
    "cases": (2, f"cases.py --data {{data}} {CASES}"),
    "seeds": (2, "cases.py --data {data} " + " ".join(f"kuramoto:seed={seed}" for seed in range(5))),
    "flows": (2, "flows.py {data} wake"),
    "constraints": (2, "limits.py"),
    "horizons": (2, "deadlines.py"),
    "parameters": (2, "parameters.py {data}"),
    "mpc": (2, f"beside_mpc.py {EXAMPLES}"),
    "simulators": (2, f"controlgym_pdes.py --opaque {PDES}"),
    "parallel": (2, "distributed.py quasilinear-64 schloegl-100"),
    "c": (2, "crane_in_c.py"),
    "peers": (0, "peers.py solve pod"),
}


def write(name: str, rows: list[str]) -> None:
    marked = re.compile(rf"(<!-- {name} -->\n)(\n(\|.*\n)+)?")
    PAGE.write_text(marked.sub(lambda found: found[1] + "\n" + "".join(rows), PAGE.read_text()))


def measure(name: str, data: Path) -> None:
    ranks, command = TABLES[name]
    launcher = [os.environ.get("HJBPOD_LAUNCHER", "mpiexec"), "-n", str(ranks)] if ranks else []
    arguments = [word.format(data=data.resolve()) for word in shlex.split(command)]
    limited = ["timeout", str(TIME_LIMIT), *launcher, sys.executable, *arguments]
    rows = []
    with subprocess.Popen(limited, cwd=SCRIPTS, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            if line.startswith("|"):
                rows.append(line)
    if process.returncode:
        sys.exit(f"{name} ended with status {process.returncode}, so its table is left as it was.")
    write(name, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(TABLES)}; all by default")
    given = parser.parse_args()
    for unknown in set(given.tables) - set(TABLES):
        parser.error(f"no table is called {unknown}")
    for table in given.tables or TABLES:
        measure(table, given.data)
