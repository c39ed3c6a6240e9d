"""Compare the default options with MUMPS LU on large problems in DOLFINx, where the solver sees only the matrix.

scripts/run-client dolfinx python benchmarks/in_dolfinx.py [--ranks 2]
"""

import argparse
import json
import resource
import sys
import time

from launch import launch, table

PORD, METIS = 4, 5
# The problem, dimension and cells a side.
CASES = {
    "Taylor–Hood Stokes, 3D": ("stokes", 3, 20),
    "Stabilised P1–P1, 3D": ("stabilised", 3, 36),
    "Darcy RT1, 3D": ("darcy", 3, 40),
}


def measure(name: str, dimension: int, cells: int, ordering: int | None) -> None:
    """Print the figures of one solve: by LU with this ordering, or by this solver for None."""
    import dolfinx_problems as problems
    from ufl import dx, inner

    options = problems.IPM if ordering is None else problems.LU | {"mat_mumps_icntl_7": ordering}
    flow, problem = getattr(problems, name)(domain := problems.box(dimension, cells), options, "blocked")
    domain.comm.barrier()
    start = time.perf_counter()
    problem.solve()
    figures = {
        "time": time.perf_counter() - start,
        "memory": domain.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6,
        "unknowns": problem.A.getSize()[0],
        "norm": problems.integral(inner(flow.fields[0], flow.fields[0]) * dx) ** 0.5,  # p may not be unique
    }
    if domain.comm.rank == 0:
        print(json.dumps(figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--case", choices=CASES, help="measure only this, once")
    parser.add_argument("--ordering", type=int, help="with --case: use LU, with this value of MUMPS's ICNTL(7)")
    args = parser.parse_args()
    if args.case:
        return measure(*CASES[args.case], args.ordering)

    def fastest(*runs: tuple) -> dict:
        return min((launch(*run, ranks=args.ranks, script="in_dolfinx.py") for run in runs), key=lambda r: r["time"])

    rows = []
    for name in CASES:
        ours = fastest(*2 * [("--case", name)])
        lu = fastest(*(("--case", name, "--ordering", one) for one in (PORD, METIS)))
        if abs(ours["norm"] / lu["norm"] - 1) > 1e-8:
            sys.exit(f"The methods disagree on {name}.")
        times = (f"{run['time']:.1f} ({run['memory']:.2f})" for run in (ours, lu))
        rows.append([name, ours["unknowns"], *times, f"{lu['time'] / ours['time']:.1f}"])
    table(["", "Unknowns", "Seconds (GB)", "LU, seconds (GB)", "Speed over LU"], rows)


if __name__ == "__main__":
    main()
