#!/usr/bin/env bash
# Solve on two "hosts" that talk MPI over TCP: network namespaces with their own host names and temporary folders.
# Needs root, iproute2 and Open MPI, and a checkout outside /tmp. The namespaces reach only one another.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=$(realpath "${HJBPOD_VENV:-.venv}")
# shellcheck source=/dev/null
source "$venv/mpi-env.sh"

work=$(mktemp -d "$PWD/.hjbpod-hosts-XXXXXX")
name=hjbpod$$
trap 'ip netns del "$name-1" 2>/dev/null; ip netns del "$name-2" 2>/dev/null; rm -rf "$work"' EXIT
for host in 1 2; do ip netns add "$name-$host"; done
ip link add wire netns "$name-1" type veth peer name wire netns "$name-2"
for host in 1 2; do
    ip -n "$name-$host" address add "10.77.0.$host/24" dev wire
    ip -n "$name-$host" link set wire up
    ip -n "$name-$host" link set lo up
done

# Stands in for ssh: on ADDRESS COMMAND...
cat >"$work/on" <<SH
#!/usr/bin/env bash
host=\${1##*.}
shift
exec ip netns exec "$name-\$host" unshare --uts --mount --ipc bash -c \\
    "hostname host\$host; mount -t tmpfs none /tmp; mount -t tmpfs none /dev/shm; \$*"
SH
chmod +x "$work/on"

cd "$work"
on_both="$HJBPOD_LAUNCHER --host 10.77.0.1,10.77.0.2 --bind-to none --mca plm_rsh_agent $work/on --mca btl tcp,self --mca pml ob1"
[[ $(./on 10.77.0.1 "$on_both hostname" | sort | xargs) == "host1 host2" ]] || { echo "FAILED: no two hosts" >&2; exit 1; }
solve="$venv/bin/python -m hjbpod_mpi solve advection-diffusion --modes 3 --nodes 100000 --checkpoint-seconds 0"
$solve --out alone >/dev/null
for operators in assembled matrix-free; do
    ./on 10.77.0.1 "timeout 300 $on_both $solve --operators $operators --out $operators" >/dev/null
    "$venv/bin/python" - "$operators" <<'PY'
import json
import sys

import numpy as np

import hjbpod_mpi as hjb

both, alone = (json.load(open(f"{folder}/summary.json")) for folder in (sys.argv[1], "alone"))
difference = np.abs(np.load(f"{sys.argv[1]}/controller/value.npy") - np.load("alone/controller/value.npy")).max()
hjb.Controller.load(sys.argv[1])
assert both["ranks"] == 2 and difference <= 2 * both["settings"]["tolerance"], difference
print(f"ok: {sys.argv[1]} on two hosts; the value is within {difference:.1e} of one rank's")
PY
done

# Large enough for split factors, a shared basis, and histories in each host's own temporary folder.
solve="$venv/bin/python -m hjbpod_mpi solve reaction-2d --mesh 270"
$solve --out alone >/dev/null
./on 10.77.0.1 "timeout 600 $on_both $solve --out large" >/dev/null
"$venv/bin/python" - <<'PY'
import json

both, alone = (json.load(open(f"{folder}/summary.json"))["cost"] for folder in ("large", "alone"))
assert abs(both / alone - 1) < 1e-5, (both, alone)
print(f"ok: a model of 72,900 unknowns on two hosts; the cost is within {abs(both / alone - 1):.1e} of one rank's")
PY
