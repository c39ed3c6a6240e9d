"""How the solver scales with the mesh, the penalty and the number of ranks."""

import re
from concurrent.futures import ThreadPoolExecutor

from launch import OUTPUT, launch, run_studies, table
from matplotlib.figure import Figure

# For each line of the plot: the method, kind, dimension, degree, and cells a side with the levels below them.
SQUARES = [(32, 2), (64, 3), (128, 4), (256, 5)]
LINES = {
    "Stokes P4, direct": ("ipm_direct", "stokes", 2, 4, [(cells, 0) for cells, _ in SQUARES]),
    "Stokes P4, multigrid": ("ipm_multigrid", "stokes", 2, 4, SQUARES),
    "Stokes P4, matfree": ("ipm_matfree", "stokes", 2, 4, SQUARES),
    "Stokes P4, Schur fieldsplit with multigrid": ("schur_multigrid", "stokes", 2, 4, SQUARES[:3]),
    "Darcy RT1 in 3D, direct": ("ipm_direct", "div", 3, 1, [(12, 0), (20, 0), (32, 0)]),
    "Darcy RT1 in 3D, multigrid": ("ipm_multigrid", "div", 3, 1, [(12, 2), (20, 2), (32, 3), (48, 4)]),
}
# The kind, dimension, degree, cells a side of the coarsest mesh, and most refinements.
PAIRS = {
    "Scott–Vogelius P4, 2D": ("stokes", 2, 4, 4, 4),
    "Alfeld P2, 2D": ("stokes", 2, 2, 4, 4),
    "Alfeld P3, 3D": ("stokes", 3, 3, 1, 2),
    "RT2, 2D": ("div", 2, 2, 4, 4),
    "RT1, 3D": ("div", 3, 1, 2, 4),
    "Nédélec 2, 2D": ("curl", 2, 2, 4, 4),
    "Nédélec 1, 3D": ("curl", 3, 1, 2, 4),
}
# Stokes flow with each kind of inner solver: the method, kind, degree and further options.
INNER_SOLVERS = {
    "Scott–Vogelius P4, a factorisation": ("ipm_direct", "stokes", 4, ""),
    "The same in single precision": ("ipm_direct", "stokes", 4, "-ipm_pc_precision single"),
    "Scott–Vogelius P4, one multigrid cycle": ("ipm_multigrid", "stokes", 4, "-ipm_ksp_type preonly"),
    "Taylor–Hood, λ = 0, a factorisation": ("ipm_direct", "taylor-hood", 2, "-pc_ipm_lambda 0"),
    "The same with one multigrid cycle": (
        "ipm_direct",
        "taylor-hood",
        2,
        "-pc_ipm_lambda 0 -ipm_ksp_type preonly -ipm_pc_type mg",
    ),
}


def size() -> None:
    """Tabulate and plot time and memory against the number of unknowns."""
    figure, rows = Figure((11, 4.8), layout="constrained"), []
    panels = figure.subplots(1, 2, subplot_kw={"xlabel": "unknowns", "xscale": "log", "yscale": "log"})
    for name, (method, kind, dimension, degree, meshes) in LINES.items():
        runs = [launch(method, dimension, degree, n, "--levels", levels, "--kind", kind) for n, levels in meshes]
        for r in runs:
            r["microseconds"], r["kilobytes"] = (1e6 * r[key] / r["unknowns"] for key in ("time", "memory"))
            figures = (f"{r[key]:.3g}" for key in ("time", "memory", "microseconds", "kilobytes"))
            rows.append([name, r["unknowns"], *figures, r.get("inner", r["steps"]), f"{r['norm']:.9e}"])
        for axes, key in zip(panels, ("microseconds", "kilobytes"), strict=True):
            axes.plot([r["unknowns"] for r in runs], [r[key] for r in runs], "o-" + "-" * (dimension == 3), label=name)
            axes.set_title(f"{key} for each unknown")
    table(["", "Unknowns", "Seconds", "GB", "µs each", "kB each", "Iterations", "‖u‖"], rows)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "scaling.png", dpi=90)


def steps() -> None:
    """Tabulate the steps to the default tolerance against the mesh, for exact and inexact inner solvers."""
    rows, levels = [], range(2, 6)
    for name, (method, kind, degree, options) in INNER_SOLVERS.items():
        common = "--kind", kind, "--cold", *options.split()
        rows.append([name, *(launch(method, 2, degree, 4 << n, "--levels", n, *common)["steps"] for n in levels)])
    table(["", *(f"{4 << n}²" for n in levels)], rows)


def iterations() -> None:
    """Tabulate the multigrid preset's iterations against the refinements and against ρ."""
    rows = []
    for name, (kind, dimension, degree, coarsest, most) in PAIRS.items():
        choices = [(levels, []) for levels in range(1, most + 1)]
        choices += [(min(2, most - 1), ["-pc_ipm_rho", rho]) for rho in (1e2, 1e4, 1e6)]
        common = "--kind", kind, "--cold"
        with ThreadPoolExecutor(2) as pool:  # nothing here is timed
            jobs = [
                pool.submit(launch, "ipm_multigrid", dimension, degree, coarsest << n, "--levels", n, *common, *options)
                for n, options in choices
            ]
        runs = [job.result() for job in jobs]
        totals, per_solve = [str(r["inner"]) for r in runs[:most]], [r["inner"] / r["steps"] for r in runs[most:]]
        rows.append([name, ", ".join(totals), ", ".join(f"{count:.1f}" for count in per_solve)])
    table(["", "Inner iterations for 1, 2, … refinements", "For each inner solve at ρ = 1e2, 1e4, 1e6"], rows)


def ranks() -> None:
    """Tabulate the speed-up on two ranks, and the steps and communication on up to eight."""
    rows = []
    for method, cells, levels in ("ipm_direct", 64, 0), ("ipm_direct", 128, 0), ("ipm_multigrid", 128, 4):
        one, two = (launch(method, 2, 4, cells, "--levels", levels, "--repeats", 2, ranks=n)["time"] for n in (1, 2))
        # Two copies of the one-rank run, side by side, show what the machine's two cores can give.
        with ThreadPoolExecutor() as pool:
            copies = [pool.submit(launch, method, 2, 4, cells, "--levels", levels, "--repeats", 2) for _ in range(2)]
        ceiling = sum(one / copy.result()["time"] for copy in copies)
        rows.append([f"{method}, P4, {cells} × {cells}", *(f"{x:.2f}" for x in (one, two, one / two, ceiling))])
    table(["", "One rank, s", "Two ranks, s", "Speed-up", "Speed-up of two separate runs"], rows)

    rows = []
    for method, levels in ("ipm_direct", 0), ("ipm_multigrid", 2):
        for n in 1, 2, 4, 8:
            run = launch(method, 2, 4, 32, "--levels", levels, "--cold", "-log_view", ranks=n)
            # The last stage of the log is a second solve. Its columns 7 and 9 are messages and reductions.
            events = [re.findall(rf"^IPM{name} .*", run["log"], re.M)[-1].split() for name in ("Step", "Residual")]
            counts = [sum(float(event[column]) / int(event[1]) for event in events) for column in (7, 9)]
            rows.append([method, n, run["steps"], run["inner"], *(f"{count:.0f}" for count in counts)])
    table(["", "Ranks", "Steps", "Inner iterations", "Messages a step", "Reductions a step"], rows)


if __name__ == "__main__":
    run_studies(__doc__, size, steps, iterations, ranks)
