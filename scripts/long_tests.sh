#!/usr/bin/env bash
# The tests that .ci/run leaves out: whole solves of the benchmark cases, and further ways to stop and resume.
set -euo pipefail
exec "$(dirname "${BASH_SOURCE[0]}")/../run_mpi.sh" test -m "long or heavy" "$@"
