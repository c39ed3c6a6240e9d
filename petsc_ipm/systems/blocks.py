"""The iterative kind's route at λ = 0, which assembles each block of K from its form, and never the whole."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Array, MatAction, fill_zeros, inverse, norm, probe, spread, sums
from petsc_ipm.linalg.gram import gram_from_matrix
from petsc_ipm.options import Options
from petsc_ipm.survey import Method
from petsc_ipm.systems.assembly import averaged, cell_means, shares
from petsc_ipm.systems.condensation import Condensation
from petsc_ipm.systems.interface import Discretisation, Unsuitable
from petsc_ipm.systems.saddle import Penalised, Split, System
from petsc_ipm.systems.scaling import ROUNDING_MISMATCH, Weights, compare_with_form, natural_scale, sign_of
from petsc_ipm.systems.schur import SchurInverse, is_notable

# Below this contrast, a discontinuous multiplier keeps its own M, so that p stays orthogonal to every null multiplier.
EVEN = 4
LEAST_MASS = 1e-3  # of its mean share of the diagonal, for cells that have none


class BlockRoute:
    """For one primal field that holds the linear functions, and one multiplier field of any kind.

    Raises `Unsuitable`, here or in `read`, if the forms do not represent K.
    """

    def __init__(self, K: MatAction, options: Options, forms: Discretisation, field: int) -> None:
        self._K, self._options, self._forms, self._field, self._comm = K, options, forms, field, K.mat.comm.tompi4py()
        primal, multiplier = (1 - field,), (field,)
        self._split = Split(np.repeat([i == field for i in range(2)], forms.sizes))
        A, Bt, B = forms.block(primal, primal), forms.block(primal, multiplier), forms.block(multiplier, primal)
        if not (A and Bt and B and (space := forms.linear_space(primal[0]))):
            raise Unsuitable
        self._A, self._Bt, self._B, self._minus_C = A, Bt, B, forms.block(multiplier, multiplier)
        self._M, self._fixed = forms.gram(field), forms.fixed(primal)
        self._cells, self._multiplier_cells, unit = forms.cells(primal[0]), forms.cells(field), forms.unit(field)
        self._constant = None if unit is None else averaged(self._multiplier_cells, unit)
        ones = np.repeat(space.embedding.sum(axis=1), self._cells.block_size)
        self._translation = averaged(self._cells, ones) if forms.has_mass_term(primal) else None
        self._assembly = Condensation(self._cells, self._fixed, forms.compile, self._comm, space, keeps_interior=True)

    def read(self) -> System:
        comm, split, free, options = self._comm, self._split, ~self._fixed, self._options
        diagonal = self._A.diagonal()
        sign, definite = sign_of(comm, diagonal, self._fixed)
        weights = Weights.of(comm, np.where(free, diagonal := np.abs(diagonal), 1.0), self._fixed)
        compare_with_form(self._K, self._forms.form, split.join(free, 1), (split.u, split.p))
        plain, entries = self._M.matrix(), self._B.matrix()
        is_broken = self._multiplier_cells.is_interior.all()
        is_even = is_broken and spread(comm, self._compliance(entries, plain, diagonal)) < EVEN
        factor, lower, upper = self._constraint(entries, sign, weights)
        corner = self._minus_C and MatAction(self._minus_C.matrix())

        # Near a wall it is smaller, as the Schur complement is: with the fixed unknowns counted in, the steps double.
        compliance = self._compliance(lower.mat, plain, diagonal)
        scale, local = natural_scale(comm, compliance, options.chooses_rho)
        M = plain if local is None else matrices.scaled(plain, local**-0.5, local**-0.5)

        def B(u: Array, transposed: bool) -> Array:
            return upper(u, True) if transposed and upper else lower(u)

        def Bt(p: Array, transposed: bool) -> Array:
            return upper(p) if upper and not transposed else lower(p, True)

        def penalise(_: float, __: bool, symmetric: bool) -> Penalised:
            runs = ((cells, part if sign > 0 else -part) for cells, part in self._A.cell_matrices())
            matrix, levels = self._assembly.assemble(runs, symmetric)
            root = (scale * compliance) ** 0.5 if options.chooses_rho and not is_even else None
            A, schur = MatAction(matrix), matrices.scaled(plain, root, root)
            if corner:
                schur.axpy(-scale * factor, corner.mat, matrices.DIFFERENT)

            def product(x: Array, transposed: bool) -> Array:
                u, p = x[split.u], x[split.p]
                constraint = B(u, transposed) + factor * corner(p, transposed) if corner else B(u, transposed)
                return split.join(A(u, transposed and not symmetric) + Bt(p, transposed), constraint)

            gram = SchurInverse(schur, lower.mat, self._mass(sign, diagonal), scale, options.inner_prefix)
            return Penalised(matrix, gram, levels=levels, product=product)

        return System(
            route="each block from its form, as there is no penalty",
            K=self._K,
            split=split,
            update=self.read,
            row_scale=split.join(np.where(free, sign, 1.0), factor),
            B=B,
            Bt=Bt,
            gram=gram_from_matrix(M, iterates=True),
            weighted=local is not None,
            weights=weights,
            definite=definite,
            scale=scale,
            penalise=penalise,
            multiplier_fields=(self._field,),
            state=self._forms.state,
            method=Method.LINEAR,
            constant=self._constant,
        )

    def _constraint(self, B: PETSc.Mat, sign: float, weights: Weights) -> tuple[float, MatAction, MatAction | None]:
        """Return the factor that brings B nearest to the adjoint of Bᵀ, B times that, and Bᵀ if it differs."""
        comm, free = self._comm, 1.0 * ~self._fixed
        lower = MatAction(matrices.scale(B, columns=free))
        q = lower(probe(comm, len(free), 3) / weights.size)
        load, mirror = sign * free * self._Bt(q), lower(q, True)
        mixed, square = sums(comm, *((weights.row**2 * mirror) @ x for x in (load, mirror)))
        if not (mixed and np.isfinite(mixed)):
            raise Unsuitable
        lower.mat.scale(factor := mixed / square)
        if norm(comm, weights.row * (load - factor * mirror)) <= ROUNDING_MISMATCH * norm(comm, weights.row * load):
            return factor, lower, None
        return factor, lower, MatAction(matrices.scale(self._Bt.matrix(), sign * free))

    def _compliance(self, B: PETSc.Mat, M: PETSc.Mat, diagonal: Array) -> Array:
        """Return the size of B diag(A)⁻¹Bᵀ over M in each row, which is about that of one over the viscosity."""
        scaled = matrices.scaled(B, columns=inverse(diagonal) ** 0.5)
        starts, _, entries = scaled.getValuesCSR()
        scaled.destroy()
        ratios = matrices.row_sums(starts, np.square(entries, out=entries)) * inverse(matrices.diagonal(M))
        if (cells := self._multiplier_cells).is_interior.all():  # Its basis functions may differ widely in this.
            ratios = averaged(cells, cell_means(cells, ratios)[:, None])
        return fill_zeros(self._comm, ratios)

    def _mass(self, sign: float, diagonal: Array) -> Array | None:
        """Return about the diagonal of a mass term, if A has one that counts. It is what acts on a translation."""
        comm, cells, translation = self._comm, self._cells, self._translation
        if translation is None:
            return None
        lumped = sign * translation * self._A(translation)
        mass, trace, rows = sums(comm, lumped.sum(), diagonal.sum(), len(diagonal))
        if not is_notable(mass / trace, int(rows)):
            return None
        mass_of, trace_of = (cell_means(cells, x * shares(cells)) for x in (lumped, diagonal))
        return diagonal * averaged(cells, np.maximum(mass_of * inverse(trace_of), LEAST_MASS * mass / trace)[:, None])
