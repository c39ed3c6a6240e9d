"""Time one method on one whole simulation, and print the result as JSON. PETSc options may follow.

The flow enters the unit square on the left, moves with the top and bottom as the inflow does there, and leaves on the
right. The jobs:

newton    steady flow by Newton's method, as the viscosity falls from 0.1 to 0.002 in four stages
implicit  12 backward Euler steps, each by Newton's method
imex      60 steps with explicit convection, and so with one operator
"""

import argparse
import json
import sys
import time
from collections.abc import Callable
from typing import Any

from measure import peak_memory

MUMPS = {
    "mat_type": "aij",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 4,  # PORD, its fastest ordering here
    "mat_mumps_icntl_14": 200,
    "mat_mumps_icntl_24": 1,  # a corner cell of Scott–Vogelius has a null multiplier
    "mat_mumps_cntl_3": 1e-13,  # which the default threshold may miss in parallel
}
LAG = {"ksp_type": "fgmres", "ksp_rtol": 1e-4, "snes_lag_preconditioner": 8, "snes_lag_preconditioner_persists": True}
PEERS = {"lu": MUMPS, "lagged": MUMPS | LAG}
NEWTON = {"snes_rtol": 1e-10, "snes_atol": 1e-10, "snes_stol": 0, "snes_linesearch_type": "basic"}
VISCOSITIES, STEPS, TIME_STEP = (0.1, 0.02, 0.005, 0.002), {"implicit": 12, "imex": 60}, 0.02


def simulation(job: str, pair: str, cells: int, parameters: dict[str, Any]) -> tuple[Any, Callable[[int], Any]]:
    """Return the flow, and a function that takes it through so many stages and returns the solver."""
    import firedrake as fd

    mesh = fd.UnitSquareMesh(cells, cells)
    Q = fd.FunctionSpace(mesh, "DG", 3, variant="integral") if pair == "sv" else fd.FunctionSpace(mesh, "CG", 1)
    W = fd.VectorFunctionSpace(mesh, "CG", Q.ufl_element().degree() + 1) * Q
    flow, earlier, viscosity, clock = fd.Function(W), fd.Function(W), fd.Constant(0.01), fd.Constant(0)
    (x, y), (v, q), last = fd.SpatialCoordinate(mesh), fd.TestFunctions(W), fd.split(earlier)[0]
    u, p = fd.TrialFunctions(W) if job == "imex" else fd.split(flow)
    wind = last if job == "imex" else u
    acceleration = fd.dot(fd.grad(wind), wind) + (0 * u if job == "newton" else (u - last) / TIME_STEP)
    force = fd.cos(4 * clock) * fd.as_vector([x * fd.sin(fd.pi * y), y * fd.sin(fd.pi * x)])
    F = (viscosity * fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)) * fd.dx
    F += fd.inner(acceleration, v) * fd.dx - fd.inner(force, v) * fd.dx(degree=6)
    profile = fd.as_vector([y * (1 - y) * (4 + 2 * fd.sin(2 * fd.pi * y)), 0])
    walls = fd.DirichletBC(W.sub(0), profile, (1, 3, 4))

    def run(stages: int) -> Any:
        if job == "imex":
            problem = fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), flow, walls, constant_jacobian=True)
            solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters, options_prefix="")
        else:
            problem = fd.NonlinearVariationalProblem(F, flow, walls)
            solver = fd.NonlinearVariationalSolver(problem, solver_parameters=NEWTON | parameters, options_prefix="")
        for stage in range(stages):
            if job == "newton":
                viscosity.assign(VISCOSITIES[stage])
            else:
                clock.assign(stage * TIME_STEP)
                earlier.assign(flow)
            solver.solve()
            if stage == stages // 10:
                solver.early_memory = peak_memory()
        return solver

    return flow, run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", choices=["newton", *STEPS])
    parser.add_argument("pair", choices=["sv", "th"], help="Scott–Vogelius of degree 4, or Taylor–Hood")
    parser.add_argument("cells", type=int)
    parser.add_argument("method", help="lu, lagged, or the name of a preset")
    parser.add_argument("--steps", type=int, help="in time, if not the job's own number")
    # PETSc reads what is left, when Firedrake is imported.
    args, sys.argv[1:] = parser.parse_known_args()
    import firedrake as fd

    import petscrc

    comm, parameters = fd.COMM_WORLD, PEERS.get(args.method) or petscrc.parameters(args.method)
    simulation(args.job, args.pair, 4, parameters)[1](2)  # compiles the kernels, or loads them
    flow, run = simulation(args.job, args.pair, args.cells, parameters)
    fd.PETSc.Log.begin()
    comm.barrier()
    start = time.perf_counter()
    solver = run(args.steps or STEPS.get(args.job, len(VISCOSITIES)))
    comm.barrier()
    seconds, (u, p) = time.perf_counter() - start, flow.subfunctions

    def count(*events: str) -> int:
        return sum(fd.PETSc.Log.Event(event).getPerfInfo()["count"] for event in events)

    is_peer, (x, y) = args.method in PEERS, fd.SpatialCoordinate(u.function_space().mesh())
    figures = {
        "time": seconds,
        "unknowns": flow.function_space().dim(),
        "solves": count("SNESJacobianEval"),
        "steps": count("MatSolve" if is_peer else "IPMStep"),
        "factorisations": count("MatLUFactorNum" if is_peer else "IPMFactor"),
        # The weight on p vanishes at the corners, where p need not be unique.
        "answer": [fd.norm(u), fd.norm(fd.grad(u)), fd.assemble(x * y * (1 - y) * p * fd.dx)],
        "divergence": fd.norm(fd.div(u)),
        "memory": [comm.allreduce(solver.early_memory), comm.allreduce(peak_memory())],
    }
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main()
