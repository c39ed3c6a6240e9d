"""Seeded sequences of the systems in `awkward`, each solved by one solver and by a new solver for every system.

Run as a program, it counts the outcomes: ``python tests/drifting.py FIRST_SEED LAST_SEED``.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from awkward import Awkward
from dense import KSP, PC, Solver, as_mat, backward_error
from petsc4py import PETSc

from petsc_ipm import IPMWarning

LENGTH = 14


def sequence(system, rng):
    """Yield operators that creep, rest and jump, each with a solution. Any null multiplier stays."""
    is_u, size, pace = ~system.is_multiplier, len(system.b), 10.0 ** rng.uniform(-6, -0.5)
    in_A, trend = np.outer(is_u, is_u), rng.normal(size=(size, size))
    stretch = is_u * rng.normal(size=size) * (rng.random() < 0.3)
    shapes, time, factor = rng.normal(size=(3, size)), 0.0, 1.0
    for stage in range(LENGTH):
        time += pace * (rng.random() < 0.7)
        factor *= 10.0 ** rng.uniform(-4, 4) if rng.random() < 0.05 else 1
        columns = np.exp(time * stretch / 4)
        K = columns[:, None] * np.where(in_A, factor * np.exp(time * trend / 4), 1) * system.K * columns
        yield K, np.cos(shapes[0] + stage * shapes[1] / 10) + (rng.random() < 0.2) * rng.normal(size=size)


def compare(seeds):
    """Count each outcome, and print the solves in which reuse did worse than a new solver."""
    counts = Counter()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        system = Awkward.draw(seed, **{"units": "none", "entries": "plain"} if seed % 2 else {})
        base, solver = KSP if system.choices["use"] == "ksp" else PC, None
        for stage, (K, exact) in enumerate(sequence(system, rng)):
            b, transposed = K @ (exact / system.natural), system.choices["use"] == "transposed"
            stored = K.T if transposed else K
            solver, new = solver or Solver(stored, base=base), Solver(stored, base=base)
            as_mat(stored).copy(solver.K)
            with warnings.catch_warnings(action="ignore", category=IPMWarning):
                answers = [each(b, transposed=transposed) for each in (solver, new)]
            if new.reason < 0:
                continue
            with np.errstate(all="ignore"):
                ours, theirs = (backward_error(K, x, b) for x in answers)
            # A null multiplier that has grown would hide any residual.
            size, usual = (np.abs(system.natural * x).max() for x in answers)
            is_right = ours <= max(1e-8, 100 * theirs) and size <= 2 * usual
            outcome = "refused" if solver.reason < 0 else "right" if is_right else "worse"
            counts.update([outcome] + ["on old factors"] * ("earlier operator" in str(solver.plugin._result.decisions)))
            if outcome != "right":
                PETSc.Sys.Print(seed, stage, outcome, *system.choices.values(), ours, theirs, sep=" | ")
    return counts


if __name__ == "__main__":
    for name, count in sorted(compare(range(int(sys.argv[1]), int(sys.argv[2]) + 1)).items()):
        PETSc.Sys.Print(f"{name}: {count}")
