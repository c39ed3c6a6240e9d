"""What the block triangular preconditioners share: the step at λ = 0, with one multigrid cycle on A."""

from petsc4py import PETSc

from petsc_ipm.preconditioners.base import UZAWA_RATIO, Grade, Traits
from petsc_ipm.preconditioners.linear import Levels
from petsc_ipm.preconditioners.multigrid import Multigrid
from petsc_ipm.preconditioners.step import Stepping

KRYLOV_RATIO = 1.0  # of ρ to its natural size: GMRES takes the same steps from half to twice that


class Triangular(Stepping):
    """ρ times the inverse of its `gram` stands for that of the Schur complement."""

    grade = Grade.CYCLE

    def defaults(self) -> tuple[float | None, float, float]:
        is_under_krylov = self.options.acceleration in ("auto", "fgmres") and self.options.its in (None, 1)
        ratio = KRYLOV_RATIO if is_under_krylov else UZAWA_RATIO
        return 0.0, ratio, ratio

    def _set_up_cycle(self, matrix: PETSc.Mat, levels: Levels | None) -> None:
        self.destroy()
        with PETSc.Log.Event("IPMFactor"):
            self.inner = Multigrid(matrix, self.inner_options, levels, is_one_cycle=True)
            self.inner.set_up(self.system.is_real_symmetric, self.system.kernel)

    @property
    def traits(self) -> Traits:
        has_krylov_method = any(name.endswith("ksp_type") for name in self.inner_options.given)
        return super().traits._replace(is_linear=self.system.is_real_symmetric and not has_krylov_method)
