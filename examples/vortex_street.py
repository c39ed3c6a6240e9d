"""Unsteady flow past a cylinder, whose Reynolds number rises to 100 and falls: benchmark 2D-3 of Schäfer and Turek.

Each time step is implicit, and solved by an inexact Newton method. One factorisation serves many of them.
"""

from collections.abc import Iterator
from pathlib import Path

import driver
import numpy as np
import pictures
from cylinder import CYLINDER, HEIGHT, INFLOW, RADIUS, VISCOSITY, WALLS, curved_mesh
from firedrake import *
from matplotlib.figure import Figure

PEAK_SPEED, DURATION = 1.5, 8.0
# The peaks and their times, from V. John, Int. J. Numer. Meth. Fluids 44 (2004), 777–788.
PUBLISHED = {"drag": (2.950921575, 3.93625), "lift": (0.47795, 5.693125)}
FRAME = 0.05  # the time between two files for ParaView


class Flow:
    """Taylor–Hood elements of degree 3, stepped by the implicit midpoint rule."""

    def __init__(self, dt: float, refinements: int) -> None:
        mesh, self.dt, self.time = curved_mesh(refinements), dt, Constant(0)
        W = VectorFunctionSpace(mesh, "CG", 3) * FunctionSpace(mesh, "CG", 2)
        self.w, self._last = Function(W), Function(W)
        (u, p), (v, q), last, y = split(self.w), TestFunctions(W), split(self._last)[0], SpatialCoordinate(mesh)[1]
        middle = (u + last) / 2
        acceleration = (u - last) / Constant(dt) + dot(grad(middle), middle)
        stress = VISCOSITY * grad(middle) - p * Identity(2)
        F = (inner(acceleration, v) + inner(stress, grad(v)) - q * div(u)) * dx(degree=8)
        speed = PEAK_SPEED * sin(pi * self.time / DURATION)
        inflow = as_vector([4 * speed * y * (HEIGHT - y) / HEIGHT**2, 0])
        bcs = [DirichletBC(W.sub(0), inflow, INFLOW), DirichletBC(W.sub(0), 0, (WALLS, CYLINDER))]
        problem = NonlinearVariationalProblem(F, self.w, bcs)
        self.solver = NonlinearVariationalSolver(problem, **driver.solver_options("newton"))

        # A force is the residual, tested with a unit vector on the cylinder.
        self._F, self._units = F, [Function(W), Function(W)]
        for unit, direction in zip(self._units, np.eye(2), strict=True):
            DirichletBC(W.sub(0), Constant(direction), CYLINDER).apply(unit)

    def advance(self) -> list[float]:
        """Take a step, and return the time in the middle of it, with the coefficients of drag and lift then."""
        self._last.assign(self.w)
        self.time.assign(float(self.time) + self.dt)
        self.solver.solve()
        residual, scale = assemble(self._F), (2 / 3 * PEAK_SPEED) ** 2 * RADIUS
        return [float(self.time) - self.dt / 2, *(-assemble(action(residual, unit)) / scale for unit in self._units)]


def simulate(flow: Flow, steps: int, output: Path) -> Iterator[tuple[list[float], int]]:
    """Yield each step's forces and Newton iterations, and write the fields on the way."""
    movie, (u, p) = VTKFile(output / "vortex-street.pvd"), flow.w.subfunctions
    u.rename("velocity")
    p.rename("pressure")
    for step in ProgressBar("Time step").iter(range(1, steps + 1)):
        yield flow.advance(), flow.solver.snes.getIterationNumber()
        if step % max(round(FRAME / flow.dt), 1) == 0 or step == steps:
            movie.write(u, p, time=float(flow.time))
        if step == min(round(PUBLISHED["lift"][1] / flow.dt), steps):
            panels = {f"speed at t = {float(flow.time):.2f}": sqrt(inner(u, u)), "pressure": p}
            pictures.draw(output / "vortex-street.png", u.function_space().mesh(), panels)


def plot(path: Path, times: np.ndarray, forces: dict[str, np.ndarray]) -> None:
    figure = Figure((8, 5.5), dpi=120, layout="constrained")
    for axes, (name, values) in zip(figure.subplots(2, sharex=True), forces.items(), strict=True):
        axes.plot(times, values, label="computed")
        axes.plot(*PUBLISHED[name][::-1], "o", fillstyle="none", label="published peak")
        axes.set(ylabel=f"{name} coefficient", xlim=(0, DURATION))
        axes.legend(loc="upper left")
    axes.set(xlabel="time")
    if COMM_WORLD.rank == 0:
        figure.savefig(path)
    driver.say(f"Wrote {path}")


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--dt", type=float, default=0.01)
    parser.add_argument("--end", type=float, default=DURATION, help="the final time")
    parser.add_argument("--refine", type=int, default=0)
    args = driver.arguments(parser)
    if not 0 < args.dt <= args.end:
        parser.error("--dt must be positive, and at most --end")
    flow, steps = Flow(args.dt, args.refine), round(args.end / args.dt)
    history, newton_steps = zip(*simulate(flow, steps, args.output), strict=True)

    times, *columns = np.transpose(history)
    forces = dict(zip(PUBLISHED, columns, strict=True))
    plot(args.output / "drag-and-lift.png", times, forces)
    for name, values in forces.items():
        found, (peak, when) = f"{values.max():.4f} at t = {times[values.argmax()]:.3f}", PUBLISHED[name]
        driver.say(f"peak {name}: {found}, published {peak:.4f} at t = {when:.3f}")
    counts = f"{flow.w.function_space().dim()} unknowns, {steps} time steps, {sum(newton_steps)} Newton steps"
    if (ksp := flow.solver.snes.ksp).getType() == "python":
        counts += f", {ksp.getPythonContext().factorisations} factorisation(s)"
    driver.say(counts)


if __name__ == "__main__":
    main()
