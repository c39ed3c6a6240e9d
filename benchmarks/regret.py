"""Compare the default options with MUMPS LU in its better ordering, on many families at two sizes ten times apart."""

import argparse
import gc
import json
import subprocess
import sys
import time
from importlib import import_module
from math import inf, isclose
from pathlib import Path

from launch import table

HERE = Path(__file__).parent
IPM = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
AMF, PORD, QAMD = 2, 4, 6
SAME_ANSWER, LONG = 1e-6, 3.0  # a run of so many seconds is not repeated
TARGET, TARGET_OF_ELEMENTS = 0.7, 0.9
# For each module, its families with their two sizes.
FAMILIES = {
    "in_firedrake": {
        "taylor_hood_2d": (40, 128),
        "taylor_hood_3d": (5, 12),
        "scott_vogelius": (20, 64),
        "stabilised": (11, 24),
        "elasticity": (5, 12),
        "darcy_2d": (64, 200),
        "rough_darcy_3d": (9, 20),
        "navier_stokes_2d": (24, 76),
        "navier_stokes_3d": (4, 9),
        "hdiv_navier_stokes": (16, 50),
        "convection": (16, 50),
        "time_steps": (14, 44),
        "design_loop": (24, 76),
        "biot": (32, 100),
        "optimal_control": (70, 222),
        "maxwell": (8, 18),
        "hodge_laplacian": (32, 100),
    },
    "as_matrices": {
        "taylor_hood_2d": (40, 128),
        "taylor_hood_3d": (5, 12),
        "shift_and_invert": (24, 76),
        "many_columns": (24, 76),
        "staggered": (11, 24),
        "staggered_modes": (42, 132),
        "chain": (20_000, 200_000),
        "pipe_grid": (90, 285),
        "interior_point": (60, 190),
        "mean_value": (130, 410),
        "least_squares": (70, 222),
    },
    "from_dolfinx": {
        "taylor_hood_2d": (40, 128),
        "taylor_hood_3d": (5, 12),
        "navier_stokes": (24, 76),
        "scott_vogelius": (20, 64),
    },
}


def measure(module: str, name: str) -> list[list[float]]:
    """Return the best CPU seconds of this solver and of LU, at each size. The methods take turns."""
    sys.path.append(str(HERE / "families"))
    family, figures = getattr(import_module(module), name), []
    # A dense row makes any other ordering quadratic, and a Scott–Vogelius corner has a null multiplier.
    lu = LU | {"mat_mumps_icntl_24": 1} if name in ("scott_vogelius", "time_steps") else LU
    lu = lu | {"mat_mumps_icntl_14": 2000} if name == "interior_point" else lu  # or it runs out of workspace
    methods = [IPM, *(lu | {"mat_mumps_icntl_7": one} for one in ([QAMD] if name == "mean_value" else [AMF, PORD]))]
    if module == "in_firedrake":
        methods = [method | {"mat_type": "matfree" if method is IPM else "aij"} for method in methods]
    for size in FAMILIES[module][name]:
        best, answers = [inf] * len(methods), []
        for turn in range(3):  # The first may compile kernels.
            for i in (i for i in range(len(methods)) if turn < 1 + (i == 0) or best[i] < LONG / turn):
                run = family(size, methods[i])
                gc.collect()
                start = time.process_time()
                answers.append(run())
                best[i] = min(best[i], time.process_time() - start)
        if not all(isclose(answer, answers[0], rel_tol=SAME_ANSWER) for answer in answers):
            sys.exit(f"The methods disagree on {module}.{name} at size {size}: {answers}")
        figures.append([best[0], min(best[1:])])
    return figures


def row(name: str) -> list:
    """Measure a family in a process of its own. One that fails has the speed zero."""
    python = [HERE.parent / "scripts/run-client", "dolfinx", "python"] if "dolfinx" in name else [sys.executable]
    log = subprocess.run([*python, __file__, "--one", *name.split(".")], stdout=subprocess.PIPE, text=True)
    figures = [[inf, 1]] * 2 if log.returncode else json.loads(log.stdout.splitlines()[-1])
    cells = [name, *(f"{ours:.2f}; {lu:.2f}" for ours, lu in figures), *(round(lu / ours, 2) for ours, lu in figures)]
    print(*cells, sep=" | ", file=sys.stderr, flush=True)
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the families whose module.name holds one of these")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    args, sys.argv[1:] = parser.parse_args(), []
    if args.one:
        return print(json.dumps(measure(*args.one)))
    names = [f"{module}.{name}" for module in FAMILIES for name in FAMILIES[module]]
    rows = [row(name) for name in names if any(word in name for word in args.words or [""])]
    rows.sort(key=lambda row: min(row[3:]))
    table(["Family", "Small: seconds; LU's", "Large", "Speed over LU, small", "Large"], rows)
    print(f"The worst is {min(rows[0][3:])} (target {TARGET}, and {TARGET_OF_ELEMENTS} for finite elements).")


if __name__ == "__main__":
    main()
