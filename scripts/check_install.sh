#!/usr/bin/env bash
# Install a wheel built here, and the committed code by its git URL, each into a new environment outside
# the checkout that has PETSc, and run the tutorials there as they are printed.
# Then load a controller where only NumPy is installed.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${HJBPOD_VENV:-$root/.venv}
bash "$root/scripts/setup_env.sh" "$venv"
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"$venv/bin/python" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
wheel=$(echo wheels/*.whl)
url=$("$venv/bin/python" -c 'import pathlib, sys; print(pathlib.Path(sys.argv[1]).as_uri())' "$root")

for origin in "$wheel" "git+$url"; do
    rm -rf env results
    PYTHON=$venv/bin/python HJBPOD_ROUTE=existing bash "$root/scripts/setup_env.sh" "$work/env" --petsc-only
    env/bin/python -m pip install --quiet --constraint env/constraints.txt "$origin"
    # Again, in case the parent environment's editable install of this version satisfied pip.
    env/bin/python -m pip install --quiet --ignore-installed --no-deps "$origin"
    env/bin/python -c 'import hjbpod_mpi, sys; sys.exit(not hjbpod_mpi.__file__.startswith(sys.prefix))'
    "$HJBPOD_LAUNCHER" -n 2 env/bin/hjbpod solve semilinear | tail -n 2
    for page in "$root"/docs/from-*.md; do
        (
            cd "$(mktemp -d -p "$work")"
            PATH=$work/env/bin:$PATH python "$root/scripts/run_tutorial.py" "$page"
        )
    done
    echo "ok: $origin"
done

find env -name __pycache__ -path '*hjbpod_mpi/runtime*' -prune -exec sh -c 'rm -r "$1"; touch "$1"' _ {} \;
touch no-folder  # those ranks started together on an empty kernel cache; these can write none
NUMBA_CACHE_DIR=no-folder NUMBA_CACHE_LOCATOR_CLASSES=UserProvidedCacheLocator XDG_CACHE_HOME=no-folder \
    "$HJBPOD_LAUNCHER" -n 2 env/bin/hjbpod solve semilinear | tail -n 2
echo "ok: without a kernel cache"

"$venv/bin/python" -m venv bare
bare/bin/python -m pip install --quiet numpy
bare/bin/python -m pip install --quiet --no-deps "$wheel"
bare/bin/python -c 'from hjbpod_mpi import Controller; print(Controller.load("results/semilinear")([0.1] * 99))'
echo "ok: a controller runs with NumPy alone"
