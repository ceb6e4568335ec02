#!/usr/bin/env bash
# Install the oldest versions that pyproject.toml allows into a new environment, and run some quick tests with them.
# PETSc, SLEPc and MPI are those of the usual environment.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HJBPOD_VENV:-$root/.venv}
bash "$root/scripts/setup_env.sh" "$venv"
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

PYTHON=$venv/bin/python HJBPOD_ROUTE=existing bash "$root/scripts/setup_env.sh" "$work/env" --petsc-only
"$venv/bin/python" - "$root/pyproject.toml" >"$work/floors.txt" <<'PY'
import pathlib, sys, tomllib
project = tomllib.loads(pathlib.Path(sys.argv[1]).read_text())["project"]
print(*(need.replace(">=", "==") for need in project["dependencies"]), sep="\n")
PY
"$work/env/bin/python" -m pip install --quiet --ignore-installed --requirement "$work/floors.txt" pytest pytest-timeout
cd "$root"
export PYTHONPATH=$root NUMBA_CACHE_DIR=$work/kernels
"$work/env/bin/python" -c 'import numpy, scipy, numba; print(numpy.__version__, scipy.__version__, numba.__version__)'
"$work/env/bin/python" -m pytest -q -m "not long" tests/collective/test_{pod,bellman,reduction,quadratic_terms}.py \
    tests/test_{docstrings,data_files,rough_plants,accurate_steps,released_formats}.py "$@"
