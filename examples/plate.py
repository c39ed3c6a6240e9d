"""A vibrating C¹ plate from C⁰ elements: section 5.2 of the paper.

The deflection w and its gradient θ are separate continuous fields, and the constraint is ∇w − θ = 0.
"""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import driver
import pictures
from firedrake import *

from firedrake_glue import BasisFreeProblem, BasisFreeSolver

PAPER = {"pc_ipm_rho": 5e4, "pc_ipm_tol2": 1e-12, "pc_ipm_acceleration": "none", "pc_ipm_max_it": 1000}
TAUS = 0.9, 0.95, 0.975, 1.025, 1.05, 1.1


class Plate:
    """Solves a₁(∇w, ∇v) − ω²(w, v) = load(v). Edges that are neither clamped nor supported are free."""

    def __init__(
        self,
        mesh: MeshGeometry,
        clamped: Sequence[int] = (),
        supported: Sequence[int] = (),
        degree: int = 5,
        **keywords: object,
    ) -> None:
        self.X = FunctionSpace(mesh, "CG", degree)
        V = self.X * VectorFunctionSpace(mesh, "CG", degree - 1)
        bcs = [DirichletBC(V.sub(0), 0, edge) for edge in (*clamped, *supported)]
        bcs += [DirichletBC(V.sub(1), 0, edge) for edge in clamped]
        # θ has no part along a supported edge. Where that is no component of θ, the constraint sees to it.
        n = FacetNormal(mesh)
        for edge in supported:
            bcs += [DirichletBC(V.sub(1).sub(i), 0, edge) for i in (0, 1) if assemble(abs(n[i]) * ds(edge)) < 1e-12]

        self.omega_squared = Constant(0.0)
        (w, theta), (v, psi) = TrialFunctions(V), TestFunctions(V)
        bending = inner(sym(grad(theta)), sym(grad(psi))) + div(theta) * div(psi)
        self._load = Cofunction(V.dual())
        problem = BasisFreeProblem(
            (bending - self.omega_squared * w * v) * dx,
            self._load,
            lambda u: grad(u[0]) - as_vector([u[1], u[2]]),
            Function(V),
            bcs,
            inner_product=lambda p, q: (inner(p, q) + curl(p) * curl(q)) * dx,
        )
        self.solver = BasisFreeSolver(problem, **keywords)

    def deflection(self, load: Cofunction, omega_squared: float = 0.0) -> Function:
        """Return w. Solves at one frequency share a factorisation."""
        self.omega_squared.assign(omega_squared)
        self._load.sub(0).assign(load)
        return Function(self.X).assign(self.solver.solve()[0].sub(0))

    def point_load(self, point: Sequence[float]) -> Cofunction:
        """Return the functional v ↦ v(point)."""
        at_point = FunctionSpace(VertexOnlyMesh(self.X.mesh(), [point]), "DG", 0)
        return assemble(interpolate(TestFunction(self.X), assemble(TestFunction(at_point) * dx)))

    def lowest_eigenvalue(self, rtol: float = 1e-10) -> float:
        """Return λ²_min, by power iteration on the inverse."""
        mode, v, previous = Function(self.X).assign(1), TestFunction(self.X), 0.0
        for _ in range(500):
            w = self.deflection(assemble(mode * v * dx))
            estimate = assemble(w * mode * dx) / assemble(w * w * dx)
            if abs(estimate - previous) < rtol * estimate:
                return estimate
            mode.assign(w / norm(w))
            previous = estimate
        raise RuntimeError("The power iteration did not converge.")


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--mesh", type=Path, default=driver.MESHES / "plate.msh", help="a Gmsh file of triangles")
    parser.add_argument("--clamped", type=int, nargs="*", default=[], help="boundary labels")
    parser.add_argument("--supported", type=int, nargs="*", default=[1, 2], help="boundary labels")
    parser.add_argument("--degree", type=int, default=5)
    parser.add_argument("--load", type=float, nargs=2, default=[0.66, 0.33], help="the loaded point")
    parser.add_argument("--omega", type=float, default=227.0, help="the centre of the second sweep")
    args = driver.arguments(parser)

    mesh = driver.read_mesh(args.mesh)
    plain, default = (
        Plate(mesh, args.clamped, args.supported, args.degree, **driver.solver_options(**options))
        for options in (PAPER, {})
    )
    load, lowest = default.point_load(args.load), default.lowest_eigenvalue()
    driver.say(f"Plate of degree {args.degree}: lambda_min^2 = {lowest:.2f}")
    rows = []
    for name, centre in ("lowest", lowest), ("second", args.omega**2):
        panels = {}
        for tau in TAUS:
            w = default.deflection(load, tau * centre)
            try:
                plain.deflection(load, tau * centre)
                steps = str(plain.solver.steps[1])
            except ConvergenceError:
                steps = f"failed after {plain.solver.steps[1]}"
            at_load = assemble(action(load, w))
            rows.append([f"{centre:.1f}", tau, steps, default.solver.steps[1], f"{at_load:.3e}"])
            driver.say(f"  omega^2 = {tau} x {centre:.1f}: steps {steps} (default options: {rows[-1][3]})")
            panels[f"ω² = {tau} × {centre:.0f}"] = w
        # The sign changes across an eigenvalue: show the neighbours that are most opposed.
        shapes = {title: w / Constant(norm(w)) for title, w in panels.items()}
        pair = min(pairwise(shapes), key=lambda pair: assemble(shapes[pair[0]] * shapes[pair[1]] * dx))
        pictures.draw(args.output / f"plate-{name}.png", mesh, {title: panels[title] for title in pair}, signed=True)
    header = ["ω²/τ", "τ", "Steps, the paper's options", "Steps, default options", "w at the load"]
    driver.write_table(args.output / "plate.md", header, rows)


if __name__ == "__main__":
    main()
