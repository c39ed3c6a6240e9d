"""Stokes flow past an obstacle, with exactly divergence-free Scott–Vogelius elements.

The flow enters at the least x and leaves at the greatest; every other boundary is a wall.

    mpiexec -n 2 python examples/stokes.py --refine 1 -options_file petscrc/multigrid.opts
"""

import sys
from pathlib import Path

import driver
import pictures
from firedrake import *

INFLOW, WALL = 1001, 1002


def label_boundary(mesh: MeshGeometry) -> MeshGeometry:
    """Return the mesh with its inflow and walls labelled, whatever labels it had."""
    low, high = pictures.bounds(mesh.comm, mesh.coordinates.dat.data_ro)
    facets = FunctionSpace(mesh, "HDiv Trace", 0)
    along = (SpatialCoordinate(mesh)[0] - Constant(low[0])) / Constant(high[0] - low[0])
    inflow, wall = Function(facets), Function(facets)
    DirichletBC(facets, conditional(along < 1e-9, 1, 0), "on_boundary").apply(inflow)
    DirichletBC(facets, conditional(And(along >= 1e-9, along < 1 - 1e-9), 1, 0), "on_boundary").apply(wall)
    if not assemble(inflow * ds) > 0 or not assemble((1 - inflow - wall) * ds) > 0:
        sys.exit("The mesh needs flat ends at its least and greatest x, for the flow to enter and leave.")
    return RelabeledMesh(mesh, [inflow, wall], [INFLOW, WALL])


def inflow_profile(V: FunctionSpace) -> Function:
    """Return a parabola across the inflow, with a peak of one."""
    mesh = V.mesh()
    nodes = DirichletBC(mesh.coordinates.function_space(), 0, INFLOW).nodes
    low, high = (Constant(x) for x in pictures.bounds(mesh.comm, mesh.coordinates.dat.data_ro_with_halos[nodes]))
    x, across = SpatialCoordinate(mesh), range(1, mesh.geometric_dimension)
    speed = 1
    for i in across:
        speed *= 4 * (x[i] - low[i]) * (high[i] - x[i]) / (high[i] - low[i]) ** 2
    return Function(V).interpolate(as_vector([speed] + [0 for _ in across]))


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--mesh", type=Path, default=driver.MESHES / "channel.msh", help="a Gmsh file")
    parser.add_argument("--degree", type=int, default=4, help="of the velocity")
    parser.add_argument("--refine", type=int, default=0, help="uniform refinements, which multigrid uses as levels")
    args = driver.arguments(parser)
    mesh = driver.read_mesh(args.mesh)
    dimension = mesh.topological_dimension
    if not mesh.ufl_cell().is_simplex:
        sys.exit(f"Scott–Vogelius elements need triangles or tetrahedra, which {args.mesh} does not have.")
    if args.degree < dimension or args.refine < 0:
        parser.error(f"--degree must be at least {dimension}, and --refine at least 0")
    mesh = MeshHierarchy(label_boundary(mesh), args.refine)[-1]

    # Low degrees are stable only if each cell is split at its centre.
    variant = None if args.degree >= 2 * dimension else "alfeld"
    V = VectorFunctionSpace(mesh, "CG", args.degree, variant=variant)
    W = V * FunctionSpace(mesh, "DG", args.degree - 1, variant=variant)
    w = Function(W)
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(W.sub(0), inflow_profile(V), INFLOW), DirichletBC(W.sub(0), 0, WALL)]

    driver.say(f"Stokes flow: degree {args.degree}, {W.dim()} unknowns, {mesh.comm.size} rank(s)")
    options = driver.solver_options(snes_type="ksponly", pc_ipm_monitor=None, pc_ipm_converged_reason=None)
    solve(F == 0, w, bcs, **options)
    driver.say(f"||u|| = {norm(u):.10f}, ||div u|| = {norm(div(u)):.1e}")

    u, p = w.subfunctions
    u.rename("velocity")
    p.rename("pressure")
    VTKFile(args.output / "stokes.pvd").write(u, p)
    driver.say(f"Wrote {args.output / 'stokes.pvd'}")
    if dimension == 2:
        pictures.draw(args.output / "stokes.png", mesh, {"speed": sqrt(inner(u, u)), "pressure": p})


if __name__ == "__main__":
    main()
