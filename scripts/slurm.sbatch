#!/usr/bin/env bash
# Solve on a Slurm cluster, from the checkout: sbatch scripts/slurm.sbatch problem.toml --modes 4
# Load your site's PETSc, SLEPc and Python modules and run `./run_mpi.sh doctor` once before submitting.
# At the time limit the job writes a checkpoint; submit it again, on any number of tasks, to go on.
#SBATCH --job-name=hjbpod
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@120
#SBATCH --output=hjbpod-%j.log
set -euo pipefail

venv=${HJBPOD_VENV:-.venv}
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"

# Open MPI needs a PMIx server. Set SLURM_MPI_TYPE if your site wants another plugin; without any, its own launcher runs.
launcher=(srun)
if [[ -z ${SLURM_MPI_TYPE:-} ]] && "$HJBPOD_LAUNCHER" --version 2>&1 | grep -qi "open *mpi\|openrte"; then
    launcher+=(--mpi=pmix)
    srun --mpi=pmix --nodes=1 --ntasks=1 true 2>/dev/null || launcher=("$HJBPOD_LAUNCHER" -n "$(srun hostname | wc -l)")
fi

# The output folder and the working directory must be on a file system that all nodes see.
exec "${launcher[@]}" "$venv/bin/python" -m hjbpod_mpi solve "$@"
