"""The plain iteration near a singular vertex, stalls and all: sections 5.3 and 6 of the paper.

Four triangles meet at (1/2 + δ, 1/2). That is too small a mesh to divide, so the ranks share out the values of δ.
"""

import itertools
import warnings
from pathlib import Path

import driver
import numpy as np
from firedrake import *
from matplotlib.figure import Figure

from firedrake_glue import BasisFreeProblem, BasisFreeSolver
from petsc_ipm import IPMWarning

RHO, TOL2, MAX_IT = 1e3, 1e-12, 1000
PAPER = {"pc_ipm_rho": RHO, "pc_ipm_tol2": TOL2, "pc_ipm_max_it": MAX_IT, "pc_ipm_acceleration": "none"}
DELTAS = [10.0**-i for i in range(10, 0, -1)] + [0.2]
MARKERS = {"smooth f": "o", "random f": "s", "random f and g": "*"}
STYLES = {"Stokes": "r-", "Oseen": "b--"}
SPLITS = ("smooth f", 1e-6), ("smooth f", 1e-7), ("random f", 1e-9), ("random f", 1e-10)


class Flow:
    """The paper's flow problems on one mesh, with Scott–Vogelius elements of degree 4."""

    def __init__(self, delta: float) -> None:
        mesh = UnitSquareMesh(1, 1, diagonal="crossed", comm=COMM_SELF)
        points = mesh.coordinates.dat.data
        points[np.all(points == 0.5, axis=1), 0] += delta
        self.V = V = VectorFunctionSpace(mesh, "CG", 4)
        self.bc = DirichletBC(V, 0, "on_boundary")
        u, v, (x, y) = TrialFunction(V), TestFunction(V), SpatialCoordinate(mesh)
        stokes = inner(sym(grad(u)), sym(grad(v))) * dx
        wind = curl(sin(pi * x) * cos(pi * y))
        self.forms = {"Stokes": stokes, "Oseen": stokes + inner(dot(grad(u), wind), v) * dx}
        random = RandomGenerator(PCG64(seed=0, comm=COMM_SELF))
        f, phi = random.uniform(V, -0.5, 0.5), random.uniform(V, -0.5, 0.5)
        self.bc.zero(phi)
        self.data = {
            "smooth f": (inner(as_vector([sin(pi * x), sin(pi * y)]), v) * dx, None),
            "random f": (inner(f, v) * dx, None),
            "random f and g": (inner(f, v) * dx, -div(phi)),
        }
        self._free = np.delete(np.arange(V.dim()).reshape(-1, 2), self.bc.nodes, axis=0).ravel()

    def run(self, equation: str, data: str) -> tuple[int, float]:
        """Return the number of steps and the last ‖div u − g‖."""
        F, g = self.data[data]
        problem = BasisFreeProblem(self.forms[equation], F, lambda v: -div(v), Function(self.V), self.bc, g=g)
        solver = BasisFreeSolver(problem, **driver.solver_options(**PAPER))
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            try:
                solver.solve()
            except ConvergenceError:
                if solver.plugin.reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                    raise
        return solver.steps[1], solver.histories[1][-1]

    def modes(self, a: Form) -> tuple[np.ndarray, np.ndarray]:
        """Return the σ and the a-orthonormal z of (div z, div v) = σ² a(z, v), for ascending σ > 0.

        They come from a singular value decomposition: eigenvalues σ² would level off at σ = 1e-8.
        """
        Q = FunctionSpace(self.V.mesh(), "DG", 3)
        q = TestFunction(Q)
        A, B, M = (
            assemble(form).M.values for form in (a, div(TrialFunction(self.V)) * q * dx, TrialFunction(Q) * q * dx)
        )
        basis = np.linalg.inv(np.linalg.cholesky(A[self._free][:, self._free])).T
        _, sigma, right = np.linalg.svd(np.linalg.solve(np.linalg.cholesky(M), B[:, self._free] @ basis))
        rank = Q.dim() - 1  # all but the constants
        return sigma[:rank][::-1], basis @ right[:rank][::-1].T

    def inf_sup(self) -> float:
        """Return the inf-sup constant in the norm of H¹."""
        u, v = TrialFunction(self.V), TestFunction(self.V)
        return self.modes((inner(u, v) + inner(grad(u), grad(v))) * dx)[0][0]

    def errors_by_mode(self, data: str, steps: np.ndarray) -> dict[str, np.ndarray]:
        """Return section 6's exact errors of Stokes flow with g = 0, for each of these steps and each mode."""
        sigma, z = self.modes(self.forms["Stokes"])
        load = assemble(self.data[data][0]).dat.data_ro.ravel()[self._free]
        velocity = np.abs(load @ z) * (1 + RHO * sigma**2) ** -steps[:, None]
        return {"velocity": velocity, "pressure": velocity / sigma, "divergence": velocity * sigma}


