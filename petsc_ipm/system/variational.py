"""The fast route: when DV ⊂ Q, A + λP is the one form a + λ(Du, Dv) on V."""

import numpy as np
from mpi4py import MPI

from petsc_ipm.linalg.arrays import Array, MatAction, anywhere, largest, probe, sums, typical
from petsc_ipm.linalg.gram import BlockGram, Blocks
from petsc_ipm.system.assembly import all_matrices, averaged, cell_means, cell_unknowns
from petsc_ipm.system.forms import FormBlocks
from petsc_ipm.system.interface import Discretisation, Fields, Form, Unsuitable
from petsc_ipm.system.saddle import System
from petsc_ipm.system.scaling import Weights, constraint_scale, natural_scale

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
        if not all(form.is_cell_local for form in (self._M, self._minus_C) if form):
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


class PenaltyForm:
    """A candidate for P as a form, with all else that outlasts a reading. Raises `Unsuitable` if there is none."""

    def __init__(self, blocks: FormBlocks, may_weight: bool) -> None:
        forms, fields = blocks.forms, blocks.fields
        if any(forms.block((i,), (j,)) for i in fields for j in fields if i != j):
            raise Unsuitable
        self.blocks, self.may_weight = blocks, may_weight
        self.multipliers = [_Multiplier(forms, blocks.primal, i) for i in fields]
        self.smooth = forms.smooth_field(blocks.primal) if may_weight else None
        self.holds_constraint = False  # whether to assemble B, so that it stays the one that the factors were built on
        cells, terms = blocks.cells, [blocks.A] + [multiplier.P for multiplier in self.multipliers]
        can_condense = all(form.is_cell_local for form in terms) and not (
            cells.is_restricted or cells.is_interior.all()
        )
        self.interior_share = float(cells.is_interior.mean()) if can_condense else None  # of a cell's unknowns

    def __call__(self, u: Array) -> Array:
        return np.sum([multiplier.P(u) for multiplier in self.multipliers], axis=0)


