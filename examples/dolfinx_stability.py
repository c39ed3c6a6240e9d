"""The least stable modes of plane Poiseuille flow, by SLEPc's shift-and-invert in DOLFINx. This file needs no other.

    scripts/run-client dolfinx-complex mpiexec -n 2 python examples/dolfinx_stability.py [-st_ksp_view]

A disturbance (u(y), v(y), p(y)) exp(iα(x − ct)) grows if Im c > 0. Each shift makes a complex saddle point system,
which the solver factors once for all of SLEPc's solves.
"""

import argparse
import sys

import petsc4py
from mpi4py import MPI  # before PETSc starts, which is what `import dolfinx_solver` sees to

import petscrc

ARGUMENTS = petscrc.take_arguments()
petsc4py.init(sys.argv)

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import dx, inner

REYNOLDS, ALPHA = 1e4, 1.0
SHIFTS = 0.25 + 0.02j, 0.95 + 0.02j  # near the modes at the walls, and those in the centre
PUBLISHED = [  # Orszag (1971), J. Fluid Mech. 50, table 5
    0.23752649 + 0.00373967j,
    0.96463092 - 0.03516728j,
    0.96464251 - 0.03518658j,
    0.27720434 - 0.05089873j,
    0.93631654 - 0.06320150j,
    0.93635178 - 0.06325157j,
]


def pencil(line: mesh.Mesh) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return K and M for K x = c M x, with Taylor–Hood elements of degree four across the channel."""
    W = fem.functionspace(line, mixed_element([element("Lagrange", "interval", degree) for degree in (4, 4, 3)]))
    (*velocity, p), (*test, q), (y,) = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(line)
    u, w, U = ufl.as_vector(velocity), ufl.as_vector(test), 1 - y**2

    def div(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return 1j * ALPHA * u[0] + u[1].dx(0)

    viscous = (inner(u.dx(0), w.dx(0)) + ALPHA**2 * inner(u, w)) / REYNOLDS
    convective = 1j * ALPHA * U * inner(u, w) + inner(u[1] * U.dx(0), w[0])
    walls = mesh.locate_entities_boundary(line, 0, lambda x: np.full(x.shape[1], True))
    line.topology.create_connectivity(0, 1)
    bcs = [fem.dirichletbc(np.complex128(0), fem.locate_dofs_topological(W.sub(i), 0, walls), W.sub(i)) for i in (0, 1)]
    K = assemble_matrix(fem.form((viscous + convective - inner(p, div(w)) - inner(div(u), q)) * dx), bcs)
    M = assemble_matrix(fem.form(1j * ALPHA * inner(u, w) * dx), bcs, 0.0)
    for mat in K, M:
        mat.assemble()
    return K, M


def wave_speeds(K: PETSc.Mat, M: PETSc.Mat, shift: complex) -> list[complex]:
    """Return the four that are nearest to the shift."""
    eps = SLEPc.EPS().create()
    eps.setOperators(K, M)
    eps.setDimensions(4)
    eps.setTarget(shift)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setTolerances(1e-10)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("petsc_ipm.IPMPC")
    eps.setFromOptions()
    eps.solve()
    if eps.getConverged() < 4:
        sys.exit(f"SLEPc found only {eps.getConverged()} modes near {shift}.")
    if ksp.pc.getType() == "python":
        PETSc.Sys.Print(f"shift {shift}: {ksp.pc.getPythonContext().factorisations} factorisation(s)")
    return [eps.getEigenvalue(i) for i in range(4)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=400, help="across the channel")
    args = parser.parse_args(ARGUMENTS)
    if PETSc.ScalarType is not np.complex128:
        sys.exit("This example needs a complex PETSc.")
    line = mesh.create_interval(MPI.COMM_WORLD, args.cells, [-1.0, 1.0])  # whose communicator the matrices borrow
    K, M = pencil(line)
    PETSc.Sys.Print(f"Reynolds number {REYNOLDS:g}, wave number {ALPHA:g}, {K.getSize()[0]} unknowns")
    found = sorted((c for shift in SHIFTS for c in wave_speeds(K, M, shift)), key=lambda c: -c.imag)
    for c, published in zip(found, PUBLISHED, strict=False):
        PETSc.Sys.Print(f"c = {c:.8f}, published {published:.8f}, off by {abs(c - published):.0e}")


if __name__ == "__main__":
    main()
