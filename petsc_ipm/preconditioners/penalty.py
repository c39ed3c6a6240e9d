"""The paper's method: the penalty step, on factors of A + λP or on the user's own solver for it."""

from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import Array
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners import costs
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.condensation import Condensation
from petsc_ipm.preconditioners.factored import Factored
from petsc_ipm.preconditioners.shifted import Shifted, allows_slight_shift
from petsc_ipm.system.algebraic import AlgebraicSystem
from petsc_ipm.system.back_ends import BACK_ENDS
from petsc_ipm.system.interface import Form, Unsuitable
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source
from petsc_ipm.system.variational import VariationalSystem

WORTH_CONDENSING = 0.15  # the interior share of a cell's unknowns from which condensing saves more than it costs


def _asks_for_form(options: Options, inner: InnerOptions) -> str | None:
    """Return the option that needs the inner matrix as a form, if there is one."""
    is_geometric = inner.pc_type in ("mg", "patch") or inner.pc_python_type.partition(".")[0] in BACK_ENDS
    asked = {
        options.flag("condense"): options.condense,
        f"-{inner.prefix}mat_type matfree": inner.mat_type == "matfree",
        f"-{inner.prefix}pc_type {inner.pc_type}": is_geometric,
    }
    return next(filter(asked.get, asked), None)


def _require_form(source: Source) -> None:
    """Raise an `IPMError` if the options need that form and there is none. At λ = 0, A's will do."""
    options, flag = source.options, _asks_for_form(source.options, source.inner)
    has_form_of_A = bool(flag and source.blocks) and not options.condense
    if flag and source.forms and not source.penalty and not (has_form_of_A and options.lam == 0):
        uzawa = f", or {options.flag('lambda')} 0" * has_form_of_A
        raise IPMError(
            f"{flag} needs the penalty as a form, and so a discontinuous multiplier space that holds DV, as in "
            f"Scott–Vogelius or RT–DG. This problem has none: use a factorisation or an algebraic "
            f"preconditioner{uzawa}."
        )


class Penalty(Factored):
    """For a P that is a form, is given, or is about as sparse as A."""

    name = "the penalty step"
    _condensation: Condensation | None = None
    _is_condensed = False

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        return [Plan(cls)] + [Plan(cls, single=True)] * source.inner.by_mumps

    @classmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> costs.Cost:
        return costs.of_factors(sizes, sizes.augmented, not sizes.has_penalty_form, plan.single)

    @classmethod
    def read(cls, source: Source) -> System:
        _require_form(source)
        system = source.read()
        if not isinstance(system, AlgebraicSystem) or system.constraint.has_sparse_penalty or source.options.lam == 0:
            return system
        if source.inner.pivots:  # and so can factor the shifted system
            raise Unsuitable
        return system.eliminable()

    def build(self) -> None:
        system, inner, method, form = self.system, self.inner_options, self._choose_method(), None
        self._is_condensed, host = self._condenses(), None
        with PETSc.Log.Event("IPMAssemble"):
            if isinstance(system, VariationalSystem):
                form, self.gram = system.augmented_form(self.lam)
            elif (
                isinstance(system, AlgebraicSystem)
                and _asks_for_form(self.options, inner)
                and (blocks := system.entries.blocks())
            ):
                form, self.gram = blocks.forms.penalised(blocks.primal, system.scaled.sign, {}), system.gram
            if form is None:
                matrix, self.gram = system.augmented(self.lam)
                matrix = self._refilled(matrix)
            package = self._choose_package(not system.definite)
            if form and self._is_condensed:
                matrix = self._condense(form, method, package)
            elif form:
                host = form.operator(
                    inner.prefix, inner.mat_type, inner.direct and isinstance(system, VariationalSystem)
                )
                matrix = host.assemble()
        self._set_up_inner(matrix, method, package, host)
        # The shifted system is dearer to factor in 3D, and one solve on its factors costs more than many on CHOLMOD's.
        is_alike = isinstance(system, AlgebraicSystem) and not (self.is_spatial or self.plan.single or inner.pc_type)
        is_better = is_alike and allows_slight_shift(self.options, package, system)
        self.successor = Plan(Shifted) if is_better else None

    def _condenses(self) -> bool:
        system, inner, asked = self.system, self.inner_options, self.options.condense
        if not isinstance(system, VariationalSystem) or system.kernel:
            self.decide("condensation", False, "u has a null space" if system.kernel else "this route has no cells")
            return False
        share = None if inner.mat_type else system.penalty.interior_share
        if asked and share is None:
            raise IPMError(
                f"{self.options.flag('condense')} needs a single, unrestricted, conforming primal field, "
                f"no interior facet integrals, and no -{inner.prefix}mat_type."
            )
        condenses = inner.direct and (share or 0) >= WORTH_CONDENSING if asked is None else asked
        reason = f"{share or 0:.0%} of a cell's unknowns can go" if inner.direct else "the inner solver is iterative"
        self.decide("condensation", condenses, reason if asked is None else "it was given")
        return condenses

    def _condense(self, form: Form, method: str, package: InnerOptions) -> PETSc.Mat:
        assert isinstance(self.system, VariationalSystem)
        blocks, comm = self.system.blocks, self.system.comm
        self._condensation = self._condensation or Condensation(blocks.cells, blocks.fixed, blocks.forms.compile, comm)
        one_triangle = method == "cholesky" and (package.by_mumps or package.by_cholmod)
        return self._condensation.assemble(form.cell_matrices(), one_triangle, has_blocks=not package.by_cholmod)[0]

    def solve(self, b: Array, transposed: bool) -> Array:
        if self._condensation and self._is_condensed:
            return self._condensation.solve(b, lambda rhs: self.inner.solve(rhs, transposed), transposed)
        return self.inner.solve(b, transposed)
