"""Darcy flow in SI units, through rock with two nearly impermeable barriers. This file needs no other."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import petscrc

ARGUMENTS = petscrc.take_arguments()  # Firedrake reads the rest as it starts

from firedrake import *

WELL, DRAIN, SEALED = 1, 2, (3, 4)
LENGTH, WIDTH = 300.0, 100.0  # m


def darcy(refinements: int) -> Function:
    """Return the flux and the pressure."""
    overlap = {"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}
    mesh = MeshHierarchy(RectangleMesh(24, 8, LENGTH, WIDTH, distribution_parameters=overlap), refinements)[-1]
    x, y = SpatialCoordinate(mesh)
    barriers = Or(And(abs(x - 100) < 12.5, y < 75), And(abs(x - 200) < 12.5, y > 25))
    permeability = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(barriers, 1e-18, 1e-13))  # m²
    viscosity, well_pressure = Constant(1e-3), Constant(1e6)  # Pa s, Pa

    W = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)
    (u, p), (v, q), n = TrialFunctions(W), TestFunctions(W), FacetNormal(mesh)
    a = (viscosity / permeability * inner(u, v) - p * div(v) - q * div(u)) * dx
    L = -well_pressure * dot(v, n) * ds(WELL)
    w, parameters = Function(W), petscrc.parameters("direct") | {"pc_ipm_converged_reason": None}
    solve(a == L, w, DirichletBC(W.sub(0), 0, SEALED), solver_parameters=parameters, options_prefix="")
    return w


def draw(path: Path, u: Function, p: Function) -> None:
    """Save the speed with streamlines, and the pressure."""
    mesh = u.function_space().mesh()
    x, y = np.meshgrid(np.linspace(0, LENGTH, 300), np.linspace(0, WIDTH, 100))
    sample = PointEvaluator(mesh, np.column_stack([x.ravel(), y.ravel()])).evaluate
    flux, pressure = sample(u).T.reshape(2, *x.shape), sample(p).reshape(x.shape)
    if mesh.comm.rank == 0:
        figure = Figure((10, 6.4), layout="constrained")
        for row, (title, values) in enumerate({"speed (m/s)": np.hypot(*flux), "pressure (Pa)": pressure}.items(), 1):
            axes = figure.add_subplot(2, 1, row, title=title, aspect="equal", xlim=(0, LENGTH), ylim=(0, WIDTH))
            figure.colorbar(axes.contourf(x, y, values, 40))
        figure.axes[0].streamplot(x, y, *flux, color="white", linewidth=0.5)
        figure.savefig(path)
    PETSc.Sys.Print(f"Wrote {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any PETSc option may follow.")
    parser.add_argument("--refine", type=int, default=2, help="uniform refinements, which multigrid uses as levels")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for the picture")
    args = parser.parse_args(ARGUMENTS)
    args.output.mkdir(parents=True, exist_ok=True)

    u, p = darcy(args.refine).subfunctions
    flux = dot(u, FacetNormal(u.function_space().mesh()))
    PETSc.Sys.Print(f"Inflow {-assemble(flux * ds(WELL)):.9e} m^2/s, outflow {assemble(flux * ds(DRAIN)):.9e} m^2/s")
    draw(args.output / "darcy.png", u, p)


if __name__ == "__main__":
    main()
