"""Darcy flow in SI units, through rock with two nearly impermeable barriers."""

import driver
import pictures
from firedrake import *

WELL, DRAIN, SEALED = 1, 2, (3, 4)


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--refine", type=int, default=2, help="uniform refinements, which multigrid uses as levels")
    args = driver.arguments(parser)

    overlap = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
    mesh = MeshHierarchy(RectangleMesh(24, 8, 300.0, 100.0, distribution_parameters=overlap), args.refine)[-1]
    x, y = SpatialCoordinate(mesh)
    barriers = Or(And(abs(x - 100) < 12.5, y < 75), And(abs(x - 200) < 12.5, y > 25))
    permeability = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(barriers, 1e-18, 1e-13))  # m²
    viscosity, well_pressure = Constant(1e-3), Constant(1e6)  # Pa s, Pa

    W = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)
    (u, p), (v, q), n = TrialFunctions(W), TestFunctions(W), FacetNormal(mesh)
    a = (viscosity / permeability * inner(u, v) - p * div(v) - q * div(u)) * dx
    L = -well_pressure * dot(v, n) * ds(WELL)
    w = Function(W)
    solve(a == L, w, DirichletBC(W.sub(0), 0, SEALED), **driver.solver_options(pc_ipm_converged_reason=None))

    u, p = w.subfunctions
    inflow, outflow = -assemble(dot(u, n) * ds(WELL)), assemble(dot(u, n) * ds(DRAIN))
    driver.say(f"Inflow {inflow:.9e} m^2/s, outflow {outflow:.9e} m^2/s")
    pictures.draw(args.output / "darcy.png", mesh, {"speed (m/s)": sqrt(inner(u, u)), "pressure (Pa)": p})


if __name__ == "__main__":
    main()
