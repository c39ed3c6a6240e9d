"""The fast route: when DV ⊂ Q, A + λP is the one form a + λ(Du, Dv) on V."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from petsc4py import PETSc

from firedrake_glue.cells import precontracted
from firedrake_glue.condensation import CondensedOperator, should_condense
from firedrake_glue.forms import FormAction, MixedForm, constrained, to_array
from firedrake_glue.multipliers import MultiplierField
from firedrake_glue.operator import FormOperator
from firedrake_glue.penalty import derive_penalty, is_broken, l2_product, weighted
from firedrake_glue.scales import cell_compliance, has_mass_term, smooth_field
from petsc_ipm.arrays import Array, anywhere, norm, probe, sums
from petsc_ipm.gram import BlockGram
from petsc_ipm.request import Request
from petsc_ipm.system import EliminatedSystem, InnerSolve, Unsuitable, balance, sign_of


class FormSystem(EliminatedSystem):
    """Applies B and Bᵀ from the user's form, and assembles nothing large but A + λP.

    Raises `Unsuitable`, here or in `update`, if the penalty form is not exactly BᵀM⁻¹B.
    """

    def __init__(
        self,
        request: Request,
        mixed: MixedForm,
        multipliers: Sequence[int],
        penalty: ufl.Form | None,
        product: Callable[..., ufl.Form] | None,
    ) -> None:
        super().__init__(request.K)
        self._options, self._kind, self._mixed = request.options, request.inner, mixed
        self.multiplier_fields = tuple(map(str, multipliers))
        primal = [i for i in range(len(mixed.space)) if i not in multipliers]
        is_multiplier = mixed.rows(multipliers)
        self.split(is_multiplier)
        self._V = mixed.subspace(primal)
        self._a: ufl.Form
        self._a, upper, lower = (
            mixed.block(primal, primal),
            mixed.block(primal, multipliers),
            mixed.block(multipliers, primal),
        )
        if (
            None in (self._a, upper, lower)
            or not all(is_broken(mixed.space[i]) for i in multipliers)
            or any(mixed.block([i], [j]) is not None for i in multipliers for j in multipliers if i != j)
            or any(V.ufl_element().family() == "Real" for V in self._V)
            or len(mixed.form.ufl_domains()) > 1
            or not all(isinstance(bc, fd.DirichletBC) for bc in mixed.bcs)
        ):
            raise Unsuitable
        self._bcs = mixed.bcs_on(primal)
        self.fixed = constrained(self._V, self._bcs)
        # This also finds conditions on a multiplier, and subclasses that choose their own nodes.
        if anywhere(self.comm, constrained(mixed.space, mixed.bcs) != self.join(self.fixed, 0)):
            raise Unsuitable

        self._fields: list[MultiplierField] = []
        for i in multipliers:
            first_row = self._fields[-1].rows.stop if self._fields else 0
            self._fields.append(MultiplierField(mixed, i, first_row, product or l2_product))
        self._penalties: list[ufl.Form]
        if penalty is None:
            self._penalties = [derive_penalty(mixed.block(primal, [i]) or upper, ufl.as_ufl(1)) for i in multipliers]
        else:
            self._penalties = [penalty]
        if None in self._penalties or len(self._penalties) != len(multipliers):
            raise Unsuitable
        self._penalty = sum(self._penalties[1:], self._penalties[0])
        self._upper, self._lower = FormAction(upper, mixed.parameters), FormAction(lower, mixed.parameters)
        self._apply_penalty = FormAction(self._penalty, mixed.parameters)
        # An assembled matrix may have been edited since it left its form.
        self._apply_form = None if request.K.getType() == "python" else FormAction(mixed.form, mixed.parameters)
        v = smooth_field(self._V) if request.options.chooses_rho and has_mass_term(self._a) else None
        self._smooth = None if v is None else (FormAction(self._a, mixed.parameters), v)
        self._sign = 1.0
        self._operator: FormOperator | CondensedOperator | None = None
        self._has_kernel = any(norm(self.comm, z[self.u]) > 1e-8 for z in request.null_vectors)

    def update(self) -> None:
        comm, free = self.comm, ~self.fixed
        diagonal = self._diagonal(self._a)
        sign = sign_of(comm, diagonal, self.fixed)
        if sign != self._sign:
            self._sign, self._operator = sign, None
        self.row_scale[self.u] = np.where(free, sign, 1.0)
        self.definite = not anywhere(comm, sign * diagonal[free] <= 0)
        self.set_weights(np.where(free, np.abs(diagonal), 1.0), self.fixed)
        self._check_operator()

        self.gram = BlockGram([field.update_gram() for field in self._fields], comm)
        fields = [field.rows for field in self._fields]
        if not self.gram.is_definite() or not self.match_penalty(self._P, self.gram, fields):
            raise Unsuitable
        for field in self._fields:
            field.update_compliance(self.row_scale[self.p])

        penalty_diagonals = [self._diagonal(penalty) for penalty in self._penalties]
        self._weigh(np.abs(diagonal), penalty_diagonals)
        if not self.symmetric and self.momentum_gain > 3:
            # Convection is skew: it shows in the size of a row, but not on the diagonal.
            responses = [self.apply(self.join(probe(comm, len(free), seed), 0))[self.u] for seed in (9, 10, 11)]
            stiffness = np.maximum(np.abs(diagonal), np.linalg.norm(responses, axis=0) / 7)
            self.set_weights(np.where(free, stiffness, 1.0), self.fixed)
            self._weigh(free * stiffness, penalty_diagonals)
        if self._smooth is not None and not self.weighted:
            self.smooth_scale = self._smooth_scale(*self._smooth)

    def _smooth_scale(self, apply_a: FormAction, v: Array) -> float:
        """Return a(v, v) / (Dv, Dv) for a smooth v.

        For a mass matrix this is (L/h)² times what the diagonals show, and it sets the rate of convergence.
        """
        energy, defect = sums(self.comm, v @ apply_a(v), v @ self._apply_penalty(v))
        return abs(energy) / defect if defect > 0 else 0.0

    def _diagonal(self, form: ufl.Form) -> Array:
        parameters = self._mixed.parameters
        form = precontracted(form, parameters, diagonal=True)
        return to_array(get_assembler(form, diagonal=True, form_compiler_parameters=parameters).assemble())

    def _P(self, u: Array) -> Array:
        return ~self.fixed * self._apply_penalty(~self.fixed * u)

    def _check_operator(self) -> None:
        if self._apply_form is None:
            return
        free = self.join(~self.fixed, 1)
        for x in (self.join(1, 0), self.join(0, 1)):
            x *= probe(self.comm, self.size, 10)
            Kx = self.K(x)
            difference = free * self._apply_form(free * x) + (1 - free) * x - Kx
            for part in self.u, self.p:
                if not norm(self.comm, difference[part]) <= 1e-11 * norm(self.comm, Kx[part]):
                    raise Unsuitable

    def _weigh(self, stiffness: Array, penalty_diagonals: list[Array]) -> None:
        """Set the scale of ρ, and weight M cell by cell if the size of A varies widely."""
        ratios = [np.divide(P, stiffness, out=np.zeros(len(P)), where=stiffness > 0) for P in penalty_diagonals]
        compliance = [cell_compliance(self._V, ratio) for ratio in ratios]
        self.scale, weights = balance(self.comm, np.concatenate(compliance), self._options.chooses_rho)
        self.weighted = weights is not None
        self._weights = np.split(np.ones(sum(map(len, compliance))) if weights is None else weights, len(compliance))
        self.gram = BlockGram(
            [f.blocks.divided(w) for f, w in zip(self._fields, self._weights, strict=True)], self.comm
        )
        self.smooth_scale = 0.0
        self.calibrate()

    def assemble(self, lam: float) -> PETSc.Mat:
        shift = []
        for field, weights in zip(self._fields, self._weights, strict=True):
            penalties = 1 / (field.compliance + 1 / (lam * weights))  # (C + M/λ)⁻¹ = penalties · M⁻¹
            shift.append(field.blocks.divided(penalties))
            if field.set_penalty(penalties):
                self._operator = None
        self.shift = BlockGram(shift, self.comm)
        if self._operator is None:
            form = self._a if self._sign > 0 else -self._a
            for field, penalty in zip(self._fields, self._penalties, strict=True):
                form += weighted(penalty, field.coefficient)
            if not self._has_kernel and should_condense(form, self._options, self._kind):
                self._operator = CondensedOperator(form, self.fixed, self._mixed.parameters)
            else:
                self._operator = FormOperator(form, self._bcs, self._mixed, self._options.inner_prefix, self._kind)
            self.dm = self._operator.dm
        by_mumps = self._kind.direct and self._kind.package == "mumps"
        return self._operator.assemble(one_triangle=by_mumps and self.symmetric and self._kind.cholesky(True))

    @property
    def route(self) -> str:  # type: ignore[override]
        return "one form on V" + (", cell interiors condensed" if isinstance(self._operator, CondensedOperator) else "")

    def decisions(self) -> dict[str, object]:
        return super().decisions() | {"condense": isinstance(self._operator, CondensedOperator)}

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self.row_scale[self.p] * self._lower(~self.fixed * u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return self._sign * ~self.fixed * self._upper(p)

    def correct(self, r: Array, solve: InnerSolve, transposed: bool) -> Array:
        operator = self._operator
        assert operator is not None
        return super().correct(r, lambda b: operator.solve(b, solve, transposed), transposed)

    def inner_context(self) -> AbstractContextManager:
        assert self._operator is not None
        return self._operator.context()

    def state(self) -> Array | None:
        state = self._mixed.state
        return None if state is None or state.function_space() != self._mixed.space else to_array(state)[self.u]
