"""What a finite element library tells the solver about K. A back end needs nothing else of the core.

Arrays hold the entries that this rank owns, field after field. Every call is collective, and reads the
present values of the forms' coefficients.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from ctypes import CDLL
from typing import Protocol, runtime_checkable

from petsc4py import PETSc

from petsc_ipm.linalg.arrays import Array, Indices, Mask

__all__ = [
    "Array",
    "Assembled",
    "Cells",
    "Discretisation",
    "Fields",
    "Form",
    "Indices",
    "LinearSpace",
    "Mask",
    "Operator",
    "Outline",
    "Unsuitable",
]

Fields = tuple[int, ...]  # field numbers, ascending


class Unsuitable(Exception):
    """Raised on every rank where forms cannot represent the operator, or a preconditioner does not apply to it."""


class Cells(Protocol):
    """How one field lies on the cells that this rank owns."""

    nodes: Indices  # a row for each cell, in a local numbering that has the owned nodes first
    is_interior: Mask  # which of a cell's nodes no other cell shares
    is_restricted: bool  # whether some nodes are left out of the unknowns
    block_size: int  # unknowns at a node
    local_size: int  # unknowns at all local nodes

    def with_halo(self, x: Array) -> Array:
        """Return the entries at all local nodes."""

    def add_halo(self, x: Array) -> Array:
        """Add entries at all local nodes to their owners', and return this rank's."""


class LinearSpace(Protocol):
    """The continuous piecewise linear functions under a field: its components hold them, or else it is in H(div).

    There the basis function of a facet has a flux, weighted by a linear function, out of the reference cell.
    """

    embedding: Array  # at each node of a cell, the coefficient of each vertex's function, or that flux times `outward`
    outward: Array | None  # in H(div): ±1 as the functions of a facet point out of the reference cell, and 0 inside
    is_split: bool  # whether the field is piecewise on Alfeld's split of a cell

    def cells(self) -> Cells:
        """Return their layout."""

    def points(self) -> Array:
        """Return the coordinates of this rank's vertices."""


class Operator(Protocol):
    """A form as the library's own preconditioners expect to find it, with its Dirichlet rows."""

    dm: PETSc.DM | None

    def assemble(self) -> PETSc.Mat:
        """Return the matrix, always the same Mat."""

    def context(self) -> AbstractContextManager:
        """Return the context in which the inner solver must be called."""


class Assembled(Protocol):
    """A bilinear form of which only the matrix is needed."""

    def matrix(self) -> PETSc.Mat: ...


class Form(Assembled, Protocol):
    """A bilinear form. Only `matrix` and `operator` impose boundary conditions."""

    is_cell_local: bool  # whether it is a sum of element matrices, with one field on each side
    joins_cells: bool  # whether it has terms on interior facets

    def __call__(self, x: Array) -> Array: ...
    def diagonal(self) -> Array: ...
    def current_matrix(self) -> PETSc.Mat:
        """Return `matrix`, which need not be assembled again if nothing has changed."""

    def cell_matrices(self) -> Iterator[tuple[slice, Array]]:
        """Yield runs of cells with their element matrices, which the next run may overwrite."""

    def operator(self, prefix: str, mat_type: str | None, is_factored: bool) -> Operator:
        """Return the operator for the inner solver with this options prefix, always the same one."""


class Outline(Protocol):
    """What the algebraic route takes from the mixed form behind K. It must not hold the solver that owns K."""

    names: list[str | None]  # of the fields
    sizes: list[int]  # this rank's unknowns in each field
    block_sizes: list[int]  # each field's unknowns at a node
    is_nonlinear: bool  # whether the form depends on the state that the solution corrects
    insists_on_penalty: bool  # whether the user has given one, and should hear if that is not used
    couplings: Mask  # false for each pair of fields whose block is known to be zero

    @property
    def form(self) -> Assembled: ...

    def gram(self, field: int) -> Assembled:
        """Return the inner product of a multiplier."""

    def state(self) -> Array | None:
        """Return the vector to which a solution is a correction, as in Newton's method, if there is one."""

    def dense_row(self, block: PETSc.Mat) -> Array | None:
        """Return the entries of a one-row block of K, if products with its transpose would not reveal them."""


@runtime_checkable
class Discretisation(Outline, Protocol):
    """What the routes from forms need besides. Those are for real scalars."""

    has_own_penalty: bool  # whether one was given

    @property
    def form(self) -> Form: ...

    def gram(self, field: int) -> Form: ...

    def stands_for(self, K: PETSc.Mat) -> bool:
        """Return whether K has no entries and applies just `form`, whose `current_matrix` is cheap to ask for."""

    def block(self, rows: Fields, columns: Fields) -> Form | None:
        """Return a block of the form, or None if it is zero."""

    def penalty(self, primal: Fields, field: int) -> Form:
        """Return a candidate for a multiplier's BᵀM⁻¹B, which the solver checks, or raise `Unsuitable`."""

    def penalised(self, primal: Fields, sign: float, weights: dict[int, Array | float]) -> Form:
        """Return ±A plus these fields' penalties, weighted cell by cell: the same Form as last time if possible."""

    def fixed(self, primal: Fields) -> Mask:
        """Return the primal unknowns that have a Dirichlet condition, or raise `Unsuitable` if there are others."""

    def cells(self, field: int) -> Cells:
        """Return a field's layout, or raise `Unsuitable` if it has none."""

    def linear_space(self, field: int) -> LinearSpace | None:
        """Return the linear functions under a field, if it has them."""

    def unit(self, field: int) -> Array | None:
        """Return the coefficients of the function 1 on a cell, if the field is a scalar that holds it."""

    def mesh_size(self) -> tuple[int, int, int, int]:
        """Return the mesh's dimension, and its cells, vertices and boundary facets over all ranks."""

    def has_mass_term(self, primal: Fields) -> bool:
        """Return whether A acts on u itself, and not only on its derivatives."""

    def smooth_field(self, primal: Fields) -> Array | None:
        """Return a u that varies on the scale of the domain, if A has a mass term."""

    def nearest_singular(self, primal: Fields, field: int, fixed: Mask) -> float:
        """Return the least angle by which the mesh misses a vertex or edge that is singular for this multiplier."""

    def compile(self, code: str) -> CDLL:
        """Compile C code against PETSc, and load it."""
