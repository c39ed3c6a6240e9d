"""The outside peer: a statically condensed penalty loop in NGSolve, on the same mesh, space and load."""

import resource
import time
from typing import Any

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh


def _space(dimension: int, degree: int, cells: int) -> ng.VectorH1:
    if dimension == 2:
        mesh = MakeStructured2DMesh(quads=False, nx=cells, ny=cells)
    else:
        mesh = MakeStructured3DMesh(hexes=False, nx=cells, ny=cells, nz=cells)
        mesh.SplitElements_Alfeld()
    return ng.VectorH1(mesh, order=degree, dirichlet=".*")


def _solve(V: ng.VectorH1) -> tuple[ng.GridFunction, int]:
    (trial, v), rho = V.TnT(), 1e4
    load = ng.CF((ng.y**2, ng.x**2 * ng.y, ng.x * ng.y)[: V.mesh.dim])
    penalty = ng.div(trial) * ng.div(v) * ng.dx
    a = ng.BilinearForm(V, symmetric=True, condense=True)
    a += ng.InnerProduct(ng.grad(trial), ng.grad(v)) * ng.dx + rho * penalty
    a.Assemble()
    skeleton = a.mat.Inverse(V.FreeDofs(coupling=True), inverse="sparsecholesky")
    extend, restrict = (ng.IdentityMatrix() + part for part in (a.harmonic_extension, a.harmonic_extension_trans))
    inverse = extend @ skeleton @ restrict + a.inner_solve
    P = ng.BilinearForm(penalty, nonassemble=True).mat
    residual = ng.LinearForm(load * v * ng.dx(bonus_intorder=1)).Assemble().vec
    u = ng.GridFunction(V)
    for step in range(1, 100):
        u.vec.data = inverse * residual
        if ng.Integrate(ng.div(u) ** 2, V.mesh, order=2 * V.globalorder - 2) < 1e-22:
            return u, step
        residual.data -= rho * (P * u.vec)
    raise RuntimeError("The penalty loop did not converge.")


def measure(dimension: int, degree: int, cells: int, repeats: int) -> dict[str, Any]:
    """Return the figures of the fastest of several runs, on one core."""
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    figures: dict[str, Any] = {"time": float("inf")}
    for _ in range(repeats):
        V = _space(dimension, degree, cells)
        start = time.perf_counter()
        u, figures["steps"] = _solve(V)
        figures["time"] = min(figures["time"], time.perf_counter() - start)
        figures.setdefault("memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    return figures | {"norm": ng.Integrate(u * u, V.mesh, order=2 * degree) ** 0.5}
