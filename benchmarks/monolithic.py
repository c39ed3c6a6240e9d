"""Compare the monolithic cycle with MUMPS LU on nonlinear and rough problems in 3D, and follow it to large sizes."""

import sys
from itertools import product
from math import isclose
from typing import Any

from launch import launch, run_studies, table

# For each job, cells a side and peer: the methods, with the speed over the peer that they aim for.
TARGETS = {
    ("cavity", 12, "lagged"): (["default", "matrix"], 2),
    ("cavity", 18, "lagged"): (["newton"], 4),  # and in a third of its memory
    ("sinker", 12, "lu"): (["matrix"], 4),
    ("rubber", 12, "lagged"): (["default"], 2.5),
}
SAME_ANSWER, LONG = 1e-7, 20  # a run of so many seconds is not repeated
SIZES, LARGEST = (16, 34), 49  # cells a side, for 0.1, 1 and 3 million unknowns


def run(*arguments: object, ranks: int = 1) -> dict[str, Any]:
    return launch(*arguments, ranks=ranks, script="flow.py")


def best(*arguments: object) -> dict[str, Any]:
    first = run(*arguments)
    return first if first["time"] > LONG else min(first, run(*arguments), key=lambda figures: figures["time"])


def peers() -> None:
    """Tabulate the time and the memory of each method."""
    rows = []
    for (job, cells, peer), (methods, target) in TARGETS.items():
        theirs = best(job, cells, peer)
        for method in methods:
            if not isclose((ours := best(job, cells, method))["answer"], theirs["answer"], rel_tol=SAME_ANSWER):
                sys.exit(f"{method} and {peer} disagree on {job}: {ours['answer']} against {theirs['answer']}.")
            times = (f"{each['time']:.1f} ({each['memory']:.2f})" for each in (ours, theirs))
            speed = f"{theirs['time'] / ours['time']:.1f} (target {target})"
            rows.append([job, ours["unknowns"], method, len(ours["steps"]), sum(ours["steps"]), *times, speed])
    table(["Job", "Unknowns", "Method", "Solves", "Steps", "Seconds (GB)", "The peer's", "Speed over it"], rows)


def steps() -> None:
    """Tabulate the steps of each solve in the cavity, which are to be 35 at most at Re 400, and 60 at Re 1000."""
    rows = []
    for cells, reuse in product(SIZES, ("never", "auto")):
        found = run("cavity", cells, "default", "--reynolds", 100, 400, 1000, "-pc_ipm_reuse", reuse, ranks=2)
        rows.append([found["unknowns"], reuse, found["steps"], f"{found['time']:.0f}"])
    table(["Unknowns", "-pc_ipm_reuse", "Steps of each solve", "Seconds"], rows)


def size() -> None:
    """Tabulate the largest cavity, which is to fit in 18 GB on two ranks."""
    found = run("cavity", LARGEST, "newton", ranks=2)
    row = [
        found["unknowns"],
        len(found["steps"]),
        sum(found["steps"]),
        f"{found['time']:.0f}",
        f"{found['memory']:.1f}",
    ]
    table(["Unknowns", "Solves", "Steps", "Seconds", "GB"], [row])


def ranks() -> None:
    """Tabulate the steps of all solves on up to eight ranks, over which they are to grow by half at most."""
    jobs = "cavity", "sinker", "rubber"
    rows = [[n, *(sum(run(job, 12, "matrix", ranks=n)["steps"]) for job in jobs)] for n in (1, 8)]
    table(["Ranks", *jobs], rows)


if __name__ == "__main__":
    run_studies(__doc__, peers, steps, size, ranks)
