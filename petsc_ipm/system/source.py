"""A PC's operator with all that is known of it, and the routes by which it can be read into a `System`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from petsc4py import PETSc

from petsc_ipm.errors import IPMError, warn
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, Mask, MatAction, anywhere, phase, values
from petsc_ipm.linalg.entries import has_entries, to_aij
from petsc_ipm.linalg.gram import BlockGram
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.system import sizes
from petsc_ipm.system.algebraic import AlgebraicSystem, Entries
from petsc_ipm.system.back_ends import find_forms
from petsc_ipm.system.blocks import BlockSystem
from petsc_ipm.system.constraint import Constraint
from petsc_ipm.system.fields import Field, how_to_name, known_fields, multiplier_fields, multiplier_rows, rows_of
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import Assembled, Discretisation, Fields, Outline, Unsuitable
from petsc_ipm.system.products import Products
from petsc_ipm.system.rows import is_pressure
from petsc_ipm.system.saddle import System
from petsc_ipm.system.supplied import SuppliedSystem
from petsc_ipm.system.variational import PenaltyForm, VariationalSystem

Route = TypeVar("Route", bound=System)

# Unknowns. For fewer, the ten small forms around a penalty form take longer to load than K does to assemble and factor.
WORTH_KERNELS = 10_000


class Hints(NamedTuple):
    """What the user has said in code, and what the solver has learnt of the user's library."""

    multipliers: PETSc.IS | None = None
    gram: PETSc.Mat | None = None
    penalty: tuple[PETSc.Mat, PETSc.Mat] | None = None  # A and P
    failures: int = 0  # of its back ends


def require_double_precision() -> None:
    """Raise an `IPMError` unless PETSc's numbers are those that the solver works with."""
    if PETSc.RealType != np.float64:
        raise IPMError("petsc_ipm needs a PETSc in double precision, real or complex.")


