"""Time one method on one Taylor–Hood problem in the unit cube, and print the result as JSON. PETSc options may follow.

cavity   a lid-driven cavity by Newton's method, at each Reynolds number in turn
sinker   Stokes flow with eight heavy drops, up to a million times as viscous
rubber   an incompressible neo-Hookean block, sheared in three loads
"""

import argparse
import json
import sys
import time
from itertools import pairwise
from math import prod
from typing import Any

from job import METHODS
from measure import peak_memory
from simulation import LAG, MUMPS, NEWTON

LU = {name: value for name, value in MUMPS.items() if name != "mat_mumps_cntl_3"}
OURS = METHODS["default"]
# A Python PC that has no DM, and so shows the solver nothing but the matrix.
BARE = OURS | {
    "mat_type": "aij",
    "pc_python_type": "__main__.Bare",
    "bare": {k: v for k, v in OURS.items() if k != "mat_type"},
}
CHOICES = {"lu": LU, "lagged": LU | LAG, "default": OURS, "matrix": BARE}


class Bare:
    def setUp(self, pc: Any) -> None:
        from petsc4py import PETSc

        if not hasattr(self, "ksp"):
            self.ksp = PETSc.KSP().create(pc.comm)
            self.ksp.setOptionsPrefix("bare_")
            self.ksp.setFromOptions()
        self.ksp.setOperators(*pc.getOperators())

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        self.ksp.solve(x, y)


def problem(job: str, cells: int, reynolds: list[float]) -> tuple[Any, Any, list[float]]:
    """Return the problem, a constant in it, and the values to give that in turn."""
    import firedrake as fd
    import numpy as np

    mesh = fd.UnitCubeMesh(cells, cells, cells)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, c, X = fd.Function(W), fd.Constant(1.0), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(W)
    constraint, walls = -(p * fd.div(v) + q * fd.div(u)) * fd.dx, [fd.DirichletBC(W.sub(0), 0, (1, 2, 3, 4, 5))]
    if job == "cavity":
        lid = fd.as_vector([(4 * X[0] * (1 - X[0])) ** 2 * 4 * X[1] * (1 - X[1]), 0, 0])
        F = (c * fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(fd.dot(fd.grad(u), u), v)) * fd.dx + constraint
        bcs, values = [*walls, fd.DirichletBC(W.sub(0), lid, 6)], [1 / number for number in reynolds]
    elif job == "sinker":
        gaps = (X - fd.Constant(centre) for centre in np.random.default_rng(1).uniform(0.15, 0.85, (8, 3)))
        fluid = prod(1 - fd.exp(-200 * fd.max_value(fd.sqrt(fd.dot(x, x)) - 0.05, 0) ** 2) for x in gaps)
        nu = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + 1e6 * (1 - fluid))
        F = nu * (2 * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) + c * v[2]) * fd.dx + constraint
        bcs, values = walls, [1e-6]
    else:
        G = fd.Identity(3) + fd.grad(u)
        energy = (fd.inner(G, G) / 2 - fd.ln(J := fd.det(G)) + p * (1 - J)) * fd.dx(degree=4) - c * u[2] * fd.ds(2)
        F, bcs, values = fd.derivative(energy, w), [fd.DirichletBC(W.sub(0), 0, 1)], [0.1, 0.2, 0.3]
    return fd.NonlinearVariationalProblem(F, w, bcs), c, values


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["cavity", "sinker", "rubber"])
    parser.add_argument("cells", type=int)
    parser.add_argument("method", help=f"{', '.join(CHOICES)}, or the name of a preset")
    parser.add_argument("--reynolds", type=float, nargs="+", default=[100, 400])
    # PETSc reads what is left, when Firedrake is imported.
    args, sys.argv[1:] = parser.parse_known_args()
    import firedrake as fd

    import petscrc

    comm, steps = fd.COMM_WORLD, list[int]()
    parameters = NEWTON | (CHOICES.get(args.method) or petscrc.parameters(args.method))
    parameters |= {"snes_type": "ksponly"} if args.job == "sinker" else {}

    def count() -> int:
        return fd.PETSc.Log.Event("IPMStep").getPerfInfo()["count"]

    def run(job: Any, constant: Any, values: list[float]) -> None:
        solver = fd.NonlinearVariationalSolver(
            job, solver_parameters=parameters, options_prefix="", pre_jacobian_callback=lambda _: steps.append(count())
        )
        for value in values:
            constant.assign(value)
            solver.solve()

    fd.PETSc.Log.begin()
    run(*problem(args.job, 3, [10]))  # compiles the kernels, or loads them
    steps.clear()
    job, *stages = problem(args.job, args.cells, args.reynolds)
    comm.barrier()
    start = time.perf_counter()
    run(job, *stages)
    comm.barrier()
    figures = {
        "time": time.perf_counter() - start,
        "memory": comm.allreduce(peak_memory()),
        "unknowns": job.u.function_space().dim(),
        "steps": [after - before for before, after in pairwise([*steps, count()])],  # of each linear solve
        "answer": fd.norm(job.u.subfunctions[0]),
    }
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
