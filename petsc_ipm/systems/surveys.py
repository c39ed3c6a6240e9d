"""Taking a `Survey`: from the mesh and the elements, or from the graph of a matrix."""

from contextlib import suppress

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Mask, anywhere, largest, sums
from petsc_ipm.survey import Method, Survey
from petsc_ipm.systems.algebraic import is_cheap_to_eliminate
from petsc_ipm.systems.interface import Cells, Discretisation, Fields, Unsuitable

OVERLAP = 1.15  # entries, over those of all element matrices and the root of a cell's share in its unknowns
DENSE_ROW = 20  # times the mean length: such a row is ordered last, and would make any graph seem small
SEEDS, RADIUS = 16, 9  # so many, since in space most balls meet the boundary
# From half that radius on, the rows on a ball's surface grow by 1.8 to 2.4 in a plane and by 3 or more in space, unless
# it holds this share of all. Its volume would tell less: that also depends on how soon the first steps leave a cell.
SPATIAL_GROWTH, FULL_BALL = 2.5, 0.35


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


def _seems_spatial(K: PETSc.Mat, is_dense: Mask) -> bool:
    """Return whether some neighbourhood in the graph, without the dense rows, grows faster than in a plane."""
    comm, rows = K.comm.tompi4py(), K.getSize()[0]
    dense = np.concatenate(comm.allgather(K.getOwnershipRange()[0] + np.flatnonzero(is_dense)))
    seeds = np.random.default_rng(0).integers(rows, size=SEEDS, dtype=PETSc.IntType)
    for turn in range(comm.rank, comm.rank + SEEDS, comm.size):  # each rank grows a ball of its own, or none
        ball, sizes = seeds[turn : turn + 1], [1]
        for _ in range(RADIUS):
            K.increaseOverlap(grown := PETSc.IS().createGeneral(ball[~np.isin(ball, dense)], PETSc.COMM_SELF))
            sizes.append(len(ball := grown.getIndices()))
        inner, outer = np.diff(sizes)[[RADIUS // 2, -1]]
        if anywhere(comm, outer > SPATIAL_GROWTH * inner or len(ball) > FULL_BALL * rows):
            return True
    return False


def of_entries(K: PETSc.Mat, is_multiplier: Mask) -> Survey:
    """Return the survey of an AIJ matrix."""
    comm, lengths = K.comm.tompi4py(), np.diff(K.getValuesCSR()[0])
    rows, (entries, primal_entries) = K.getSize()[0], sums(comm, lengths.sum(), lengths[~is_multiplier].sum())
    dimension = 3 if _seems_spatial(K, lengths >= DENSE_ROW * entries / rows) else 2
    if is_cheap_to_eliminate(largest(comm, lengths[~is_multiplier]), largest(comm, lengths[is_multiplier])):
        # A + λP has about the entries of A, which are those of the primal rows less as many as B has.
        rows = max(sums(comm, np.sum(~is_multiplier))[0], 1)
        entries = max(2 * primal_entries - entries, primal_entries / 2)
    return Survey(rows, entries, dimension, 1.0, True, Method.ALGEBRAIC, primal_entries, is_of_mesh=False)
