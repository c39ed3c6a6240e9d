"""The benchmark problems, in the unit square or cube under a smooth load."""

from dataclasses import dataclass

import firedrake as fd
import ufl


def unit_mesh(dimension: int, cells: int, levels: int) -> fd.MeshGeometry:
    """Return a mesh with `cells` cells a side, on top of `levels` coarser ones."""
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)} if levels else None
    make = fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh
    mesh = make(*dimension * [cells >> levels], distribution_parameters=overlap)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


@dataclass(frozen=True)
class Problem:
    """Scott–Vogelius Stokes flow, or Raviart–Thomas Darcy flow, with no flow through the boundary."""

    W: fd.FunctionSpace
    f: ufl.core.expr.Expr
    is_darcy: bool
    ordering: int  # of MUMPS, for the peers

    @classmethod
    def build(cls, mesh: fd.MeshGeometry, degree: int, is_darcy: bool, ordering: int) -> "Problem":
        """Build the spaces. Low-degree Stokes elements are on the Alfeld split of each cell."""
        x = fd.SpatialCoordinate(mesh)
        variant = "alfeld" if degree < 2 * len(x) and not is_darcy else None
        V = (
            fd.FunctionSpace(mesh, "RT", degree)
            if is_darcy
            else fd.VectorFunctionSpace(mesh, "CG", degree, variant=variant)
        )
        W = V * fd.FunctionSpace(mesh, "DG", degree - 1, variant=variant)
        # Mesh and numbering are not the solver's work, so they are built here.
        for space in W:
            space.cell_node_map()
        return cls(W, fd.as_vector([x[1] ** 2, x[0] ** 2 * x[1], x[0] * x[1]][: len(x)]), is_darcy, ordering)

    def energy(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Return the integrand of a(u, v)."""
        return fd.inner(u, v) if self.is_darcy else fd.inner(fd.grad(u), fd.grad(v))

    def forms(self, gamma: float = 0) -> tuple[ufl.Form, ufl.Form, fd.DirichletBC]:
        """Return a, L and the boundary condition, with gamma (div u, div v) added to a."""
        (u, p), (v, q) = fd.TrialFunctions(self.W), fd.TestFunctions(self.W)
        a = (self.energy(u, v) - p * fd.div(v) - q * fd.div(u)) * fd.dx
        if gamma:
            a += fd.Constant(gamma) * fd.div(u) * fd.div(v) * fd.dx
        return a, fd.inner(self.f, v) * fd.dx, fd.DirichletBC(self.W.sub(0), 0, "on_boundary")

    def force(self, p: fd.Function) -> fd.Cofunction:
        """Return Bᵀp, which is the same for all the pressures that solve the problem."""
        V = self.W[0].collapse()
        return fd.assemble(p * fd.div(fd.TestFunction(V)) * fd.dx, bcs=fd.DirichletBC(V, 0, "on_boundary"))
