"""The benchmark problems, in the unit square or cube under a smooth load."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr


def unit_mesh(dimension: int, cells: int, levels: int) -> fd.MeshGeometry:
    """Return a mesh with `cells` cells a side, on top of `levels` coarser ones."""
    overlap = {"overlap_type": (fd.DistributedMeshOverlapType.VERTEX, 1)} if levels else None
    make = fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh
    mesh = make(*dimension * [cells >> levels], distribution_parameters=overlap)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


@dataclass(frozen=True)
class Problem:
    """Stokes flow, by default Scott–Vogelius, or the L² projection onto the kernel of "div" or "curl"."""

    kind: str
    W: fd.FunctionSpace
    f: Expr
    ordering: int  # of MUMPS, for the peers
    tilt: fd.Constant  # makes another load of f

    @classmethod
    def build(cls, kind: str, mesh: fd.MeshGeometry, degree: int, ordering: int) -> "Problem":
        """Build the spaces. Low-degree Stokes elements are on the Alfeld split of each cell."""
        x = fd.SpatialCoordinate(mesh)
        variant = "alfeld" if kind == "stokes" and degree < 2 * len(x) else None
        if kind not in ("div", "curl"):
            V = fd.VectorFunctionSpace(mesh, "CG", degree, variant=variant)
        else:
            V = fd.FunctionSpace(mesh, "RT" if kind == "div" else "N1curl", degree)
        multipliers = fd.VectorFunctionSpace if kind == "curl" and len(x) == 3 else fd.FunctionSpace
        element = {"taylor-hood": ("CG", degree - 1), "piecewise-constant": ("DG", 0)}.get(kind, ("DG", degree - 1))
        W = V * multipliers(mesh, *element, variant=variant)
        # Mesh and numbering are not the solver's work, so they are built here.
        for space in W:
            space.cell_node_map()
        tilt = fd.Constant(0)
        f = [x[1] ** 2 + tilt * (x[0] - x[1]) * (1 - 2 * x[1]), x[0] ** 2 * x[1], x[0] * x[1]]
        return cls(kind, W, fd.as_vector(f[: len(x)]), ordering, tilt)

    def forms(self, gamma: float = 0) -> tuple[ufl.Form, ufl.Form, fd.DirichletBC]:
        """Return a, L and the boundary condition, with gamma (Du, Dv) added to a."""
        (u, p), (v, q) = fd.TrialFunctions(self.W), fd.TestFunctions(self.W)
        D = fd.curl if self.kind == "curl" else fd.div
        energy = fd.inner(u, v) if self.kind in ("div", "curl") else fd.inner(fd.grad(u), fd.grad(v))
        a = (energy - fd.inner(p, D(v)) - fd.inner(D(u), q)) * fd.dx
        if gamma:
            a += fd.Constant(gamma) * fd.inner(D(u), D(v)) * fd.dx
        return a, fd.inner(self.f, v) * fd.dx, fd.DirichletBC(self.W.sub(0), 0, "on_boundary")

    def unique_part(self, p: fd.Function) -> np.ndarray:
        """Return the values of a pressure less their mean, away from the corners, where it is not unique."""
        x = fd.SpatialCoordinate(self.W.mesh().unique())
        to_corner = fd.Function(p.function_space()).interpolate(sum(fd.min_value(xi, 1 - xi) for xi in x))
        values = p.dat.data_ro[to_corner.dat.data_ro > 0.1]
        return values - values.mean()