def plot_results(output: Path, inf_sup: dict, results: dict) -> None:
    """Plot the inf-sup constant, the step counts and the final divergence against δ."""
    deltas = sorted(inf_sup)
    figure = Figure((15, 4.5), layout="constrained")
    constant, steps, divergence = figure.subplots(1, 3, subplot_kw={"xlabel": "δ", "xscale": "log", "yscale": "log"})
    constant.plot(deltas, [inf_sup[delta] for delta in deltas], "ko-")
    constant.set_title("inf-sup constant")
    for i, (axes, title, limit) in enumerate([(steps, "steps", MAX_IT), (divergence, "final ‖div u − g‖", TOL2)]):
        for equation, data in itertools.product(STYLES, MARKERS):
            values = [results[delta, equation, data][i] for delta in deltas]
            axes.plot(deltas, values, STYLES[equation] + MARKERS[data], label=f"{equation}, {data}")
        axes.axhline(limit, color="k", linestyle=":")
        axes.set_title(title)
    divergence.legend()
    figure.savefig(output / "singular-vertex.png")


def plot_modes(output: Path) -> None:
    """Plot the error in the first eigenmode, and in all the others, against the step."""
    figure, steps = Figure((11, 8), layout="constrained"), np.arange(1.0, 9)
    for axes, (data, delta) in zip(figure.subplots(2, 2).flat, SPLITS, strict=True):
        for marker, (name, errors) in zip("os*", Flow(delta).errors_by_mode(data, steps).items(), strict=True):
            axes.semilogy(steps, errors[:, 0], "r-" + marker, label=f"{name}, first mode")
            axes.semilogy(steps, np.linalg.norm(errors[:, 1:], axis=1), "b--" + marker, label=f"{name}, other modes")
        axes.axhline(TOL2, color="k", linestyle=":")
        axes.set(title=f"{data}, δ = {delta:g}", xlabel="step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(output / "singular-vertex-modes.png")


def main() -> None:
    parser = driver.parser(__doc__)
    parser.add_argument("--delta", type=float, nargs="+", default=DELTAS)
    args = driver.arguments(parser)
    comm, cases = COMM_WORLD, list(itertools.product(STYLES, MARKERS))

    inf_sup, results = {}, {}
    for delta in args.delta[comm.rank :: comm.size]:
        flow = Flow(delta)
        inf_sup[delta] = flow.inf_sup()
        results |= {(delta, *case): flow.run(*case) for case in cases}
        print(f"Singular vertex, delta = {delta:g}: steps {[results[delta, *case][0] for case in cases]}", flush=True)
    for shared in inf_sup, results:
        for part in comm.allgather(shared):
            shared |= part

    rows = [
        [f"{delta:g}", f"{inf_sup[delta]:.3e}", *("{} ({:.0e})".format(*results[delta, *case]) for case in cases)]
        for delta in sorted(inf_sup)
    ]
    driver.write_table(args.output / "singular-vertex.md", ["δ", "β", *map(", ".join, cases)], rows)
    if comm.rank == 0:
        plot_results(args.output, inf_sup, results)
        plot_modes(args.output)
    driver.say(f"Wrote singular-vertex.png and singular-vertex-modes.png in {args.output}")


if __name__ == "__main__":
    main()
