"""Time one method on one linear solve, and print the result as JSON. PETSc options may follow.

Stokes flow enters the unit square or cube at x = 0, moves with the walls as the inflow does there, and leaves at
x = 1. Darcy flow has a source, and no pressure on the boundary. So no method needs a null space.
"""

import argparse
import json
import sys
import time
from typing import Any

from measure import peak_memory
from simulation import MUMPS

CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 4}
THROUGH_P1 = {
    "pc_type": "python",
    "pc_python_type": "firedrake.P1PC",
    "pmg_mg_levels_pc_type": "jacobi",
    "pmg_mg_coarse": {"ksp_type": "preonly", "pc_type": "gamg"},
}
SCHUR = {
    "mat_type": "nest",
    "sub_mat_type": "aij",
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": 200,
    "ksp_rtol": 1e-10,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_0": THROUGH_P1,
    "fieldsplit_1": {"pc_type": "python", "pc_python_type": "__main__.Mass", "aux_pc_type": "ilu"},
}
PYTHON_PC = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python"}
TRACES = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg"}
METHODS = {
    "default": PYTHON_PC | {"pc_python_type": "petsc_ipm.IPMPC"},
    "ldlt": MUMPS | CHOLESKY,
    "schur_pmg": SCHUR,
    "hybrid_amg": PYTHON_PC | {"pc_python_type": "firedrake.HybridizationPC", "hybridization": TRACES},
}
# The velocity's family and degree, the multiplier's family, and the variant.
PAIRS = {"th": ("CG", 2, "CG", None), "sv": ("CG", 3, "DG", "alfeld"), "rt1": ("RT", 1, "DG", None)}


def problem(pair: str, dimension: int, cells: int) -> Any:
    import firedrake as fd

    mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*dimension * [cells])
    (family, degree, other, variant), x = PAIRS[pair], fd.SpatialCoordinate(mesh)
    V = (fd.FunctionSpace if family == "RT" else fd.VectorFunctionSpace)(mesh, family, degree, variant=variant)
    W = V * fd.FunctionSpace(mesh, other, degree - 1, variant=variant)
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    force = fd.as_vector([x[i] * fd.sin(fd.pi * x[(i + 1) % dimension]) for i in range(dimension)])
    coupling, dx = -(p * fd.div(v) + q * fd.div(u)) * fd.dx, fd.dx(degree=6)
    if family == "RT":
        return fd.LinearVariationalProblem(fd.inner(u, v) * fd.dx + coupling, -force[0] * q * dx, fd.Function(W))
    speed = x[1] * (1 - x[1]) * (4 + 2 * fd.sin(2 * fd.pi * x[1])) * (4 * x[2] * (1 - x[2]) if dimension == 3 else 1)
    inflow = fd.as_vector([speed, *[0] * (dimension - 1)])
    walls = fd.DirichletBC(W.sub(0), inflow, [1, *range(3, 2 * dimension + 1)])
    a = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + coupling
    return fd.LinearVariationalProblem(a, fd.inner(force, v) * dx, fd.Function(W), walls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pair", choices=PAIRS, help="Taylor–Hood, Scott–Vogelius on Alfeld splits, or Darcy")
    parser.add_argument("dimension", type=int)
    parser.add_argument("cells", type=int)
    parser.add_argument("method", help=f"{', '.join(METHODS)}, or the name of a preset")
    # PETSc reads what is left, when Firedrake is imported.
    args, sys.argv[1:] = parser.parse_known_args()
    import firedrake as fd

    import petscrc

    class Mass(fd.AuxiliaryOperatorPC):
        def form(self, pc: Any, test: Any, trial: Any) -> tuple[Any, None]:
            return -trial * test * fd.dx, None

    globals()["Mass"] = Mass  # where PETSc looks for it
    comm, parameters = fd.COMM_WORLD, METHODS.get(args.method) or petscrc.parameters(args.method)

    def solve(job: Any, **changes: str) -> Any:
        solver = fd.LinearVariationalSolver(job, solver_parameters=parameters | changes, options_prefix="")
        solver.solve()
        return solver.snes.ksp

    # A small problem compiles the kernels, or loads them.
    for changes in [{}] + [{"pc_ipm_inner": "iterative"}] * (args.method == "default"):
        solve(problem(args.pair, args.dimension, 4 if args.dimension == 2 else 2), **changes)
    job = problem(args.pair, args.dimension, args.cells)
    comm.barrier()
    start = time.perf_counter()
    with fd.PETSc.Log.Stage("Timed"):
        ksp = solve(job)
    comm.barrier()
    seconds, (u, p), memory = time.perf_counter() - start, job.u.subfunctions, comm.allreduce(peak_memory())
    is_ours = parameters.get("pc_python_type") == "petsc_ipm.IPMPC"
    residual, load = (fd.assemble(F, bcs=job.bcs) for F in (job.F, fd.action(job.J, job.u)))
    figures = {
        "time": seconds,
        "memory": memory,
        "unknowns": job.u.function_space().dim(),
        "iterations": ksp.pc.getPythonContext().inner_iterations if is_ours else ksp.getIterationNumber(),
        "answer": [fd.norm(u), fd.norm(p)],
        "residual": residual.dat.norm / load.dat.norm,
    }
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
