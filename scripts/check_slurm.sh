#!/usr/bin/env bash
# Run scripts/slurm.sbatch under a one-node Slurm of its own: a whole job, a cancelled one, and its resumption.
# Needs root, and Debian's slurm-wlm and munge. It starts the daemons in a temporary folder, and stops them again.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

work=$(mktemp -d)
chmod 755 "$work"
trap 'kill $(cat "$work"/*.pid 2>/dev/null) 2>/dev/null; sleep 1; rm -rf "$work"' EXIT
fail() { echo "FAILED: $1" >&2; tail -n 15 "$work"/*.log >&2; exit 1; }
await() { for _ in $(seq 1200); do eval "$1" && return; sleep 0.2; done; fail "waiting for: $1"; }

node=$(hostname -s)
export SLURM_CONF=$work/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=$node(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work
SlurmdSpoolDir=$work
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
TaskPlugin=task/none
SlurmdParameters=config_overrides
NodeName=$node NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
mungekey --create --keyfile "$work/munge.key"
munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munged.pid" \
    --log-file "$work/munged.log" --seed-file "$work/munged.seed"
slurmctld
slurmd
await '[[ $(sinfo -h -o %t 2>/dev/null) == idle ]]'

submit() { sbatch --parsable --nodes=1 --ntasks-per-node="$1" --output="$work/$2.log" scripts/slurm.sbatch "${@:3}"; }
finished='[[ -z $(squeue -h) ]]'
long=(advection-diffusion --scheme paper --modes 4 --spacing 0.08 --no-baselines --out "$work/long")

submit 2 whole semilinear --out "$work/whole" >/dev/null
await "$finished"
grep -q '"ranks": 2' "$work/whole/summary.json" || fail "the job did not run on 2 ranks"
echo "ok: a job on 2 tasks"

job=$(submit 2 cancelled "${long[@]}" --checkpoint-seconds 0.5)
await 'compgen -G "$work/long/checkpoint/values-*" >/dev/null'
scancel "$job"
await "$finished"
[[ ! -e $work/long/summary.json ]] || fail "the job ended before it was cancelled"
submit 1 resumed "${long[@]}" >/dev/null
await "$finished"
[[ $(grep -cE '"(resumed|converged)": true' "$work/long/summary.json") == 2 ]] || fail "the job did not resume"
echo "ok: cancelled on 2 tasks, resumed on 1"

plain="${HJBPOD_VENV:-.venv}/bin/python -m hjbpod_mpi solve semilinear --out $work/plain"
script -qec "srun -n 2 --pty bash -c '$plain; true'" "$work/pty.log" >/dev/null
grep -q '"ranks": 1' "$work/plain/summary.json" || fail "a plain run in an interactive shell"
echo "ok: a plain run inside srun --pty"
