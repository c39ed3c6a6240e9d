"""Time one method on one problem, in this process alone, and print the result as JSON. PETSc options may follow."""

import argparse
import gc
import json
import resource
import sys
import time
from functools import partial
from typing import Any


def peak_memory() -> float:
    """Return this process's peak resident memory in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure_firedrake(args: argparse.Namespace) -> dict[str, Any] | None:
    """Return the figures of one of `methods` on the first rank."""
    import firedrake as fd
    import methods
    import numpy as np
    from problem import Problem, unit_mesh

    comm, method = fd.COMM_WORLD, getattr(methods, args.method)

    def timed(work: Any) -> tuple[float, Any]:
        gc.collect()
        comm.barrier()
        start = time.perf_counter()
        result = work()
        comm.barrier()
        return time.perf_counter() - start, result

    def first_solve(problem: Problem) -> Any:
        solve = method(problem)
        return solve, solve()

    def build(cells: int, levels: int) -> Problem:
        return Problem.build(args.kind, unit_mesh(args.dimension, cells, levels), args.degree, args.ordering)

    if not args.cold:
        # A small problem compiles the kernels, or loads them.
        first_solve(build(2 if args.levels == 0 else 4, min(args.levels, 2)))
    figures: dict[str, Any] = {"time": np.inf, "again": np.inf}
    for repeat in range(args.repeats):
        problem = build(args.cells, args.levels)
        with fd.PETSc.Log.Stage("Timed"):
            seconds, (solve, (u, p, counts)) = timed(partial(first_solve, problem))
        if repeat == 0:
            figures |= counts | {"memory": comm.allreduce(peak_memory()), "unknowns": problem.W.dim()}
            figures["norm"] = fd.norm(u)
            if args.save:
                np.savez(args.save, u=u.dat.data_ro, p=problem.unique_part(p))
        problem.tilt.assign(100)  # so that the first solution is no guide to the second
        with fd.PETSc.Log.Stage("Second right-hand side"):
            again = timed(solve)[0]
        figures |= {"time": min(figures["time"], seconds), "again": min(figures["again"], again)}
        if repeat == args.repeats - 1 and args.method == "ipm":
            # Logging costs a little, so it starts after the last timing.
            fd.PETSc.Log.begin()
            del solve
            solve = first_solve(problem)
            figures["test"] = fd.PETSc.Log.Event("IPMVerdict").getPerfInfo()["time"]
        del problem, solve, u, p
        gc.collect()
        fd.PETSc.garbage_cleanup(comm)
    return figures if comm.rank == 0 else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("method")
    for name in "dimension", "degree", "cells":
        parser.add_argument(name, type=int)
    parser.add_argument("--levels", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--ordering", type=int, default=4, help="MUMPS's, for the peers")
    parser.add_argument(
        "--kind", choices=["stokes", "taylor-hood", "piecewise-constant", "div", "curl"], default="stokes"
    )
    parser.add_argument("--cold", action="store_true", help="count the time to compile or load kernels")
    parser.add_argument("--save", help="a file for u and p")
    # PETSc reads what is left, when Firedrake is imported.
    args, sys.argv[1:] = parser.parse_known_args()
    if args.method == "ngsolve":
        from ngsolve_loop import measure

        figures: dict[str, Any] | None = measure(args.dimension, args.degree, args.cells, args.repeats)
    else:
        figures = measure_firedrake(args)
    if figures:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
