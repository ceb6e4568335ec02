#!/usr/bin/env bash
# Run the collective tests on Debian's PETSc with 64-bit indices, and see that its complex one is refused.
# Needs the set-up from Debian's packages, and root to install the two builds beside it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${HJBPOD_VENV:-.venv}
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"
apt-get install -qy --no-install-recommends python3-petsc4py-64-real python3-slepc4py-64-real python3-petsc4py-complex >/dev/null

bindings() { compgen -G "/usr/lib/$1/lib/python3/dist-packages" | head -n 1; }
export PYTHONPATH
PYTHONPATH=$(bindings "petscdir/petsc64-*/*-real"):$(bindings "slepcdir/slepc64-*/*-real")
"$venv/bin/python" -c 'from petsc4py import PETSc; assert PETSc.IntType().nbytes == 8'
"$HJBPOD_LAUNCHER" -n 2 "$venv/bin/python" tests/programs/run_pytest.py tests/collective "$@"
echo "ok: the collective tests on 2 ranks with 64-bit indices"

PYTHONPATH=$(bindings "petscdir/petsc[0-9].*/*-complex")
said=$("$HJBPOD_LAUNCHER" -n 2 "$venv/bin/python" -m hjbpod_mpi solve semilinear 2>&1) && exit 1
grep -q "computes in complex128" <<<"$said"
echo "ok: the complex build is refused"
