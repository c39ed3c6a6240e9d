"""This solver and its peers, each set up as an expert would.

A method takes the problem and returns a function that solves it from a zero guess, keeping what can be kept.
"""

from collections.abc import Callable
from typing import Any

import firedrake as fd
from problem import Problem

import petscrc

Solve = Callable[[], tuple[fd.Function, fd.Function, dict[str, int]]]


def _mumps(problem: Problem, kind: str) -> dict[str, Any]:
    return {"pc_type": kind, "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": problem.ordering}


def _mixed(problem: Problem, parameters: dict[str, Any], gamma: float = 0, **keywords: Any) -> Solve:
    a, L, bc = problem.forms(gamma)
    w = fd.Function(problem.W)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, L, w, bc, constant_jacobian=True),
        solver_parameters=parameters,
        options_prefix="",
        **keywords,
    )

    def solve() -> tuple[fd.Function, fd.Function, dict[str, int]]:
        w.zero()
        solver.solve()
        ksp = solver.snes.ksp
        counts = {"steps": ksp.getIterationNumber()}
        if ksp.pc.getType() == "python":
            plugin = ksp.pc.getPythonContext()
            counts = {"steps": plugin.iterations, "inner": plugin.inner_iterations}
        return w.sub(0), w.sub(1), counts

    return solve


def _constant_pressure(problem: Problem) -> fd.MixedVectorSpaceBasis:
    W = problem.W
    return fd.MixedVectorSpaceBasis(W, [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=W.comm)])


def ipm(problem: Problem) -> Solve:
    """This solver, with default options."""
    return _mixed(problem, petscrc.parameters("direct") | {"pc_ipm_inner": "auto"})


def ipm_direct(problem: Problem) -> Solve:
    """This solver, always with a factorisation."""
    return _mixed(problem, petscrc.parameters("direct"))


def ipm_multigrid(problem: Problem) -> Solve:
    """This solver, with its multigrid preset."""
    return _mixed(problem, petscrc.parameters("hcurl" if problem.kind == "curl" else "multigrid"))


def ipm_matfree(problem: Problem) -> Solve:
    """This solver, with the preset that does not assemble the finest operator."""
    return _mixed(problem, petscrc.parameters("matfree"))


def lu(problem: Problem) -> Solve:
    """MUMPS LU on the whole system, with null pivots detected because the pressure is not unique."""
    parameters = {"mat_type": "aij", "ksp_type": "preonly", "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1}
    return _mixed(problem, parameters | _mumps(problem, "lu"))


def _schur(velocity: dict[str, Any]) -> dict[str, Any]:
    return {
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-10,
        "ksp_gmres_restart": 100,
        "ksp_max_it": 1000,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "pc_fieldsplit_schur_scale": 1,
        "fieldsplit_ksp_type": "preonly",
        "fieldsplit_pc_type": "python",
        "fieldsplit_0": {"pc_python_type": "firedrake.AssembledPC", "assembled": velocity},
        # ILU(0) is exact for a block diagonal mass matrix.
        "fieldsplit_1": {"pc_python_type": "firedrake.MassInvPC", "Mp_pc_type": "bjacobi", "Mp_sub_pc_type": "ilu"},
    }


def fieldsplit(problem: Problem) -> Solve:
    """An augmented Lagrangian Schur fieldsplit, with Cholesky for the velocity and a mass matrix for the pressure."""
    gamma = 1e4
    parameters = _schur(_mumps(problem, "cholesky")) | {"ksp_rtol": 1e-12}  # for p to 1e-8
    return _mixed(problem, parameters, gamma, appctx={"mu": fd.Constant(-(1 + gamma))})


def schur_multigrid(problem: Problem) -> Solve:
    """Firedrake's usual Schur fieldsplit: a multigrid cycle for the velocity and a mass matrix for the pressure."""
    cycle = {"pc_type": "mg", "mg_levels_pc_type": "sor", "mg_coarse": _mumps(problem, "cholesky")}
    return _mixed(problem, _schur(cycle), appctx={"mu": fd.Constant(-1)}, nullspace=_constant_pressure(problem))


def loop(problem: Problem) -> Solve:
    """The textbook iterated penalty loop, on one Cholesky factorisation."""
    V, Q = (space.collapse() for space in problem.W)
    u, w, v, rho = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(1e4)
    trial = fd.TrialFunction(V)
    a = (fd.inner(fd.grad(trial), fd.grad(v)) + rho * fd.div(trial) * fd.div(v)) * fd.dx
    L = (fd.inner(problem.f, v) - fd.div(w) * fd.div(v)) * fd.dx
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(a, L, u, fd.DirichletBC(V, 0, "on_boundary"), constant_jacobian=True),
        solver_parameters={"ksp_type": "preonly"} | _mumps(problem, "cholesky"),
        options_prefix="",
    )
    p = fd.Function(Q)

    def solve() -> tuple[fd.Function, fd.Function, dict[str, int]]:
        w.zero()
        for step in range(1, 100):
            solver.solve()
            w.dat.axpy(float(rho), u.dat)
            if fd.norm(fd.div(u)) < 1e-11:
                return u, p.interpolate(-fd.div(w)), {"steps": step}
        raise RuntimeError("The penalty loop did not converge.")

    return solve
