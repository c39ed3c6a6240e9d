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

from firedrake_glue.vectors import to_array
from petsc_ipm.system.interface import Indices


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


def _cell_solver(V: fd.FunctionSpace, A: PETSc.Mat) -> PETSc.PC:
    """Return the solver with one level's operator inside each coarse cell. It follows changes to A."""
    rows = A.getOwnershipRange()[0] + _inside_coarse_cells(V)
    pc = PETSc.PC().create(A.comm)
    pc.setType("asm")
    pc.setOperators(A)
    pc.setASMOverlap(0)
    pc.setASMLocalSubdomains(1, [PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)])
    pc.setUp()
    pc.getASMSubKSP()[0].pc.setType("lu")
    return pc


class RepairingTransfer(fd.TransferManager):
    """Prolongs by (I − A_II⁻¹ A) P, for the unknowns I inside coarse cells, and restricts by its transpose."""

    def __init__(self) -> None:
        super().__init__()
        self._solvers: dict[fd.FunctionSpace, tuple[PETSc.Mat, PETSc.PC, PETSc.Vec, PETSc.Vec]] = {}

    def _solver(self, V: fd.FunctionSpace) -> tuple[PETSc.Mat, PETSc.PC, PETSc.Vec, PETSc.Vec] | None:
        if V not in self._solvers:
            ctx = dmhooks.get_appctx(V.dm)
            if ctx is None or ctx._x.function_space() != V or (A := ctx._jac.petscmat).getType() == "python":
                return None
            self._solvers[V] = A, _cell_solver(V, A), *A.createVecs()
        return self._solvers[V]

    def prolong(self, uc: fd.Function, uf: fd.Function) -> None:
        super().prolong(uc, uf)
        if solver := self._solver(uf.function_space()):
            A, pc, x, y = solver
            with uf.dat.vec as u:
                A.mult(u, y)
                pc.apply(y, x)
                u.axpy(-1, x)

    def restrict(self, source: fd.Cofunction, target: fd.Cofunction) -> None:
        if solver := self._solver(source.function_space().dual()):
            (A, pc, x, y), source = solver, source.copy(deepcopy=True)
            with source.dat.vec as r:
                pc.applyTranspose(r, x)
                A.multTranspose(x, y)
                r.axpy(-1, y)
        fd.restrict(source, target)
