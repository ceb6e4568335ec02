#!/usr/bin/env bash
# ./run_mpi.sh                      set up if needed, solve the allen-cahn case on 2 ranks
# ./run_mpi.sh test                 set up if needed, run the tests, those under MPI included
# ./run_mpi.sh docs                 set up if needed, render the manual into build/manual
# ./run_mpi.sh [-n RANKS] ARGS...   set up if needed, then mpirun -n RANKS hjbpod ARGS...
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=${HJBPOD_VENV:-$root/.venv}

ranks=2
if [[ ${1:-} == -n ]]; then
    if [[ ! ${2:-} =~ ^[1-9][0-9]*$ ]]; then
        echo "error: -n needs a positive number of ranks, as in: ./run_mpi.sh -n 4 solve semilinear" >&2
        exit 2
    fi
    ranks=$2
    shift 2
fi

bash "$root/scripts/setup_env.sh" "$venv" >&2
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"

# The ranks cannot tell whether the launcher writes to a terminal.
[[ ! -t 1 || ${1:-} == test ]] || export HJBPOD_PROGRESS_BAR=${HJBPOD_PROGRESS_BAR:-1}

case ${1:-} in
    test)
        shift
        cd "$root"
        exec "$venv/bin/python" -m pytest "$@"
        ;;
    docs) exec "$venv/bin/python" -m sphinx --quiet --fail-on-warning --fresh-env "$root/docs" "$root/build/manual" ;;
    # These start no solve, and doctor has to work when the launcher does not.
    doctor | init | export | -h | --help | --version) exec "$venv/bin/python" -m hjbpod_mpi "$@" ;;
    "") set -- solve allen-cahn --brief ;;
esac
exec "$HJBPOD_LAUNCHER" -n "$ranks" "$venv/bin/python" -m hjbpod_mpi "$@"
