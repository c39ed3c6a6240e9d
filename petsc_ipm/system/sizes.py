"""How large the matrices of a system would be, from the mesh and the elements or from the graph of K."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.linalg import matrices, rowwise
from petsc_ipm.linalg.arrays import Mask, anywhere, largest, sums
from petsc_ipm.system.constraint import is_cheap_to_eliminate
from petsc_ipm.system.interface import Cells, Discretisation, Fields, Unsuitable

OVERLAP = 1.15  # entries, over those of all element matrices and the root of a cell's share in its unknowns
DENSE_ROW = 20  # times the mean length: such a row is ordered last, and would make any graph seem small
SEEDS, RADIUS = 16, 9  # so many, since in space most balls meet the boundary
# From half that radius on, the rows on a ball's surface grow by 1.8 to 2.4 in a plane and by 3 or more in space, unless
# it holds this share of all. Its volume would tell less: that also depends on how soon the first steps leave a cell.
SPATIAL_GROWTH, FULL_BALL = 2.5, 0.35


class Graph(NamedTuple):
    """The size of one matrix."""

    rows: float
    entries: float


class Sizes(NamedTuple):
    """Sizes over all ranks, right to a factor of two, and what else the work of a preconditioner depends on."""

    whole: Graph  # K
    primal: Graph  # A
    augmented: Graph  # A + λP: on the skeleton of the mesh if P is a form, and as large as K if P fills in
    dimension: int  # of the mesh, or of one with such a graph
    compactness: float = 1.0  # one for a cube, and less for a slab or a pipe, whose separators are smaller
    linear_rows: float = 0.0  # the unknowns of P1 under u
    has_penalty_form: bool = False
    is_of_mesh: bool = True  # if not, it may be a tree's, whose factors are far smaller than its growth suggests
    symmetric: bool = True
    roughness: float = 1.0  # see `System`
    is_weighted: bool = False  # whether the size of A varies so widely that M follows it
    analysis: tuple[float, float] | None = None  # the flops and the entries of a triangular factor, by MUMPS
    is_native: bool = False  # whether PETSc itself would do a factorisation

    @property
    def is_guess(self) -> bool:
        """Whether only a graph tells of the factors. It may misjudge them tenfold in space, as in a slab or a pipe."""
        return not (self.is_of_mesh or self.analysis)


def of_forms(forms: Discretisation, fields: Fields, has_penalty_form: bool, comm: MPI.Comm) -> Sizes:
    """Return the sizes of a mixed form with these multiplier fields."""
    (dimension, cells, vertices, facets), sizes = forms.mesh_size(), sums(comm, *forms.sizes)
    layouts: dict[int, Cells] = {}
    for field in range(len(sizes)):
        with suppress(Unsuitable):
            layouts[field] = forms.cells(field)

    def matrix(has_multipliers: bool, is_condensed: bool) -> Graph:
        chosen = {i: layout for i, layout in layouts.items() if has_multipliers or i not in fields}
        width = sum(layout.block_size * len(layout.is_interior) for layout in chosen.values())
        inside = sum(layout.block_size * int(layout.is_interior.sum()) for layout in chosen.values())
        inside *= is_condensed and inside < width
        rows = max(sum(sizes[i] for i in chosen) - cells * inside, 1)
        # Terms on facets join each cell to its neighbours.
        neighbours, width = dimension + 1 if forms.form.joins_cells else 1, width - inside
        return Graph(rows, OVERLAP * width * (rows * cells * width) ** 0.5 * neighbours)

    compactness = min(1.0, (dimension + 1) * cells ** (1 - 1 / dimension) / (facets or 1))
    whole, primal = matrix(True, False), matrix(False, False)
    linear_rows = vertices * sum(width for i, width in enumerate(forms.block_sizes) if i not in fields)
    augmented = matrix(False, True) if has_penalty_form else whole
    return Sizes(whole, primal, augmented, dimension, compactness, linear_rows, has_penalty_form)


def _seems_spatial(K: PETSc.Mat, is_dense: Mask) -> bool:
    """Return whether some neighbourhood in the graph, without the dense rows, grows faster than in a plane."""
    comm, rows = K.comm.tompi4py(), K.getSize()[0]
    dense = np.concatenate(comm.allgather(K.getOwnershipRange()[0] + np.flatnonzero(is_dense)))
    seeds = np.random.default_rng(0).integers(rows, size=SEEDS, dtype=PETSc.IntType)
    for turn in range(comm.rank, comm.rank + SEEDS, comm.size):  # each rank grows a ball of its own, or none
        ball, sizes = seeds[turn : turn + 1], [1]
        for _ in range(RADIUS):
            K.increaseOverlap(grown := matrices.listing(ball[~np.isin(ball, dense)]))
            sizes.append(len(ball := grown.getIndices()))
        inner, outer = np.diff(sizes)[[RADIUS // 2, -1]]
        if anywhere(comm, outer > SPATIAL_GROWTH * inner or len(ball) > FULL_BALL * rows):
            return True
    return False


def of_entries(K: PETSc.Mat, is_multiplier: Mask) -> Sizes:
    """Return the sizes of an AIJ matrix."""
    comm, lengths = K.comm.tompi4py(), rowwise.lengths(K)
    entries, *counts = sums(comm, lengths.sum(), np.sum(~is_multiplier), lengths[~is_multiplier].sum())
    whole, primal = Graph(K.getSize()[0], entries), Graph(*counts)
    dimension, augmented = 3 if _seems_spatial(K, lengths >= DENSE_ROW * entries / whole.rows) else 2, whole
    if is_cheap_to_eliminate(largest(comm, lengths[~is_multiplier]), largest(comm, lengths[is_multiplier])):
        # A + λP has about the entries of A, which are those of the primal rows less as many as B has.
        augmented = Graph(max(primal.rows, 1), max(2 * primal.entries - entries, primal.entries / 2))
    return Sizes(whole, primal, augmented, dimension, is_of_mesh=False)
