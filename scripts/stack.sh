# Where the Firedrake stack lives, and how it is run. Sourced by the other scripts.

firedrake_version=2026.10.0
petsc_version=3.26.0 # Firedrake pins it exactly.

checkout=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
cache=${PETSC_IPM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/petsc-ipm}
build=${PETSC_IPM_BUILD:-} # "complex" or "int64", for a second stack with such a PETSc
stack=$cache/firedrake-$firedrake_version${build:+-$build}

# Prints the prefix of the caller's Python if it has a Firedrake that is not ours.
find_active_firedrake() {
  python3 - "$stack/venv" 2>/dev/null <<'PYTHON'
import importlib.util, os, sys
ours = os.path.realpath(sys.prefix) == os.path.realpath(sys.argv[1])
spec = importlib.util.find_spec("firedrake")
if spec and spec.origin and not ours:
    print(sys.prefix)
PYTHON
}

active=$(find_active_firedrake || true)
if [ -n "$active" ]; then
  # That environment is never written to: the tools it lacks go in a folder of ours.
  stack=$cache/tools-$(cksum <<<"$active $(python3 -V)" | cut -d' ' -f1)
fi

# Named after the list of tools, so that a longer list is installed again.
tools_step=tools-$(cksum <"$checkout/scripts/requirements.txt" | cut -d' ' -f1)

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# More ranks than cores, in Open MPI 4 and 5.
export OMPI_MCA_rmaps_base_oversubscribe=${OMPI_MCA_rmaps_base_oversubscribe:-1}
export PRTE_MCA_rmaps_default_mapping_policy=${PRTE_MCA_rmaps_default_mapping_policy:-:oversubscribe}
