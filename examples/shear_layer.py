"""Two shear layers roll up into vortices in a periodic square, at Reynolds number 5000.

Convection is explicit, so the operator is constant: the solver notices, and factors only twice in the whole run,
the second time with a ρ that suits so many solves.
"""

import driver
import pictures
from firedrake import *


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--end", type=float, default=1.2, help="the final time")
    parser.add_argument("--dt", type=float, default=1e-3)
    args = driver.arguments(parser)

    mesh = PeriodicUnitSquareMesh(24, 24)
    V = VectorFunctionSpace(mesh, "CG", 4)
    W = V * FunctionSpace(mesh, "DG", 3)
    (u, p), (v, q), (x, y) = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)
    start = as_vector([tanh(30 * (0.25 - abs(y - 0.5))), 0.05 * sin(2 * pi * x)])
    w, last, earlier = Function(W), Function(V, name="velocity").interpolate(start), Function(V).interpolate(start)
    dt, viscosity = Constant(args.dt), Constant(2e-4)

    # Second-order backward differences, with the convection extrapolated.
    ahead = 2 * last - earlier
    a = (1.5 / dt * inner(u, v) + viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner((2 * last - 0.5 * earlier) / dt - dot(grad(ahead), ahead), v) * dx
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, w), **driver.solver_options())

    movie, steps = VTKFile(args.output / "shear-layer.pvd"), round(args.end / args.dt)
    for step in ProgressBar("Time step").iter(range(1, steps + 1)):
        solver.solve()
        earlier.assign(last)
        last.assign(w.sub(0))
        if step % 100 == 0 or step == steps:
            movie.write(last, time=step * args.dt)

    if solver.snes.ksp.pc.getType() == "python":
        driver.say(f"{steps} time steps, {solver.snes.ksp.pc.getPythonContext().factorisations} factorisation(s)")
    driver.say(f"||div u|| = {norm(div(last)):.1e}")
    pictures.draw(args.output / "shear-layer.png", mesh, {"speed": sqrt(inner(last, last)), "vorticity": curl(last)})


if __name__ == "__main__":
    main()
