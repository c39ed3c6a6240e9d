"""An inner solver put together from PETSc's PCMG, GAMG and PCFIELDSPLIT."""

from typing import Any

from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, SolveFailure
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, anywhere
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.costs import SMALL_SHARE
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.preconditioners.linear import Levels

KRYLOV = {"ksp_type": "fgmres", "ksp_max_it": 500, "ksp_gmres_restart": 50}  # on a reduced system
# Jacobi's counts do not depend on the ranks, and it needs only products, which one triangle can give.
SMOOTHER = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "jacobi"}
# GMRES estimates its eigenvalues, on as few vectors as its ten steps need. CG would take fewer still, but PETSc's can
# fail on one rank alone if a level is indefinite.
SYMMETRIC_SMOOTHER = {"mg_levels_esteig_ksp_gmres_restart": 10, "mg_levels_esteig_ksp_gmres_preallocate": True}
WIDE_SMOOTHER = {"mg_levels_ksp_max_it": 5, "mg_levels_ksp_chebyshev_esteig": "0,0.03,0,1.1"}
# Chebyshev's polynomial magnifies the complex modes of convection, most of all on coarse levels. GMRES cannot.
CONVECTIVE_SMOOTHER = {"mg_levels_ksp_type": "gmres", "mg_levels_ksp_max_it": 3}
# The counts of a V-cycle grow with the levels. Those are so small that a W-cycle costs little more.
ALGEBRAIC = {"pc_type": "gamg", "pc_gamg_threshold": 0.0, "pc_mg_cycle_type": "w"}
# Under P1, two such cycles keep the counts nearly flat. With convection the second gains nothing.
COARSE, SYMMETRIC_COARSE = {"ksp_type": "preonly", "mg_levels_ksp_max_it": 3}, {"pc_mg_multiplicative_cycles": 2}
TRIANGULAR = {  # for a reduced system that is itself a saddle, scaled so that its Schur complement is the identity
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "none",
}


def _under(prefix: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in settings.items()}


def _defaults(matrix: PETSc.Mat, levels: Levels | None, symmetric: bool, is_one_cycle: bool) -> dict[str, Any]:
    smoother = SMOOTHER | (SYMMETRIC_SMOOTHER if symmetric else CONVECTIVE_SMOOTHER)
    cycle = algebraic = ALGEBRAIC | smoother
    if levels:
        fine, coarse = levels.interpolation.getSize()
        cycle = {"pc_type": "mg"} | smoother | (WIDE_SMOOTHER if coarse < SMALL_SHARE * fine else {})
        cycle |= _under("mg_coarse_", algebraic | COARSE | (SYMMETRIC_COARSE if symmetric else {}))
    if is_one_cycle:
        return cycle | {"ksp_type": "preonly"}
    if matrix.getType() != "nest":
        return cycle | KRYLOV | ({"ksp_type": "cg"} if symmetric else {})
    return KRYLOV | TRIANGULAR | _under("fieldsplit_0_", cycle)


class Multigrid(InnerSolver):
    """One cycle, or a Krylov method around one. `levels` are for the matrix, or for its first block."""

    def __init__(self, matrix: PETSc.Mat, options: InnerOptions, levels: Levels | None, is_one_cycle: bool) -> None:
        self._levels, self._is_one_cycle = levels, is_one_cycle
        super().__init__(matrix, options)
        self._advice = ""

    def set_up(self, symmetric: bool, kernel: list[Array]) -> None:
        self._prepare(symmetric, kernel)
        levels, settings = self._levels, _defaults(self.matrix, self._levels, symmetric, self._is_one_cycle)
        with overridden(self.options.prefix, settings, keeps_given=True):
            ksp = self._renew()
            if ksp.pc.getType() == "fieldsplit":
                ksp.setUp()
                ksp = ksp.pc.getFieldSplitSubKSP()[0]
            coarse = levels.coarse if levels else ksp.getOperators()[1]
            if anywhere(self._comm, matrices.diagonal(coarse) == 0):
                raise SolveFailure(PC_FAILED, "Multigrid cannot smooth a matrix with a zero on its diagonal, as A has.")
            if levels and ksp.pc.getType() == "mg":
                ksp.pc.setMGLevels(2)
                ksp.pc.setMGInterpolation(1, levels.interpolation)
                ksp.pc.getMGCoarseSolve().setOperators(coarse)
            ksp.setUp()
