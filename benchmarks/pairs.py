"""Compare the default options with MUMPS LU for other pairs of elements, and for small problems."""

import sys

from launch import launch, table

AMD, PORD = 0, 4
# The kind, dimension, degree and cells a side.
CASES = {
    "Scott–Vogelius P4, small": ("stokes", 2, 4, 8),
    "Alfeld P2, 2D": ("stokes", 2, 2, 64),
    "Darcy RT1, 2D": ("div", 2, 1, 256),
    "Darcy RT3, 2D": ("div", 2, 3, 64),
    "Darcy RT2, 3D": ("div", 3, 2, 10),
    "P2–P0, 2D": ("piecewise-constant", 2, 2, 128),
    "Taylor–Hood, 2D": ("taylor-hood", 2, 2, 128),
    "Taylor–Hood, 3D": ("taylor-hood", 3, 2, 12),
}


def main() -> None:
    rows = []
    for name, (kind, *problem) in CASES.items():
        common = *problem, "--kind", kind, "--repeats", 2
        ours = launch("ipm", *common)
        orderings = (AMD, PORD) if problem[0] == 2 else (PORD,)
        lu = min((launch("lu", *common, "--ordering", ordering) for ordering in orderings), key=lambda r: r["time"])
        if abs(ours["norm"] / lu["norm"] - 1) > 1e-8:
            sys.exit(f"The methods disagree on {name}.")
        figures = ours["time"], lu["time"], lu["time"] / ours["time"], ours["memory"] / lu["memory"]
        rows.append([name, ours["unknowns"], *(f"{figure:.2f}" for figure in figures)])
    table(["", "Unknowns", "Seconds", "LU, seconds", "Speed over LU", "Share of LU's memory"], rows)


if __name__ == "__main__":
    main()
