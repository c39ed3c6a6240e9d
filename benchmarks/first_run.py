"""Compare the default options with MUMPS LU on small problems in Firedrake, with no compiled kernels at hand."""

import json
import os
import sys
import tempfile
import time
from importlib import import_module

from launch import launch, table
from regret import FAMILIES, HERE, IPM, LU

NAMES = "biot", "taylor_hood_2d", "navier_stokes_2d", "maxwell", "scott_vogelius", "darcy_2d", "hdiv_navier_stokes"
METHODS = {
    "LU": LU | {"mat_type": "aij", "mat_mumps_icntl_24": 1},
    "aij": IPM | {"mat_type": "aij"},
    "matfree": IPM | {"mat_type": "matfree"},
}
CACHES = "XDG_CACHE_HOME", "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR"
TARGET = 1.3


def measure(name: str, method: str) -> float:
    """Return the seconds from the mesh to the solution, at half the smaller size of `regret.py`."""
    sys.path.append(str(HERE / "families"))
    family, start = getattr(import_module("in_firedrake"), name), time.perf_counter()
    family(FAMILIES["in_firedrake"][name][0] // 2, METHODS[method])()
    return time.perf_counter() - start


def first_run(name: str, method: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        caches = {variable: f"{folder}/{variable}" for variable in CACHES}
        return launch("--one", name, method, env=os.environ | caches, script="first_run.py")["time"]


if __name__ == "__main__":
    words, sys.argv[1:] = sys.argv[1:], []
    if words[:1] == ["--one"]:
        print(json.dumps({"time": measure(*words[1:])}))
    else:
        times = {name: [first_run(name, method) for method in METHODS] for name in words or NAMES}
        rows = [[name, f"{lu:.1f}", *(f"{ours / lu:.2f}" for ours in rest)] for name, (lu, *rest) in times.items()]
        table(["Family", "LU's seconds", f"Time over LU's (target {TARGET}), aij", "matfree"], rows)