class VariationalSystem(System):
    """Applies B and Bᵀ from the user's form. Raises `Unsuitable` unless the penalty form is exactly BᵀM⁻¹B."""

    route = "one form on V, as Q is discontinuous and holds DV"

    def __init__(self, K: MatAction, penalty: PenaltyForm) -> None:
        self.penalty, self.blocks, multipliers = penalty, penalty.blocks, penalty.multipliers
        blocks, comm, free = self.blocks, K.mat.comm.tompi4py(), ~self.blocks.fixed
        self.sign, self.definite, diagonal, weights = blocks.read(K)
        self._grams, compliances = zip(*(multiplier.read(comm) for multiplier in multipliers), strict=True)
        gram, rows = BlockGram(list(self._grams), comm), [multiplier.rows for multiplier in multipliers]
        self._held: MatAction | None = None
        self.factors: Array = np.ones(gram.size)  # on the rows of B
        maps = self.B, self.Bt, lambda u: free * penalty(free * u)
        if not gram.is_definite() or (factors := constraint_scale(comm, weights, *maps, gram, rows)) is None:
            raise Unsuitable
        self._compliances = [c * factors[M.rows[:, 0]] for M, c in zip(self._grams, compliances, strict=True)]
        if anywhere(comm, np.concatenate(self._compliances) < 0):
            raise Unsuitable
        self.factors, self.least_diagonal = factors, np.where(free, diagonal, 1.0)
        self.holds_constraint = penalty.holds_constraint
        self._held = MatAction(blocks.B.matrix()) if self.holds_constraint else None
        penalty_diagonals = [multiplier.P.diagonal() for multiplier in multipliers]
        self._weigh(K, diagonal, penalty_diagonals)
        if not self.symmetric and self.primal_gain > CONVECTIVE_GAIN:
            responses = [self.apply(self.join(probe(comm, len(free), seed), 0))[self.u] for seed in (9, 10, 11)]
            row_sizes = np.linalg.norm(responses, axis=0) / RESPONSE_OVER_DIAGONAL
            self._weigh(K, free * np.maximum(diagonal, row_sizes), penalty_diagonals)

    def _weigh(self, K: MatAction, stiffness: Array, penalty_diagonals: list[Array]) -> None:
        """Set the norms for this size of A's diagonal, with M weighted cell by cell if that varies widely."""
        blocks, penalty, comm, free = self.blocks, self.penalty, K.mat.comm.tompi4py(), ~self.blocks.fixed
        ratios = [np.divide(d, stiffness, out=np.zeros(len(d)), where=stiffness > 0) for d in penalty_diagonals]
        self.penalty_ratios = np.concatenate([self._cell_means(ratio) for ratio in ratios])  # diag(P) / diag(A)
        scale, local = natural_scale(comm, self.penalty_ratios, penalty.may_weight)
        self._shares = np.split(np.ones(len(self.penalty_ratios)) if local is None else local, len(ratios))
        self.weighted, self.smooth_scale = local is not None, 0.0
        self.roughness = self._roughness(comm) if self.weighted else 1.0
        if (v := penalty.smooth) is not None and local is None:
            # For a mass matrix, this is (L/h)² times what the diagonals show.
            energy, square = sums(comm, v @ blocks.A(v), v @ penalty(v))
            self.smooth_scale = abs(energy) / square if square > 0 else 0.0
        gram = BlockGram([M.divided(share) for M, share in zip(self._grams, self._shares, strict=True)], comm)
        row_scale = blocks.split.join(np.where(free, self.sign, 1.0), self.factors)
        weights = Weights.of(comm, np.where(free, stiffness, 1.0), blocks.fixed)
        super().__init__(K, blocks.split, row_scale, gram, weights, scale, blocks.forms.state)

    def _roughness(self, comm: MPI.Comm) -> float:
        cells, logs = self.blocks.cells, np.log(self._shares[0])
        return typical(comm, np.exp(np.abs(cell_means(cells, averaged(cells, logs[:, None])) - logs)))

    def _cell_means(self, ratios: Array) -> Array:
        """Return their mean on each cell, in the stiffest field that the cell constrains."""
        forms, primal = self.blocks.forms, self.blocks.primal
        parts = np.split(ratios, np.cumsum([forms.sizes[i] for i in primal]))
        means = np.array([cell_means(forms.cells(field), part) for field, part in zip(primal, parts, strict=False)])
        smallest = np.where(means > 0, means, np.inf).min(axis=0)
        return np.where(np.isfinite(smallest), smallest, 0)

    def B(self, u: Array, transposed: bool = False) -> Array:
        return self.factors * (self._held or self.blocks.B)(~self.blocks.fixed * u)

    def Bt(self, p: Array, transposed: bool = False) -> Array:
        return ~self.blocks.fixed * (
            self._held(self.factors * p, True) if self._held else self.sign * self.blocks.Bt(p)
        )

    def shifts(self, lam: float) -> tuple[list[Blocks], dict[int, Array | float]]:
        """Return each multiplier field's M + λC, and the factor on its penalty form."""
        shifts, factors = list[Blocks](), dict[int, Array | float]()
        for field, M, weights, c in zip(self.blocks.fields, self._grams, self._shares, self._compliances, strict=True):
            weights = weights / (1 + lam * weights * c)  # (M + λC)⁻¹, over the inverse of the plain M
            shifts.append(M.divided(weights))
            if lam:
                high = largest(self.comm, weights)
                factors[field] = lam * (weights if anywhere(self.comm, weights < (1 - SAME_BLOCK) * high) else high)
        return shifts, factors

    def augmented_form(self, lam: float) -> tuple[Form, BlockGram]:
        """Return A + λP as a form, and M + λC."""
        shifts, factors = self.shifts(lam)
        return self.blocks.forms.penalised(self.blocks.primal, self.sign, factors), BlockGram(shifts, self.comm)

    def constant(self) -> Array | None:
        return self.blocks.constant

    def hold_constraint(self) -> None:
        self.penalty.holds_constraint = True

    def _nearest_singular(self) -> float:
        pairs = zip(self.blocks.fields, self._compliances, strict=True)
        return self.blocks.nearest_singular([i for i, c in pairs if not anywhere(self.comm, c)])
