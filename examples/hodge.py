"""The Hodge decomposition u = dσ + h + u⊥ of a discrete field, with no basis for any of its parts.

Without arguments this is section 5.1 of the paper: random fields on boxes with two tunnels and two voids.
For a field of your own, give --mesh and --field, or import `Hodge`:

    python examples/hodge.py --mesh examples/meshes/channel.msh --field "0.2 - y, x - 0.2"
"""

from pathlib import Path

import driver
import numpy as np
import pictures
import ufl
from firedrake import *

from firedrake_glue import BasisFreeProblem, BasisFreeSolver

PAPER = {"pc_ipm_rho": 1e3, "pc_ipm_tol1": 2e-12, "pc_ipm_tol2": 1e-11, "pc_ipm_acceleration": "none"}


class Hodge:
    """Decomposes fields in a Nédélec or Raviart–Thomas space, in 2D or 3D, on two factorisations."""

    def __init__(self, V: FunctionSpace, **keywords: object) -> None:
        mesh, degree = V.mesh(), V.ufl_element().degree()
        if V.ufl_element().sobolev_space == HCurl:
            before, self.d_before, d = FunctionSpace(mesh, "CG", degree), grad, curl
        elif V.ufl_element().sobolev_space == HDiv:
            family = "N1curl" if mesh.topological_dimension == 3 else "CG"
            before, self.d_before, d = FunctionSpace(mesh, family, degree), curl, div
        else:
            raise ValueError("The field must be in an H(curl) or H(div) space.")
        self.u = u = Function(V)

        def smallest(space: FunctionSpace, D: object, **data: object) -> BasisFreeSolver:
            """Return the solver for the field of least norm with a given derivative."""
            mass = inner(TrialFunction(space), TestFunction(space)) * dx
            return BasisFreeSolver(BasisFreeProblem(mass, 0, D, Function(space), **data), **keywords)

        # u is not in the range of d, so the first stage projects it; du is in the range already.
        self.potential = smallest(before, self.d_before, G=lambda q: inner(u, q) * dx)
        self.remainder = smallest(V, d, g=d(u))

    def __call__(self, u: Function) -> tuple[Function, Function, Function]:
        """Return dσ, h and u⊥."""
        self.u.assign(u)
        exact = Function(u.function_space(), name="exact").interpolate(self.d_before(self.potential.solve()[0]))
        coexact = Function(u.function_space(), name="coexact").assign(self.remainder.solve()[0])
        return exact, Function(u.function_space(), name="harmonic").assign(u - exact - coexact), coexact

    @property
    def steps(self) -> tuple[int, int, int]:
        """The steps of both stages for σ, and those for u⊥."""
        return *self.potential.steps, self.remainder.steps[1]


def product(u: Function, v: Function) -> float:
    """Return the L² inner product."""
    return assemble(inner(u, v) * dx)


def random_field(V: FunctionSpace, seed: int) -> Function:
    """Return a field whose coefficients are uniform in [−0.5, 0.5]."""
    return RandomGenerator(PCG64(seed=seed)).uniform(V, -0.5, 0.5)


def harmonic_dimension(hodge: Hodge, samples: int = 4) -> int:
    """Return the dimension that the harmonic parts of random fields span, up to `samples`."""
    parts = [hodge(random_field(hodge.u.function_space(), seed))[1] for seed in range(1, samples + 1)]
    gram = np.array([[product(g, h) for h in parts] for g in parts])
    return int(np.sum(np.linalg.eigvalsh(gram) > 1e-14 * product(hodge.u, hodge.u)))


def report(hodge: Hodge, u: Function, stem: Path) -> list[object]:
    """Decompose u, write its parts, and return a row of the table."""
    exact, harmonic, coexact = parts = hodge(u)
    steps, products = hodge.steps, [product(harmonic, exact), product(harmonic, coexact), product(exact, coexact)]
    dimension = harmonic_dimension(hodge)
    driver.say(f"  steps {steps}, inner products at most {max(map(abs, products)):.1e}, harmonic dimension {dimension}")
    mesh = u.function_space().mesh()
    broken = VectorFunctionSpace(mesh, "DG", u.ufl_element().degree())
    VTKFile(stem.with_suffix(".pvd")).write(*(Function(broken, name=f.name()).interpolate(f) for f in parts))
    if mesh.topological_dimension == 2:
        pictures.draw(stem.with_suffix(".png"), mesh, {f"{f.name()} part": sqrt(inner(f, f)) for f in parts})
    return [*steps, *(f"{value:.1e}" for value in products), dimension]


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--mesh", type=Path, help="a Gmsh file, in 2D or 3D")
    parser.add_argument("--space", choices=["N1curl", "RT"], help="the default is both")
    parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--field", help="UFL components in x, y and z, between commas; the default is random")
    args = driver.arguments(parser)

    rows = []
    for family in [args.space] if args.space else ["N1curl", "RT"]:
        mesh = driver.read_mesh(args.mesh or driver.MESHES / ("voids.msh" if family == "RT" else "tunnels.msh"))
        for degree in args.degree:
            V = FunctionSpace(mesh, family, degree)
            driver.say(f"Hodge decomposition in {family}, degree {degree}, {V.dim()} unknowns")
            u = random_field(V, 0)
            if args.field:
                names = vars(ufl) | dict(zip("xyz", SpatialCoordinate(mesh), strict=False))
                u.interpolate(as_vector(eval(f"[{args.field}]", names)))
            # The paper's absolute tolerances suit only its own meshes and fields.
            hodge = Hodge(V, **driver.solver_options(**({} if args.mesh or args.field else PAPER)))
            rows.append([family, degree, *report(hodge, u, args.output / f"hodge-{family}-{degree}")])
    header = ["Space", "p", "σ, stage 1", "σ, stage 2", "u⊥", "(h, dσ)", "(h, u⊥)", "(dσ, u⊥)", "Harmonic dimension"]
    driver.write_table(args.output / "hodge.md", header, rows)


if __name__ == "__main__":
    main()
