"""Seeded systems under options that users set, most of which rule the direct fallback out.

Run as a program, it counts the outcomes: ``python tests/steered.py FIRST_SEED LAST_SEED``.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from awkward import Awkward
from dense import Saddle, Solver, relative

from petsc_ipm import IPMWarning

OPTIONS = [
    {"pc_ipm_acceleration": "fgmres"},
    {"pc_ipm_acceleration": "gmres"},
    {"pc_ipm_acceleration": "none"},
    {"pc_ipm_inner": "iterative"},
    {"ipm_pc_precision": "single"},
    {"pc_ipm_lambda": 0},
    {"ipm_pc_type": "jacobi", "ipm_ksp_gmres_restart": 100},
    {"pc_ipm_max_it": 8},
    {"pc_ipm_rho": 10},
    {"ipm_pc_factor_mat_solver_type": "petsc"},
    {"pc_ipm_rtol": 1e-6},
    {},
]
OUTCOMES = "right", "right, with a warning", "refused, or wrong with a warning", "wrong"


def awkward(seed, options):
    """Return a solver for one of the systems in `awkward`, its right-hand side, and the error of an answer."""
    system = Awkward.draw(seed, use="pc", format="aij", **{"units": "none"} if seed // len(OPTIONS) % 2 else {})
    return Solver(system.K, options), system.b, system.error_of


def nearly_singular(seed, options):
    """The same for an inf-sup constant of 10⁻⁹ to 10⁻¹, at times beside a null multiplier that the data excite."""
    rng = np.random.default_rng(seed)
    saddle = Saddle.random(seed, rng.choice(["definite", "coercive"]), n=30, m=15)
    (U, _, V), slow, null = np.linalg.svd(saddle.B, False), rng.choice([1, 1, 3, 14]), rng.choice([0, 0, 1])
    sigma = np.r_[np.ones(15 - slow), np.geomspace(10 ** -rng.uniform(1, 9), 1, slow, endpoint=False)]
    sigma[:null] = 0
    G = rng.choice([0, 1]) * (B := U * sigma @ V) @ rng.normal(size=30) + null * rng.choice([0, 1e-9, 1e-4]) * U[:, 0]
    saddle = replace(saddle, B=B, G=G)
    return saddle.solver(options), saddle.b, lambda x: relative(x[:30], saddle.solve()[0])


def outcome(family, seed):
    """Return the number of the outcome, in `OUTCOMES`."""
    solver, b, error = family(seed, options := OPTIONS[seed % len(OPTIONS)])
    with warnings.catch_warnings(record=True, action="always", category=IPMWarning) as caught:
        x = solver(b)
    has_warned = any(warning.category is IPMWarning for warning in caught)
    if solver.reason > 0 and error(x) <= (1e-3 if "pc_ipm_rtol" in options else 1e-6):
        return int(has_warned)
    return 2 if has_warned else 3


if __name__ == "__main__":
    for family in awkward, nearly_singular:
        found = {seed: outcome(family, seed) for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1)}
        print(family.__name__, {OUTCOMES[number]: count for number, count in sorted(Counter(found.values()).items())})
        for seed in filter(lambda seed: found[seed] == 3, found):
            print("  wrong:", seed, OPTIONS[seed % len(OPTIONS)])
