"""Stokes flow round five spheres in a duct: Taylor–Hood elements on a Gmsh mesh, with a million unknowns.

No option is set but the solver's name. It finds a factorisation too dear, and uses multigrid; -ksp_view says so.
"""

import time
from pathlib import Path

import driver
import pictures
from firedrake import *
from stokes import INFLOW, WALL, inflow_profile, label_boundary

SOLVER = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--mesh", type=Path, default=driver.MESHES / "spheres.msh", help="a Gmsh file")
    parser.add_argument("--refine", type=int, default=1, help="uniform refinements, which keep the file small")
    args = driver.arguments(parser)
    mesh = driver.read_mesh(args.mesh)
    if mesh.ufl_cell() != tetrahedron or args.refine < 0:
        parser.error("--mesh must have tetrahedra, and --refine must be at least 0")
    # The solver is given only the finest mesh, and makes no use of the others.
    mesh = MeshHierarchy(label_boundary(mesh), args.refine)[-1]

    V = VectorFunctionSpace(mesh, "CG", 2)
    W = V * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), w = TrialFunctions(W), TestFunctions(W), Function(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(W.sub(0), inflow_profile(V), INFLOW), DirichletBC(W.sub(0), 0, WALL)]
    driver.say(f"Stokes flow: Taylor–Hood, {W.dim()} unknowns, {mesh.comm.size} rank(s)")
    start = time.perf_counter()
    solve(a == 0, w, bcs, solver_parameters=SOLVER | {"pc_ipm_converged_reason": None}, options_prefix="")
    driver.say(f"Assembly and solve took {time.perf_counter() - start:.0f} s, with any kernels to compile")

    (u, p), n = w.subfunctions, FacetNormal(mesh)
    flux, area = -assemble(dot(u, n) * ds(INFLOW)), assemble(1 * ds(INFLOW, domain=mesh))
    driver.say(f"Inflow {flux:.10f}, less outflow {-assemble(dot(u, n) * ds):.1e}")
    driver.say(f"Mean pressure at the inflow {assemble(p * ds(INFLOW)) / area:.6f}")
    u.rename("velocity")
    p.rename("pressure")
    VTKFile(args.output / "spheres.pvd").write(u, p)
    driver.say(f"Wrote {args.output / 'spheres.pvd'}")
    pictures.draw_section(args.output / "spheres.png", u, p)


if __name__ == "__main__":
    main()
