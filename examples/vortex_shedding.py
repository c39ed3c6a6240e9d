"""Time-dependent flow past a cylinder at Reynolds number 100.

Convection is explicit, so the operator is constant: the solver notices, and factors once for the whole run.
"""

import driver
import pictures
from firedrake import *

INFLOW, WALLS, CYLINDER = 1, 3, 4


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--end", type=float, default=3.0, help="the final time")
    parser.add_argument("--dt", type=float, default=1e-3)
    args = driver.arguments(parser)

    mesh = driver.read_mesh(driver.MESHES / "channel.msh")
    V = VectorFunctionSpace(mesh, "CG", 2, variant="alfeld")
    W = V * FunctionSpace(mesh, "DG", 1, variant="alfeld")
    (u, p), (v, q), y = TrialFunctions(W), TestFunctions(W), SpatialCoordinate(mesh)[1]
    w, last, earlier = Function(W), Function(V, name="velocity"), Function(V)
    t, dt, viscosity = Constant(0.0), Constant(args.dt), Constant(1e-3)

    # Second-order backward differences, with the convection extrapolated.
    ahead = 2 * last - earlier
    a = (1.5 / dt * inner(u, v) + viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = inner((2 * last - 0.5 * earlier) / dt - dot(grad(ahead), ahead), v) * dx
    inflow = as_vector([min_value(t / 0.1, 1) * 6 * y * (0.41 - y) / 0.41**2, 0])
    bcs = [DirichletBC(W.sub(0), inflow, INFLOW), DirichletBC(W.sub(0), 0, (WALLS, CYLINDER))]
    solver = LinearVariationalSolver(LinearVariationalProblem(a, L, w, bcs), **driver.solver_options())

    movie, steps = VTKFile(args.output / "vortex-shedding.pvd"), round(args.end / args.dt)
    for step in ProgressBar("Time step").iter(range(1, steps + 1)):
        t.assign(step * args.dt)
        solver.solve()
        earlier.assign(last)
        last.assign(w.sub(0))
        if step % 100 == 0 or step == steps:
            movie.write(last, time=float(t))

    if solver.snes.ksp.pc.getType() == "python":
        driver.say(f"{steps} time steps, {solver.snes.ksp.pc.getPythonContext().factorisations} factorisation(s)")
    driver.say(f"||div u|| = {norm(div(last)):.1e}")
    panels = {"speed": sqrt(inner(last, last)), "vorticity": 40 * tanh(curl(last) / 40)}
    pictures.draw(args.output / "vortex-shedding.png", mesh, panels)


if __name__ == "__main__":
    main()
