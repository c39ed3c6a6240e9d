"""Families as a user of DOLFINx writes them. Each takes the cells a side and the solver's options."""

from collections.abc import Callable

import dolfinx_problems as problems
import numpy as np


def posed(name: str, dimension: int) -> Callable[[int, dict], Callable[[], float]]:
    def family(cells: int, options: dict) -> Callable[[], float]:
        flow, problem = getattr(problems, name)(problems.box(dimension, cells), options, "blocked")

        def run() -> float:
            problem.solve()
            return float(np.linalg.norm(flow.fields[0].x.array))

        return run

    return family


taylor_hood_2d, taylor_hood_3d = posed("stokes", 2), posed("stokes", 3)
navier_stokes, scott_vogelius = posed("navier_stokes", 2), posed("scott_vogelius", 2)
