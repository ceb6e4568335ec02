#!/usr/bin/env bash
# Make the virtual environment VENV with PETSc, SLEPc, MPI and this package; do nothing if it is current.
#   usage: setup_env.sh VENV [--petsc-only]     (--petsc-only leaves out this package)
#   HJBPOD_ROUTE=existing|apt|source forces a route; PYTHON names the interpreter to start from.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$1
[[ $venv == /* ]] || venv=$PWD/$venv
python=${PYTHON:-python3}
petsc_version=${HJBPOD_PETSC_VERSION:-3.26}
wanted=$({ cat "$root/pyproject.toml"; echo "$root"; } | cksum)

say() { echo "[setup] $*"; }
fail() { echo "error: $*" >&2; exit 1; }
pip_install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }
site_packages() { "$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }
has_bindings() { "$1" -c 'import mpi4py, petsc4py.lib, slepc4py.lib; petsc4py.lib.ImportPETSc()' 2>/dev/null; }
has_apt() { command -v apt-get >/dev/null; }
is_new_enough() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; }

require_python() {
    is_new_enough "$1" || fail "$1 is missing or older than Python 3.11. Set PYTHON to a newer interpreter."
}

# Install Debian packages that are missing. Fails, changing nothing, where the user does not allow it.
apt_install() {
    local missing=() package sudo=() answer
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        [[ -t 0 ]] && command -v sudo >/dev/null || return 1
        read -r -p "Install ${missing[*]} with sudo? [y/N] " answer
        [[ $answer == [yY]* ]] || return 1
        sudo=(sudo)
    fi
    say "installing ${missing[*]}"
    "${sudo[@]}" apt-get update -qq &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

route_existing() {
    require_python "$python"
    say "route 1 of 3: using the PETSc, SLEPc and MPI that $(command -v "$python") already has"
    "$python" -m venv --system-site-packages "$venv"
    # --system-site-packages does not reach a parent that is itself a venv, or modules on PYTHONPATH.
    "$python" - >"$(site_packages)/petsc-bindings.pth" <<'PY'
import pathlib, sys, mpi4py, numpy, petsc4py, slepc4py
print(*dict.fromkeys(pathlib.Path(m.__file__).parents[1] for m in (mpi4py, numpy, petsc4py, slepc4py)), sep="\n")
# mpi4py's wheels look for MPI beside the running interpreter, and would otherwise take the system's.
for library in sorted(pathlib.Path(sys.prefix, "lib").glob("libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
PY
    local prefix candidate
    prefix=$("$python" -c 'import sys; print(sys.prefix)')
    for candidate in "${HJBPOD_LAUNCHER:-}" "$prefix/bin/mpiexec" mpiexec mpirun srun; do
        launcher=$(command -v "$candidate") && return
    done
    fail "no mpiexec, mpirun or srun found. Load the MPI that PETSc was built with, or set HJBPOD_LAUNCHER."
}

route_apt() {
    say "route 2 of 3: using the distribution's packages"
    /usr/bin/python3 -m venv --system-site-packages "$venv"
    dpkg-query -W -f '${Package}\n' 'python3-petsc4py-real?*' 'python3-slepc4py-real?*' |
        { xargs dpkg -L 2>/dev/null || true; } |
        sed -nE 's#/(petsc|slepc)4py/__init__\.py$##p' >"$(site_packages)/petsc-bindings.pth"
    launcher=$(command -v mpiexec.openmpi || echo /usr/bin/mpiexec)
}

route_source() {
    require_python "$python"
    say "route 3 of 3: building PETSc and SLEPc $petsc_version from source (about 10 minutes)"
    if has_apt; then
        apt_install gcc make libc6-dev libopenblas-dev || say "a C compiler, make and BLAS/LAPACK must be present"
    fi
    if [[ $venv == *[[:space:]]* ]]; then
        # PETSc's configure cannot install under a path with a space.
        local link=$venv
        venv=${XDG_CACHE_HOME:-$HOME/.cache}/hjbpod-mpi/venv-${wanted%% *}
        mkdir -p "$venv"
        [[ -L $link || ! -e $link ]] || fail "$link is in the way of a source build. Remove it and run again."
        ln -sfn "$venv" "$link"
    fi
    "$python" -m venv "$venv"
    export PATH=$venv/bin:$PATH
    export PETSC_CONFIGURE_OPTIONS=${PETSC_CONFIGURE_OPTIONS:---with-fc=0 --with-cxx=0 --with-debugging=0 COPTFLAGS=-O2}
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    pip_install --upgrade pip setuptools wheel cython numpy mpich mpi4py
    [[ $(uname -s) != Linux ]] || pip_install patchelf
    local package
    for package in petsc petsc4py slepc slepc4py; do
        say "building $package"
        pip_install --no-build-isolation "$package==$petsc_version.*"
    done
    launcher=$venv/bin/mpiexec
}

apt_is_usable() {
    has_apt && { [[ ! -e /usr/bin/python3 ]] || is_new_enough /usr/bin/python3; } &&
        apt_install python3-petsc4py-real python3-slepc4py-real python3-mpi4py openmpi-bin python3-venv &&
        is_new_enough /usr/bin/python3
}

write_mpi_env() {
    # shellcheck disable=SC2016
    printf 'export HJBPOD_LAUNCHER=${HJBPOD_LAUNCHER:-%q}\n' "$launcher"
    cat <<'SH'
# Open MPI asks for leave to run as root and on more ranks than cores; other MPIs ignore these.
export OMPI_ALLOW_RUN_AS_ROOT=${OMPI_ALLOW_RUN_AS_ROOT:-1}
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=${OMPI_ALLOW_RUN_AS_ROOT_CONFIRM:-1}
export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
# Keep the launcher's banners from burying the one error message.
export OMPI_MCA_orte_execute_quiet=${OMPI_MCA_orte_execute_quiet:-1}
SH
}

[[ $(cat "$venv/setup-stamp" 2>/dev/null) == "$wanted" && -x $venv/bin/python ]] && exit 0

if [[ ! -f $venv/mpi-env.sh ]] || ! has_bindings "$venv/bin/python"; then
    case ${HJBPOD_ROUTE:-auto} in
        auto)
            if has_bindings "$python"; then route_existing; elif apt_is_usable; then route_apt; else route_source; fi
            ;;
        existing)
            has_bindings "$python" || fail "$python cannot import mpi4py, petsc4py and slepc4py. Load them, or set PYTHON."
            route_existing
            ;;
        apt)
            apt_is_usable || fail "the distribution's packages need apt-get, root or sudo, and Python 3.11 or newer."
            route_apt
            ;;
        source) route_source ;;
        *) fail "HJBPOD_ROUTE must be existing, apt or source." ;;
    esac
    has_bindings "$venv/bin/python" || fail "PETSc does not import in $venv. See docs/install.md, or try HJBPOD_ROUTE=source."
    write_mpi_env >"$venv/mpi-env.sh"
fi

# The bindings work only with the major version of NumPy that they were built for.
numpy_limit=$("$venv/bin/python" -c 'import numpy; print(int(numpy.__version__.split(".")[0]) + 1)')
echo "numpy<$numpy_limit" >"$venv/constraints.txt"
[[ ${2:-} != --petsc-only ]] || exit 0

say "installing the Python packages"
pip_install "numpy<$numpy_limit" --editable "${root}[dev]"
say "compiling the kernels"
compile() { "$venv/bin/python" -c "import mpi4py; mpi4py.rc.initialize = False; import $1"; }
compile hjbpod_mpi.plants.integrators & # the slowest, beside the next three
compile "hjbpod_mpi.plants.dense_kernels, hjbpod_mpi.optimisation.kernels, hjbpod_mpi.hjb.kernels"
wait $!
compile hjbpod_mpi.pipeline.solve
"$venv/bin/python" -m compileall -q "$root/hjbpod_mpi" >/dev/null || true # for shells that turn bytecode off
echo "$wanted" >"$venv/setup-stamp"
say "ready: $venv"
