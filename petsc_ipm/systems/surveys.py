"""Taking a `Survey`: from the mesh and the elements, or from the graph of a matrix."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Mask, MatAction, largest, probe, sums
from petsc_ipm.survey import Method, Survey
from petsc_ipm.systems.algebraic import is_cheap_to_eliminate
from petsc_ipm.systems.interface import Cells, Discretisation, Fields, Unsuitable

OVERLAP = 1.15  # entries, over those of all element matrices and the root of a cell's share in its unknowns
DENSE_ROW = 20  # times the mean length: such a row is ordered last, and would make any graph seem small
SEEDS, RADIUS = 4, 8
# Doubling the radius multiplies the rows on a ball's surface by 2 to 2.5 in a plane, and by about 4 in space, unless the
# ball holds this share of all. Its volume would tell less: that also depends on how soon the first steps leave a cell.
SPATIAL_GROWTH, FULL_BALL = 2.8, 0.3


def _entries(rows: float, cells: int, width: int) -> float:
    """Estimate those of a matrix with this many rows, from element matrices of this size."""
    return OVERLAP * width * (rows * cells * width) ** 0.5


def method_for(forms: Discretisation, fields: Fields, has_penalty: bool) -> Method:
    """Return the best method for a mixed form, given whether its penalty is a form that may be used."""
    if len(forms.sizes) != 2:
        return Method.ALGEBRAIC
    (field,), primal = fields, 1 - fields[0]
    with suppress(Unsuitable):
        forms.fixed((primal,))
        cells, A, B = forms.cells(primal), forms.block((primal,), (primal,)), forms.block(fields, (primal,))
        if not (A and B and A.is_cell_local) or cells.is_restricted or not (space := forms.linear_space(primal)):
            return Method.ALGEBRAIC
        unit = forms.unit(field) if has_penalty and B.is_cell_local else None
        if space.outward is not None:
            return Method.ALGEBRAIC if unit is None else Method.HYBRID
        meets_rest = unit is not None and cells.block_size * cells.is_interior.sum() >= len(unit) - 1
        return Method.TWO_WEIGHTS if space.is_split and meets_rest else Method.LINEAR
    return Method.ALGEBRAIC


def of_forms(forms: Discretisation, fields: Fields, has_penalty: bool, method: Method, comm: MPI.Comm) -> Survey:
    """Return the survey of a mixed form. With a penalty form, the direct kind factors only the skeleton of V."""
    (dimension, cells, vertices, facets), sizes = forms.mesh_size(), sums(comm, *forms.sizes)
    layouts: dict[int, Cells] = {}
    for field in range(len(sizes)):
        with suppress(Unsuitable):
            layouts[field] = forms.cells(field)

    def matrix(has_multipliers: bool, is_condensed: bool) -> tuple[float, float]:
        chosen = {i: layout for i, layout in layouts.items() if has_multipliers or i not in fields}
        width = sum(layout.block_size * len(layout.is_interior) for layout in chosen.values())
        inside = sum(layout.block_size * int(layout.is_interior.sum()) for layout in chosen.values())
        inside *= is_condensed and inside < width
        rows = max(sum(sizes[i] for i in chosen) - cells * inside, 1)
        # Terms on facets join each cell to its neighbours.
        return rows, _entries(rows, cells, width - inside) * (dimension + 1 if forms.form.joins_cells else 1)

    compactness = min(1.0, (dimension + 1) * cells ** (1 - 1 / dimension) / (facets or 1))
    factored, (rows, entries) = matrix(not has_penalty, has_penalty), matrix(False, not method.is_uzawa)
    share = 1.0 if method is Method.ALGEBRAIC else vertices * forms.block_sizes[1 - fields[0]] / rows
    return Survey(*factored, dimension, compactness, not has_penalty, method, entries, share)


def of_entries(K: PETSc.Mat, is_multiplier: Mask) -> Survey:
    """Return the survey of an AIJ matrix, whose dimension shows in how fast a neighbourhood grows."""
    comm, apply, lengths = K.comm.tompi4py(), MatAction(K), np.diff(K.getValuesCSR()[0])
    rows, (entries, primal_entries) = K.getSize()[0], sums(comm, lengths.sum(), lengths[~is_multiplier].sum())
    is_sparse, x, dimension = lengths < DENSE_ROW * entries / rows, probe(comm, len(lengths), 15), 2
    for seed in np.random.default_rng(0).integers(rows, size=SEEDS):
        ball, sizes = np.arange(*K.getOwnershipRange()) == seed, []
        for _ in range(RADIUS):
            ball |= apply(x * (ball & is_sparse)) != 0
            sizes += sums(comm, ball.sum())
        surfaces = np.diff([1, *sizes])
        if surfaces[-1] > SPATIAL_GROWTH * surfaces[RADIUS // 2 - 1] or sizes[-1] > FULL_BALL * rows:
            dimension = 3
            break
    if is_cheap_to_eliminate(largest(comm, lengths[~is_multiplier]), largest(comm, lengths[is_multiplier])):
        # A + λP has about the entries of A, which are those of the primal rows less as many as B has.
        rows = max(sums(comm, np.sum(~is_multiplier))[0], 1)
        entries = max(2 * primal_entries - entries, primal_entries / 2)
    return Survey(rows, entries, dimension, 1.0, True, Method.ALGEBRAIC, primal_entries, is_of_mesh=False)