class Source:
    """Finds the multipliers of a PC's operator, and keeps the last reading of it. It does not hold the PC or its DM."""

    def __init__(self, pc: PETSc.PC, options: Options, inner: InnerOptions, hints: Hints, **form_hints: Callable):
        (K, second), dm = pc.getOperators(), pc.getDM()
        require_double_precision()
        if K.getSize()[0] != K.getSize()[1]:
            raise IPMError(f"The operator's size is {K.getSize()}, which is not square.")
        if not all(hints.penalty or ()):
            raise IPMError("setPenaltyOperator() was given None, or a matrix that was destroyed or never created.")
        self.options, self.inner, self.comm, self._hints = options, inner, K.comm.tompi4py(), hints
        self._system: System | None = None
        self._earlier: Constraint | None = None
        self._sizes: sizes.Sizes | None = None  # of its entries
        self._zeros: Mask | None = None  # on the diagonal, if the multipliers were sought in the entries
        self.remark = ""  # for the user, if none were found
        self.penalty: PenaltyForm | None = None  # if it is a form, as far as is known
        self._is_worth_kernels = False  # whether Q is broken, and its forms are to be used where they can
        mat, forms = K, None
        if not hints.penalty:
            mat, forms = find_forms(K, second, dm, options.prefix, hints.failures, form_hints)
        self.K = Products(mat, forms, mat.getSize()[0] < WORTH_KERNELS)
        chosen = _multiplier_fields(self.K, options, forms) if forms and not (hints.multipliers or hints.gram) else ()
        self.forms, self.multiplier_fields, self.is_supplied = forms if chosen else None, chosen, bool(hints.penalty)
        if forms and chosen:
            fields, gram = _fields(forms), partial(_gram_of, [forms.gram(i) for i in chosen], K.comm)
            rows = np.any([fields[i].rows for i in chosen], axis=0)
            self.entries = Entries(*_entries(mat, forms), rows, fields, gram, forms.state)
            if isinstance(forms, Discretisation):
                self._find_blocks(forms, chosen)
        else:
            # Any PETSc preconditioner takes its entries from the second matrix when the first has none.
            source = K if hints.penalty else next(filter(has_entries, (K, second)), mat if forms else None)
            if source is None:
                raise IPMError(
                    f"The operator (of type {K.getType()}) can only be applied, so the solver needs your penalty "
                    "operator: call setMultiplierIS() and setPenaltyOperator(A, P) on the Python context, or give an "
                    "assembled preconditioning matrix."
                )
            self.K, self.entries = Products(source, None, False), self._find_entries(pc, source, forms)

    def _find_blocks(self, forms: Discretisation, chosen: Fields) -> None:
        blocks, is_local = cache(partial(_blocks, forms, chosen)), _is_discontinuous(forms, chosen)
        self.entries = self.entries._replace(blocks=blocks, is_discontinuous=is_local)
        self._is_worth_kernels = is_local and self._prefers_form(forms)
        with suppress(Unsuitable):
            if self._is_worth_kernels and self.blocks:
                self.penalty = PenaltyForm(self.blocks, self.options.chooses_rho)

    def _prefers_form(self, forms: Discretisation) -> bool:
        """Return whether a penalty form would be worth its kernels, or may be what the user counts on."""
        options, inner = self.options, self.inner
        is_steered = options.specifies_iteration or options.tol2 is not None or options.condense is not None
        is_asked = is_steered or options.inner != "auto" or bool(inner.given) or forms.has_own_penalty
        return is_asked or not inner.pivots or self.K.mat.getSize()[0] >= WORTH_KERNELS

    def _find_entries(self, pc: PETSc.PC, source: PETSc.Mat, forms: Outline | None) -> Entries:
        (K, second), hints, (stored, convert) = pc.getOperators(), self._hints, _entries(source, forms)
        fields = _fields(forms) if forms and forms.sizes[1:] else known_fields(source, pc.getDM())
        if (index_set := hints.multipliers or K.query("ipm_multipliers")) and not self.options.multiplier_fields:
            rows = rows_of(index_set, K)
        else:
            matrix = convert(stored()) if forms or has_entries(source) else K
            rows = multiplier_rows(matrix, fields, self.options)
            if not anywhere(self.comm, rows):
                advice = how_to_name(self.options, fields)
                self.remark = f"No multipliers were found, so the operator is solved as one block. {advice}"
            if has_entries(matrix) and not hints.penalty and (self.remark or not fields[1:]):
                self._zeros = matrices.diagonal(matrix) == 0
        given = hints.gram or K.query("ipm_gram")
        is_in_second = not given and second != source and has_entries(second)
        gram = partial(_gram_in, second, rows) if is_in_second else lambda: given
        return Entries(stored, convert, rows, fields, gram, partial(_state, second))

    @property
    def blocks(self) -> FormBlocks | None:
        """Those of its forms, if they give them."""
        return self.entries.blocks()

    @cached_property
    def has_pressure(self) -> bool:
        """Whether the entries show its multipliers to be one of finite elements."""
        return is_pressure(self.entries.matrix(), self.entries.is_multiplier)

    def is_for(self, K: PETSc.Mat, second: PETSc.Mat) -> bool:
        """Return whether it is the source for these operators of a PC."""
        return self.K.mat == K or (self.K.mat == second and not has_entries(K))

    def has_other_multipliers(self) -> bool:
        """Return whether some may have come or gone since they were sought, as in contact."""
        if self._zeros is None:
            return False
        return anywhere(self.comm, (matrices.diagonal(self.entries.matrix()) == 0) != self._zeros)

    def sizes(self) -> sizes.Sizes:
        """Estimate how large its matrices would be, without assembling any from a form."""
        if isinstance(self.forms, Discretisation):
            return sizes.of_forms(self.forms, self.multiplier_fields, bool(self.penalty), self.comm)
        self._sizes = self._sizes or sizes.of_entries(self.entries.matrix(), self.entries.is_multiplier)
        return self._sizes

    def outdate(self, is_similar: bool = False) -> None:
        """Take note that the operator has changed. If it `is_similar`, only A has, and its scaling may be kept."""
        self._earlier = self._system.constraint if is_similar and isinstance(self._system, AlgebraicSystem) else None
        self._system = None

    def _read(self, route: type[Route], *arguments: object) -> Route:
        if not isinstance(self._system, route):
            # A broken Q may be far larger than DV. The form keeps even the rounding of Bu in DV, and entries do not.
            self._system, self.K.by_entries = None, route is AlgebraicSystem and not self._is_worth_kernels
            self._system = route(self.K, *arguments)  # type: ignore[arg-type]
        return self._system

    def read(self) -> System:
        """Return the system by the fastest route that gives A + λP."""
        if self.penalty:
            return self.read_with_penalty()
        if self.forms and self.forms.insists_on_penalty and not self._system:
            warn(self.comm, "The penalty form given is not BᵀM⁻¹B for the inner product of Q, so it is not used.")
        return self.read_entries()

    def read_with_penalty(self) -> VariationalSystem:
        """Return the system with its penalty form. If the check of that fails, drop it and raise `Unsuitable`."""
        try:
            return self._read(VariationalSystem, self.penalty)
        except Unsuitable:
            self.penalty = None
            raise

    def read_blocks(self) -> BlockSystem:
        """Return the system from the forms of its blocks, or raise `Unsuitable`."""
        return self._read(BlockSystem, self.blocks, self.options.chooses_rho)

    def read_entries(self) -> AlgebraicSystem | SuppliedSystem:
        """Return the system from the entries of K, or from those of the user's A and P."""
        if penalty := self._hints.penalty:
            return self._read(SuppliedSystem, self.entries.is_multiplier, *penalty, self._hints.gram)
        earlier, self._earlier = self._earlier, None
        return self._read(AlgebraicSystem, self.entries, self.options.chooses_rho, bool(self.forms), earlier)


