"""The fast route: when DV ⊂ Q, A + λP is the one form a + λ(Du, Dv) on V."""

from functools import partial

import numpy as np
from mpi4py import MPI

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import Array, MatAction, anywhere, inverse, largest, probe, sums
from petsc_ipm.linalg.gram import BlockGram, Blocks
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.survey import Method
from petsc_ipm.systems.assembly import all_matrices, averaged, cell_means, cell_unknowns
from petsc_ipm.systems.condensation import Condensation
from petsc_ipm.systems.hybridisation import Hybridisation
from petsc_ipm.systems.interface import Discretisation, Fields, Unsuitable
from petsc_ipm.systems.saddle import Penalised, Split, System
from petsc_ipm.systems.scaling import Weights, compare_with_form, constraint_scale, natural_scale, sign_of
from petsc_ipm.systems.two_weights import TwoWeights

# Convection is skew: it shows in the size of a row, but not on the diagonal. Diffusion alone stays below this gain,
CONVECTIVE_GAIN = 3
# and its three responses to random vectors stay below this multiple of the diagonal.
RESPONSE_OVER_DIAGONAL = 7
SAME_BLOCK = 1e-13  # element matrices that are multiples of each other agree to this


def _multiples(blocks: Array, of: Array) -> Array | None:
    """Return the factor by which each block is a multiple of its counterpart, or None if some block is none."""
    blocks, of = (x.reshape(len(x), x.shape[1] ** 2) for x in (blocks, of))
    # Every entry shows in the product with a generic vector, which saves a temporary of the blocks' size.
    generic = np.random.default_rng(0).uniform(1, 2, blocks.shape[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = blocks[:, 0] / of[:, 0]
        misfit = np.abs(blocks @ generic - factors * (of @ generic))
        return factors if np.all(misfit <= SAME_BLOCK * np.abs(factors) * (np.abs(of) @ generic)) else None


class _Multiplier:
    """One discontinuous multiplier field, whose M and C are block diagonal."""

    def __init__(self, forms: Discretisation, primal: Fields, field: int) -> None:
        cells, first_row = forms.cells(field), sum(forms.sizes[i] for i in range(field) if i not in primal)
        self._M, self._minus_C = forms.gram(field), forms.block((field,), (field,))
        if not (cells.is_interior.all() and all(form.is_cell_local for form in (self._M, self._minus_C) if form)):
            raise Unsuitable
        self.P, self.rows = forms.penalty(primal, field), slice(first_row, first_row + forms.sizes[field])
        self._cell_rows = first_row + cell_unknowns(cells)

    def read(self, comm: MPI.Comm) -> tuple[Blocks, Array]:
        """Return the blocks of M and the c for which C = c M on each cell, as in a nearly incompressible material."""
        M = all_matrices(self._M, self._cell_rows.shape + self._cell_rows.shape[1:])
        minus_c = _multiples(all_matrices(self._minus_C, M.shape), M) if self._minus_C else np.zeros(len(M))
        if anywhere(comm, minus_c is None) or minus_c is None:
            raise Unsuitable
        factors = _multiples(M, M[:1]) if len(M) else None
        if factors is not None and np.all(factors > 0):
            return Blocks.invert(self._cell_rows, M[:1].copy(), factors), -minus_c
        return Blocks.invert(self._cell_rows, M), -minus_c


class VariationalRoute:
    """Applies B and Bᵀ from the user's form, and assembles nothing large but A + λP.

    Raises `Unsuitable`, here or in `read`, unless the penalty form is exactly BᵀM⁻¹B.
    """

    def __init__(self, K: MatAction, options: Options, inner: InnerOptions, forms: Discretisation, fields: Fields):
        self._K, self._options, self._inner, self._forms, self._fields = K, options, inner, forms, fields
        self._comm, numbers = K.mat.comm.tompi4py(), range(len(forms.sizes))
        self._primal = primal = tuple(i for i in numbers if i not in fields)
        self._split = Split(np.repeat([i in fields for i in numbers], forms.sizes))
        A, Bt, B = forms.block(primal, primal), forms.block(primal, fields), forms.block(fields, primal)
        if not (A and Bt and B) or any(forms.block((i,), (j,)) for i in fields for j in fields if i != j):
            raise Unsuitable
        self._A, self._Bt, self._B, self._fixed = A, Bt, B, forms.fixed(primal)
        self._multipliers = [_Multiplier(forms, primal, i) for i in fields]
        self._smooth = forms.smooth_field(primal) if options.chooses_rho else None
        cells, terms = forms.cells(primal[0]), [self._A] + [multiplier.P for multiplier in self._multipliers]
        is_local = all(form.is_cell_local for form in terms) and not (cells.is_restricted or inner.mat_type)
        self._interior_share = float(cells.is_interior.mean()) if is_local and not cells.is_interior.all() else None
        self._condensation: Condensation | None = None
        self._holds_constraint = False  # whether to assemble B, so that it stays the one that the factors were built on
        self._method: Method | None = None
        self._reduction: Hybridisation | TwoWeights | None = None
        self._constant: Array | None = None

    def reduce(self, method: Method) -> None:
        """Have the shifted system reduced cell by cell, for the iterative kind."""
        forms, (primal,), (field,) = self._forms, self._primal, self._fields
        if (space := forms.linear_space(primal)) is None or (unit := forms.unit(field)) is None:
            raise Unsuitable
        kind = Hybridisation if method is Method.HYBRID else TwoWeights
        self._reduction = kind(forms.cells(primal), space, unit, self._B, self._fixed, forms.compile, self._comm)
        self._method, self._constant = method, averaged(forms.cells(field), unit)

    def read(self) -> System:
        comm, split, free, multipliers = self._comm, self._split, ~self._fixed, self._multipliers
        diagonal = self._A.diagonal()
        sign, definite = sign_of(comm, diagonal, self._fixed)
        weights = Weights.of(comm, np.where(free, np.abs(diagonal), 1.0), self._fixed)
        compare_with_form(self._K, self._forms.form, split.join(free, 1), (split.u, split.p))
        blocks, compliances = zip(*(multiplier.read(comm) for multiplier in multipliers), strict=True)
        gram, rows = BlockGram(list(blocks), comm), [multiplier.rows for multiplier in multipliers]

        def Bt(p: Array) -> Array:
            return sign * free * self._Bt(p)

        B, P = (lambda u: self._B(free * u)), (lambda u: free * self._P(free * u))
        if not gram.is_definite() or (factors := constraint_scale(comm, weights, B, Bt, P, gram, rows)) is None:
            raise Unsuitable
        compliances = tuple(c * factors[b.rows[:, 0]] for b, c in zip(blocks, compliances, strict=True))
        if anywhere(comm, np.concatenate(compliances) < 0):
            raise Unsuitable
        exact = [field for field, c in zip(self._fields, compliances, strict=True) if not anywhere(comm, c)]
        held = MatAction(self._B.matrix()) if self._holds_constraint else None
        penalty_diagonals = [multiplier.P.diagonal() for multiplier in multipliers]

        def scaled_B(u: Array, _: bool = False) -> Array:
            return factors * (held(free * u) if held else B(u))

        def scaled_Bt(p: Array, _: bool = False) -> Array:
            return free * held(factors * p, True) if held else Bt(p)

        def reduced(terms: list[tuple], by_cell: Array, lam: float, _: bool, symmetric: bool) -> Penalised:
            (shift,), coefficients = self._shifts(terms, lam)
            M = shift.divided(np.array(lam))
            factor = largest(comm, factors) * (-1 if anywhere(comm, factors < 0) else 1)
            if isinstance(self._reduction, Hybridisation):
                return self._reduction.penalise(self._A, sign, factor, M, split, symmetric)
            assert self._reduction
            form, natural = self._forms.penalised(self._primal, sign, coefficients), inverse(by_cell)
            natural /= coefficients[self._fields[0]]
            return self._reduction.penalise(form, factor, M, natural, (scaled_B, scaled_Bt), split, symmetric)

        def system(stiffness: Array) -> System:
            """Return the system for this size of A's diagonal, with M weighted cell by cell if that varies widely."""
            ratios = [np.divide(d, stiffness, out=np.zeros(len(d)), where=stiffness > 0) for d in penalty_diagonals]
            by_cell = np.concatenate([self._cell_means(ratio) for ratio in ratios])
            scale, local = natural_scale(comm, by_cell, self._options.chooses_rho)
            shares = np.split(np.ones(len(by_cell)) if local is None else local, len(ratios))
            terms = list(zip(self._fields, blocks, shares, compliances, strict=True))
            return System(
                route="one form on V, as Q is discontinuous and holds DV",
                K=self._K,
                split=split,
                update=self.read,
                row_scale=split.join(np.where(free, sign, 1.0), factors),
                B=scaled_B,
                Bt=scaled_Bt,
                hold_constraint=None if held else partial(setattr, self, "_holds_constraint", True),
                gram=BlockGram([M.divided(share) for _, M, share, _ in terms], comm),
                weighted=local is not None,
                weights=Weights.of(comm, np.where(free, stiffness, 1.0), self._fixed),
                definite=definite,
                diagonal=np.where(free, np.abs(diagonal), 1.0),
                scale=scale,
                smooth_scale=self._smooth_scale() if local is None else 0.0,
                penalise=partial(reduced, terms, by_cell) if self._reduction else partial(self._penalise, sign, terms),
                interior_share=self._interior_share or 0.0,
                measure_mesh=partial(self._nearest_singular, exact),
                multiplier_fields=self._fields,
                state=self._forms.state,
                method=self._method,
                constant=self._constant,
            )

        first = system(np.abs(diagonal))
        if first.symmetric or first.momentum_gain <= CONVECTIVE_GAIN:
            return first
        responses = [first.apply(split.join(probe(comm, len(free), seed), 0))[split.u] for seed in (9, 10, 11)]
        return system(free * np.maximum(np.abs(diagonal), np.linalg.norm(responses, axis=0) / RESPONSE_OVER_DIAGONAL))

    def _nearest_singular(self, fields: list[int]) -> float:
        return min((self._forms.nearest_singular(self._primal, i, self._fixed) for i in fields), default=np.inf)

    def _P(self, u: Array) -> Array:
        return np.sum([multiplier.P(u) for multiplier in self._multipliers], axis=0)

    def _smooth_scale(self) -> float:
        """Return a(v, v) / (Dv, Dv) for a smooth v: for a mass matrix, (L/h)² times what the diagonals show."""
        if (v := self._smooth) is None:
            return 0.0
        energy, defect = sums(self._comm, v @ self._A(v), v @ self._P(v))
        return abs(energy) / defect if defect > 0 else 0.0

    def _cell_means(self, ratios: Array) -> Array:
        """Return the mean of diag(P) / diag(A) on each cell, in the stiffest field that the cell constrains."""
        ends, means = np.cumsum([self._forms.sizes[i] for i in self._primal]), []
        for field, part in zip(self._primal, np.split(ratios, ends), strict=False):
            means.append(cell_means(self._forms.cells(field), part))
        smallest = np.where(np.array(means) > 0, means, np.inf).min(axis=0)
        return np.where(np.isfinite(smallest), smallest, 0)

    def _shifts(self, terms: list[tuple], lam: float) -> tuple[list[Blocks], dict[int, Array | float]]:
        """Return each field's M + λC, and the factor on its penalty form.

        Each term is a field with its blocks of M, the weights that divide them, and its C over M.
        """
        comm, shift = self._comm, []
        coefficients: dict[int, Array | float] = {}
        for field, M, weights, compliance in terms:
            weights = weights / (1 + lam * weights * compliance)  # (M + λC)⁻¹, over the inverse of the plain M
            shift.append(M.divided(weights))
            if lam:
                high = largest(comm, weights)
                coefficients[field] = lam * (weights if anywhere(comm, weights < (1 - SAME_BLOCK) * high) else high)
        return shift, coefficients

    def _penalise(self, sign: float, terms: list[tuple], lam: float, condense: bool, triangle: bool) -> Penalised:
        comm, inner, (shift, coefficients) = self._comm, self._inner, self._shifts(terms, lam)
        form = self._forms.penalised(self._primal, sign, coefficients)
        if not condense:
            operator = form.operator(inner.prefix, inner.mat_type, inner.direct)
            return Penalised(operator.assemble(), BlockGram(shift, comm), operator=operator)
        if self._interior_share is None:
            raise IPMError(
                f"{self._options.flag('condense')} needs a single, unrestricted, conforming primal field, "
                f"no interior facet integrals, and no -{inner.prefix}mat_type."
            )
        if self._condensation is None:
            cells = self._forms.cells(self._primal[0])
            self._condensation = Condensation(cells, self._fixed, self._forms.compile, comm)
        matrix, _ = self._condensation.assemble(form.cell_matrices(), triangle)
        return Penalised(matrix, BlockGram(shift, comm), self._condensation.solve)
