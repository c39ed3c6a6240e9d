"""Compare the direct path with its peers: assembly plus solve on one core, each method in its own process."""

import argparse
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from launch import launch, table

AMD, PORD = 0, 4


class Case(NamedTuple):
    problem: tuple[int, int, int]  # dimension, degree, cells a side
    orderings: tuple[int, ...]  # of MUMPS; each peer keeps its fastest
    targets: tuple[float, float, float]  # times LU, times the best peer, share of LU's memory


CASES = {
    "P4-64": Case((2, 4, 64), (AMD, PORD), (4, 1.1, 0.5)),
    "P4-128": Case((2, 4, 128), (AMD, PORD), (5, 1.4, 0.4)),
    "P8-32": Case((2, 8, 32), (AMD, PORD), (6, 2.5, 0.4)),
    "3D-P3-8": Case((3, 3, 8), (PORD,), (10, 2, 0.33)),
}


def ngsolve_python() -> str:
    """Return a Python that has NGSolve, which brings its own BLAS and so gets its own environment."""
    folder = Path(sys.prefix).parent / "ngsolve"
    python = str(folder / "bin" / "python")
    if not (folder / "done").exists():
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "ngsolve", "numpy"], check=True)
        (folder / "done").touch()
    return python


def differences(file: Path, reference: Path) -> list[float]:
    """Return the relative differences in u and in p."""
    ours, theirs = np.load(file), np.load(reference)
    return [np.linalg.norm(ours[name] - theirs[name]) / np.linalg.norm(theirs[name]) for name in ("u", "p")]


def compare(name: str, repeats: int, with_ngsolve: bool, scratch: Path) -> None:
    """Print the table for one case, and exit if the methods disagree."""
    case = CASES[name]
    results: dict[str, dict[str, Any]] = {}
    for method in "ipm", "lu", "fieldsplit", "loop":
        common = method, *case.problem, "--repeats", repeats, "--save", scratch / f"{method}.npz"
        choices = [[]] if method == "ipm" else [["--ordering", ordering] for ordering in case.orderings]
        results[method] = min((launch(*common, *choice) for choice in choices), key=lambda figures: figures["time"])
        results[method]["difference"] = max(differences(scratch / f"{method}.npz", scratch / "ipm.npz"))
    ours = results["ipm"]
    if with_ngsolve:
        results["ngsolve"] = peer = launch("ngsolve", *case.problem, "--repeats", repeats, python=ngsolve_python())
        peer["difference"] = abs(peer["norm"] / ours["norm"] - 1)
    variables = "PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"
    caches = {variable: str(scratch / name / variable) for variable in variables}
    cold = launch("ipm", *case.problem, "--cold", env=os.environ | caches)

    rows = [
        [method, f"{r['time']:.2f}", f"{r['time'] / ours['time']:.2f}", f"{r['memory']:.2f}"]
        + [f"{r['again']:.2f}" if "again" in r else "", r["steps"], f"{r['difference']:.0e}"]
        for method, r in results.items()
    ]
    table(
        [f"{name}, {ours['unknowns']} unknowns", "Seconds", "Over ipm", "GB", "Second solve", "Steps", "Difference"],
        rows,
    )
    print(f"First run of ipm, with no compiled kernels: {cold['time']:.1f} s")
    print(f"The backward error test's share of the time: {ours['test'] / ours['time']:.1%} (target at most 5%)")
    lu, best = results["lu"], min(results[method]["time"] for method in ("fieldsplit", "loop"))
    ratios = lu["time"] / ours["time"], best / ours["time"], ours["memory"] / lu["memory"]
    labels = "Speed over LU", "Speed over the best peer", "Share of LU's memory"
    for label, ratio, target, sign in zip(labels, ratios, case.targets, (1, 1, -1), strict=True):
        print(f"{label}: {ratio:.2f} (target {target}, {'met' if sign * (ratio - target) >= 0 else 'MISSED'})")
    if any(figures["difference"] > 1e-8 for figures in results.values()):
        sys.exit("The methods differ by more than 1e-8.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}; the default is all")
    parser.add_argument("--repeats", type=int, default=2, help="the fastest counts")
    parser.add_argument("--ngsolve", action="store_true", help="install NGSolve and measure it too")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.cases or CASES:
            compare(name, args.repeats, args.ngsolve, Path(scratch))


if __name__ == "__main__":
    main()