def _entries(K: PETSc.Mat, forms: Outline | None) -> tuple[Callable[[], PETSc.Mat], Callable[[PETSc.Mat], PETSc.Mat]]:
    """Return the first two parts of its `Entries`."""

    def stored() -> PETSc.Mat:
        if not forms or has_entries(K):
            return K
        return forms.form.current_matrix() if isinstance(forms, Discretisation) else forms.form.matrix()

    return stored, partial(to_aij, dense_row=forms.dense_row) if forms else to_aij


def _fields(forms: Outline) -> list[Field]:
    field_of_row = np.repeat(range(len(forms.sizes)), forms.sizes)
    return [Field(name, field_of_row == i, forms.block_sizes[i]) for i, name in enumerate(forms.names)]


def _multiplier_fields(K: MatAction, options: Options, forms: Outline) -> Fields:
    return tuple(multiplier_fields(K, _fields(forms), options, forms.couplings)) if forms.sizes[1:] else ()


def _is_discontinuous(forms: Discretisation, fields: Fields) -> bool:
    with suppress(Unsuitable):
        return all(forms.cells(i).is_interior.all() for i in fields)
    return False


def _blocks(forms: Discretisation, fields: Fields) -> FormBlocks | None:
    with suppress(Unsuitable):
        return FormBlocks(forms, fields)
    return None


def _state(second: PETSc.Mat) -> Array | None:
    state = second.query("__SNES_latest_X")  # where a SNES last formed this Jacobian, which it leaves for PETSc's PCs
    return values(state) if state and state.getSize() == second.getSize()[1] else None


def _gram_in(preconditioning: PETSc.Mat, rows: Mask) -> PETSc.Mat | None:
    """Return M from the (2,2) block of the preconditioning matrix, if that has a full diagonal."""
    comm, block = preconditioning.comm.tompi4py(), matrices.block(to_aij(preconditioning), rows)
    diagonal = matrices.diagonal(block)
    if anywhere(comm, (diagonal == 0) | ~np.isfinite(diagonal)):
        return None
    matrices.real_part(matrices.scale(block, phase(diagonal).conj()))
    # A sparse block may be a singular approximation to the Schur complement; its diagonal is safe.
    return block if BlockGram.from_matrix(block) else matrices.diagonal_matrix(np.abs(diagonal), comm)


def _gram_of(grams: list[Assembled], comm: PETSc.Comm) -> PETSc.Mat:
    blocks = [[M.matrix() if M is N else None for N in grams] for M in grams]
    return PETSc.Mat().createNest(blocks, comm=comm) if grams[1:] else blocks[0][0]
