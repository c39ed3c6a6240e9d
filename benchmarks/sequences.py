"""Compare whole simulations with MUMPS LU, and with LU that is kept as a preconditioner for eight Newton steps."""

import argparse
import sys
from math import isclose

from launch import launch, table

# For each job, pair and cells a side: the presets, each with the speed over the faster peer that it aims for.
TARGETS = {
    ("implicit", "sv", 32): {"direct": 1.3, "newton": 2.2},
    ("newton", "sv", 32): {"newton": 2.0},
    ("implicit", "th", 64): {"newton": 1.0},
    ("imex", "sv", 32): {"direct": 1.0},
}
SAME_ANSWER, ROUNDING = 1e-7, 1e-11
MEMORY_STEPS, MEMORY_GROWTH = 1000, 1.02


def compare(job: str, pair: str, cells: int, presets: dict[str, float], ranks: int, repeats: int) -> list[list[object]]:
    """Return a row for each preset. The methods take turns, and the best time of each counts."""
    methods = ["lu", *["lagged"] * (job != "imex"), *presets]  # With one operator there is nothing to lag.
    turns = [
        {m: launch(job, pair, cells, m, ranks=ranks, script="simulation.py") for m in methods} for _ in range(repeats)
    ]
    best = {method: min((turn[method] for turn in turns), key=lambda run: run["time"]) for method in methods}
    for method, run in best.items():
        if not all(
            isclose(*both, rel_tol=SAME_ANSWER) for both in zip(run["answer"], best["lu"]["answer"], strict=True)
        ):
            sys.exit(f"{method} and LU disagree on {job}-{pair}: {run['answer']} against {best['lu']['answer']}.")
        if pair == "sv" and method in presets and run["divergence"] > ROUNDING * run["answer"][1]:
            sys.exit(f"{method} leaves ||div u|| = {run['divergence']:.1e} on {job}-{pair}.")
    peers = [best.get(peer, best["lu"])["time"] for peer in ("lu", "lagged")]
    return [
        [f"{job}-{pair} {cells}", run["unknowns"], preset, run["solves"], run["steps"], run["factorisations"]]
        + [f"{figure:.2f}" for figure in (run["time"], *peers, min(peers) / run["time"], target)]
        for preset, target in presets.items()
        for run in [best[preset]]
    ]


def memory(ranks: int) -> None:
    rows = []
    for job, pair, preset in ("implicit", "sv", "direct"), ("implicit", "th", "newton"), ("imex", "sv", "direct"):
        run = launch(job, pair, 16, preset, "--steps", MEMORY_STEPS, ranks=ranks, script="simulation.py")
        early, late = run["memory"]
        figures = (f"{figure:.3f}" for figure in (early, late, late / early, MEMORY_GROWTH))
        rows.append([f"{job}-{pair} 16", preset, run["factorisations"], *figures])
    table(["Job", "Preset", "Factorisations", "Peak GB, 100 steps", "1000 steps", "Ratio", "Target"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="four times the unknowns")
    parser.add_argument("--memory", action="store_true", help="follow the memory over 1000 time steps instead")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    if args.memory:
        return memory(args.ranks)
    rows = []
    for (job, pair, cells), presets in TARGETS.items():
        rows += compare(job, pair, cells * (1 + args.large), presets, args.ranks, args.repeats)
    counts, times = ["Solves", "Steps", "Factorisations"], ["Seconds", "LU", "Lagged LU"]
    table(["Job", "Unknowns", "Preset", *counts, *times, "Speed over the faster", "Target"], rows)


if __name__ == "__main__":
    main()
