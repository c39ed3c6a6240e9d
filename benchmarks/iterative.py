"""Compare the default options with an expert's on large problems, and follow multigrid to large sizes."""

import sys
from concurrent.futures import ThreadPoolExecutor
from math import isclose
from typing import Any

from launch import launch, run_studies, table

# For each pair, dimension and cells a side: the peers, and the speed over the faster that the defaults aim for.
TARGETS = {
    ("th", 3, 18): (["schur_pmg"], 1.0),
    ("th", 2, 128): (["schur_pmg", "ldlt"], 0.9),
    ("rt1", 3, 32): (["hybrid_amg"], 0.7),
    ("sv", 3, 16): (["direct"], 1.0),  # and in half its memory
}
SAME_ANSWER, REPEATS, LONG = 1e-7, 3, 60  # a run of so many seconds is not repeated
SIZES = 34, 74  # cells a side, for one and ten million unknowns


def run(*arguments: object, ranks: int = 1) -> dict[str, Any]:
    return launch(*arguments, ranks=ranks, script="job.py")


def peers() -> None:
    """Tabulate each method's best time. They take turns."""
    rows = []
    for job, (others, target) in TARGETS.items():
        turns: list[dict[str, Any]] = []
        while len(turns) < REPEATS and not (turns and turns[0]["default"]["time"] + turns[0][others[0]]["time"] > LONG):
            turns.append({method: run(*job, method) for method in ["default", *others]})
        best = {method: min((turn[method] for turn in turns), key=lambda r: r["time"]) for method in turns[0]}
        ours, fastest = best["default"], min(best[method]["time"] for method in others)
        for method, r in best.items():
            if not all(isclose(*both, rel_tol=SAME_ANSWER) for both in zip(r["answer"], ours["answer"], strict=True)):
                sys.exit(f"{method} and the defaults disagree on {job}: {r['answer']} against {ours['answer']}.")
            speed = f"{fastest / r['time']:.2f} (target {target})" if r is ours else ""
            figures = f"{r['time']:.2f}", f"{r['memory']:.2f}", r["iterations"], f"{r['residual']:.0e}"
            rows.append(["{}-{}d {}".format(*job), r["unknowns"], method, *figures, speed])
    table(["Job", "Unknowns", "Method", "Seconds", "GB", "Iterations", "Residual", "Speed over the faster peer"], rows)


def size() -> None:
    """Tabulate Taylor–Hood in 3D on two ranks. The larger size is to fit in 20 GB."""
    runs = [run("th", 3, cells, "default", ranks=2) for cells in SIZES]
    each = [1e6 * r["time"] / r["unknowns"] for r in runs]
    rows = [
        [r["unknowns"], r["iterations"], *(f"{x:.1f}" for x in (r["time"], microseconds, r["memory"]))]
        for r, microseconds in zip(runs, each, strict=True)
    ]
    table(["Unknowns", "Iterations", "Seconds", "µs each", "GB"], rows)
    print(f"Growth of the iterations: {runs[1]['iterations'] / runs[0]['iterations']:.2f} (target at most 1.25)")
    print(f"Growth of the time for each unknown: {each[1] / each[0]:.2f} (target at most 1.5)")


def ranks() -> None:
    """Tabulate the speed-up on two ranks, and the iterations on up to eight."""
    job = "th", 3, SIZES[0], "default"
    runs = {n: run(*job, ranks=n) for n in (1, 2, 4, 8)}
    # Two copies of the one-rank run, side by side, show what the machine's two cores can give.
    with ThreadPoolExecutor() as pool:
        ceiling = sum(runs[1]["time"] / copy["time"] for copy in pool.map(lambda _: run(*job), range(2)))
    table(["Ranks", "Iterations", "Seconds"], [[n, r["iterations"], f"{r['time']:.1f}"] for n, r in runs.items()])
    print(
        f"Speed-up on two ranks: {runs[1]['time'] / runs[2]['time']:.2f} (target 1.6); of separate runs: {ceiling:.2f}"
    )


if __name__ == "__main__":
    run_studies(__doc__, peers, size, ranks)
