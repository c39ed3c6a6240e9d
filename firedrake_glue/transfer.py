"""Multigrid transfers that stay robust in ρ for Lagrange elements on split cells.

Those spaces are not nested, so a divergence-free coarse field is not divergence-free once interpolated. It keeps
its flux through the coarse facets, though, and a solve inside each coarse cell repairs the rest (Schöberl, 1999;
Farrell, Mitchell, Scott and Wechsung, 2022).
"""

import math

import firedrake as fd
import numpy as np
from firedrake import dmhooks
from firedrake.mg.utils import get_level
from petsc4py import PETSc

from firedrake_glue.forms import fill, to_array
from petsc_ipm.arrays import Array, Indices, MatAction, values
from petsc_ipm.matrices import has_entries


def needs_repair(V: fd.FunctionSpace) -> bool:
    """Return whether V is a Lagrange space on split cells."""
    return len(V) == 1 and V.ufl_element().family() == "Lagrange" and V.finat_element.complex.is_macrocell()


def _inside_coarse_cells(V: fd.FunctionSpace) -> Indices:
    """Return this rank's unknowns that lie on no facet of the next coarser mesh."""
    hierarchy, level = get_level(V.mesh())
    corners = V.mesh().topological_dimension + 1
    meshes = hierarchy[level - 1], hierarchy[level]
    coarse, fine = (fd.VectorFunctionSpace(mesh, "DG", 1, dim=corners, variant="equispaced") for mesh in meshes)
    barycentric = fd.Function(coarse)
    barycentric.dat.data_wo[coarse.cell_node_map().values] = np.eye(corners)
    bubble = math.prod(fd.prolong(barycentric, fd.Function(fine)))
    return np.flatnonzero(to_array(fd.Function(V).interpolate(bubble * fd.Constant(np.ones(V.value_shape)))) > 1e-10)


class _CellSolver:
    """Solves with one level's operator inside each coarse cell, which needs no communication."""

    def __init__(self, V: fd.FunctionSpace, A: PETSc.Mat) -> None:
        self.A, self._rows = MatAction(A), _inside_coarse_cells(V)
        self._state = None

    def __call__(self, r: Array, transposed: bool) -> Array:
        A = self.A.mat
        if self._state != A.stateGet():
            rows = PETSc.IS().createGeneral(self._rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            blocks = A.getDiagonalBlock().createSubMatrix(rows, rows)
            self._pc = PETSc.PC().create(PETSc.COMM_SELF)
            self._pc.setType("lu")
            self._pc.setOperators(blocks)
            self._x, self._b = blocks.createVecs()
            self._state = A.stateGet()
        self._b.setArray(r[self._rows])
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        x = np.zeros(len(r))
        x[self._rows] = values(self._x)
        return x


class RepairingTransfer(fd.TransferManager):
    """Prolongs by (I − A_II⁻¹ A) P, for the unknowns I inside coarse cells, and restricts by its transpose."""

    def __init__(self) -> None:
        super().__init__()
        self._solvers: dict[fd.FunctionSpace, _CellSolver] = {}

    def _solver(self, V: fd.FunctionSpace) -> _CellSolver | None:
        if V not in self._solvers:
            ctx = dmhooks.get_appctx(V.dm)
            if ctx is None or ctx._x.function_space() != V or not has_entries(ctx._jac.petscmat):
                return None
            self._solvers[V] = _CellSolver(V, ctx._jac.petscmat)
        return self._solvers[V]

    def prolong(self, uc: fd.Function, uf: fd.Function) -> None:
        super().prolong(uc, uf)
        if solve := self._solver(uf.function_space()):
            u = to_array(uf)
            fill(uf, u - solve(solve.A(u), False))

    def restrict(self, source: fd.Cofunction, target: fd.Cofunction) -> None:
        if solve := self._solver(source.function_space().dual()):
            r = to_array(source)
            source = fill(fd.Cofunction(source.function_space()), r - solve.A(solve(r, True), True))
        fd.restrict(source, target)
