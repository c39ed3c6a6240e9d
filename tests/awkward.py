"""Seeded saddle point systems, as awkward as users make them, with their solutions in extended precision.

Run as a program, it compares the solver with MUMPS LU: ``python tests/awkward.py FIRST_SEED LAST_SEED``. With a further
word ``wide``, some have no multipliers and, in a complex PETSc, the entries are complex.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from dense import KSP, PC, Saddle, Solver, as_mat, attempts_of, nest
from petsc4py import PETSc

from petsc_ipm import IPMWarning

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 1000}


def tridiagonal(n, below, on, above):
    return below * np.eye(n, k=-1) + on * np.eye(n) + above * np.eye(n, k=1)


def sparse_constraint(rng, m, n):
    return rng.normal(size=(m, n)) * (np.eye(m, n)[:, rng.permutation(n)] + (rng.random((m, n)) < 3 / n))


def staggered(cells):
    """The viscous term and the divergence on a staggered grid, with an outflow on two sides."""
    line, difference = tridiagonal(cells, -1, 2, -1), tridiagonal(cells, -1, 1, 0)
    laplacian = np.kron(line, np.eye(cells)) + np.kron(np.eye(cells), line)
    B = np.hstack([np.kron(difference, np.eye(cells)), np.kron(np.eye(cells), difference)])
    return np.kron(np.eye(2), laplacian), B


def blocks(rng, family):
    """Return A and B, in natural units."""
    m = rng.integers(1, 25)
    n = m + rng.integers(2, 30)
    if family == "dense":
        saddle = Saddle.random(rng, rng.choice(["definite", "semidefinite", "coercive", "indefinite"]), n, m)
        return saddle.A, saddle.B
    if family in ("stokes", "oseen"):
        A, B = staggered(rng.integers(2, 7))
        return A + (family == "oseen") * rng.uniform(0, 20) * tridiagonal(len(A), -1, 0, 1), B
    if family == "pipe":
        return tridiagonal(n, 1, 4, 1) / 6, (np.eye(n) - np.eye(n, k=1))[:-3]
    if family == "banded":
        return tridiagonal(n, -1, 3, -1), sparse_constraint(rng, m, n)
    is_linear = (family == "programme") * (rng.random(n) < 0.6 * m / n)
    B = sparse_constraint(rng, m, n) + is_linear * rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3)
    return np.diag(rng.uniform(0.5, 2, n) * (1 - is_linear)), B


def assembled(rng, family, lower_right, is_singular):
    """Return K and the size of A. If K is singular, it is by the constant multiplier."""
    A, B = blocks(rng, family)
    B = np.vstack([B, -B.sum(axis=0)]) if is_singular else B
    m, size = len(B), 10.0 ** rng.uniform(-8, 0)
    # As under streamline diffusion, each equation has the gradient at its neighbour too.
    upper = B.T + ("unequal" in lower_right) * rng.uniform(-1.5, 1, (len(A), 1)) * np.roll(B.T, 1, axis=0)
    line = tridiagonal(m, -1, 2, -1) - np.diag(np.isin(np.arange(m), (0, m - 1)))
    C = size * (np.eye(m) * ("mass" in lower_right and not is_singular) + line * ("laplacian" in lower_right))
    return np.block([[A, upper], [B, -C]]), len(A)


def unconstrained(rng, K, n, kind):
    """Return K with some or all of its constraints gone, and the size of its first field."""
    m = len(K) - n
    if kind == "one block":
        return K[:n, :n].copy(), 2 * n // 3
    if kind in ("open contact", "partial contact"):
        inactive = n + np.flatnonzero(rng.random(m) < (1 if kind == "open contact" else 0.5))
        K[inactive] = 0
        K[inactive, inactive] = rng.choice([1, 1, 0.3])
    elif kind == "corner of the other sign":
        K[n:, n:] = -K[n:, n:] + 10.0 ** rng.uniform(-3, 3) * tridiagonal(m, -1, 2.5, -1)
    elif kind == "triangular":
        K[n:, :n], K[n:, n:] = 0, tridiagonal(m, 1, 4, 1)
    return K, n


def with_phases(rng, K, n, kind, is_singular):
    """Return K as a complex frequency, a periodic boundary or an absorbing layer leave it."""
    if kind == "real":
        return K
    angles = rng.uniform(-np.pi, np.pi, K.shape) * rng.choice([0.01, 0.3, 1])
    angles[n:] = angles[:, n:] = 0
    if kind != "shifted":  # One angle for each column of B keeps a null constant.
        angles[n:, :n] = rng.uniform(-np.pi, np.pi, (1 if is_singular else len(K) - n, n))
    lower = np.tril(angles, -1) * (kind != "shifted")
    upper = {"Hermitian": -lower.T, "general": lower.T * rng.uniform(-1, 1, (len(K), 1))}.get(kind, lower.T)
    frequency = 0 if kind == "Hermitian" else 10.0 ** rng.uniform(-3, 2) * np.exp(1j * rng.uniform(-3, 3))
    return K * np.exp(1j * (lower + upper)) + frequency * np.diag(np.arange(len(K)) < n)


def add_entries(rng, K, n, kind):
    """Change K in place, and return the sizes of its rows."""
    zeros, sizes = np.flatnonzero(np.diag(K) == 0), np.ones(len(K))
    boundary = rng.choice(n, max(1, (2 * n - len(K)) // 3), replace=False)
    if kind == "rounding":
        K[zeros, zeros] = 10.0 ** rng.uniform(-22, -15) * rng.normal(size=len(zeros)) * (rng.random(len(zeros)) < 0.9)
    elif kind == "regularised":
        K += 10.0 ** rng.uniform(-16, -10) * np.diag(np.where(np.arange(len(K)) < n, 1, -rng.integers(2)))
    elif kind == "huge":
        sizes[boundary] = K[boundary, boundary] = 10.0 ** rng.choice([12, 20, 30, 30])
    elif kind in ("unit rows", "unit rows and columns"):
        K[boundary] = 0
        K[:, boundary] *= kind == "unit rows"
        K[boundary, boundary] = 1
    return sizes


def units(rng, n, m, kind):
    """Return the factors on the rows and on the columns."""
    decades = rng.choice([3, 6, 12])
    rows, columns = 10.0 ** rng.uniform(-decades, decades, (2, n + m))
    by_block = (np.repeat(factors[:2], [n, m]) for factors in (rows, columns))
    choices = {"none": (1, 1), "rows": (rows, 1), "columns": (1, columns), "symmetric": (rows, rows)}
    pair = (choices | {"both": (rows, columns), "blocks": tuple(by_block)})[kind]
    return tuple(factors * np.ones(n + m) for factors in pair)


def extended_solve(K, b):
    """Solve a well scaled system by refinement, with residuals in extended precision."""
    x, double = np.zeros_like(b), complex if np.iscomplexobj(b) else float
    for _ in range(6):
        x += np.linalg.solve(K.astype(double), (b - K @ x).astype(double))
    return x.astype(double)


CHOICES = {
    "family": ["dense", "stokes", "oseen", "pipe", "banded", "network", "programme"],
    "lower right": ["zero", "zero", "zero", "mass", "laplacian", "unequal", "unequal, laplacian"],
    "multiplier": ["unique", "unique", "unique", "up to a constant"],
    "entries": ["plain", "rounding", "regularised", "huge", "unit rows", "unit rows and columns"],
    "units": ["none", "rows", "columns", "symmetric", "both", "both", "blocks"],
    "signs": ["as is", "constraint", "multiplier", "all", "first equation", "any row"],
    "load": ["solution", "solution", "any", "force", "sources", "sparse solution"],
    "order": ["u first", "p first", "shuffled"],
    "format": ["aij", "aij", "dense", "baij", "nest", "lazy nest"],
    "use": ["pc", "pc", "ksp", "transposed"],
}
WIDE = {
    "constraints": ["as they are"] * 5
    + ["one block", "open contact", "partial contact", "corner of the other sign", "triangular"],
    "scalars": ["shifted", "symmetric", "Hermitian", "general"] if PETSc.ScalarType is np.complex128 else ["real"],
}


@dataclass
class Awkward:
    """K x = b, where `natural * x` has entries of one size."""

    choices: dict
    K: np.ndarray
    b: np.ndarray
    natural: np.ndarray
    is_multiplier: np.ndarray
    exact: np.ndarray  # in natural units
    is_factored_whole: bool = False  # by the last solver to try

    @classmethod
    def draw(cls, seed, is_wide=False, **fixed):
        """Return the first system from this seed that is well posed. Keywords override `CHOICES` and `WIDE`."""
        rng = np.random.default_rng(seed)
        choices = {
            name: str(rng.choice(options)) for name, options in (CHOICES | (WIDE if is_wide else {})).items()
        } | fixed
        constraints, scalars = choices.get("constraints", "as they are"), choices.get("scalars", "real")
        if constraints != "as they are":
            choices["multiplier"] = "unique"
        is_singular = choices["multiplier"] != "unique"
        while True:
            K, n = assembled(rng, choices["family"], choices["lower right"], is_singular)
            K, n = unconstrained(rng, K, n, constraints)
            K = with_phases(rng, K, n, scalars, is_singular)
            sizes, m = add_entries(rng, K, n, choices["entries"]), len(K) - n
            is_p = np.arange(n + m) >= n
            mean = is_singular * np.outer(is_p, is_p) / max(m, 1)
            is_coupled = constraints != "as they are" or (K[n:, :n].any() and K[:n, n:].any())
            if m and is_coupled and np.linalg.cond(K / sizes[:, None] + mean) < 1e8:
                break
        x = rng.normal(size=n + m)
        x = x if scalars == "real" else x + 1j * rng.normal(size=n + m)
        loads = {"any": sizes * x, "force": sizes * x * ~is_p, "sources": x * is_p, "solution": K @ x}
        b = loads.get(choices["load"], K @ (x * (np.arange(n + m) % n < max(1, m // 3))))
        if is_singular:
            b -= mean @ np.linalg.solve(K / sizes[:, None] + mean, b / sizes)  # which makes it compatible
        flips = {"constraint": is_p, "all": True, "first equation": ~is_p, "any row": rng.random(n + m) < 0.5}
        rows, columns = units(rng, n, m, choices["units"])
        rows *= np.where(flips.get(choices["signs"], False), -1, 1)
        columns *= np.where(is_p & (choices["signs"] == "multiplier"), -1, 1)
        if scalars == "general":
            rows, columns = np.array([rows, columns]) * np.exp(1j * rng.uniform(-3, 3, (2, n + m)) * rng.integers(2))
        load = 10.0 ** rng.choice([0, 0, -170, 170, rng.uniform(-170, 170)])
        K, b = rows[:, None] * K * columns, load * rows * b
        unscale = 1 / (rows * sizes.astype(np.longdouble))
        exact = extended_solve(unscale[:, None] * K / columns + mean, unscale * b / load)
        order = {"p first": np.roll(np.arange(n + m), m), "shuffled": rng.permutation(n + m)}
        i = order.get(choices["order"], np.arange(n + m))
        return cls(choices, K[i][:, i], b[i], columns[i] / load, is_p[i], exact[i])

    def stored(self, form):
        """Return the Mat, which is Kᵀ for a transposed solve, and the order of its rows."""
        K = self.K.T if self.choices["use"] == "transposed" else self.K
        if "nest" not in form:
            return as_mat(K).convert(form), np.arange(len(K))
        fields = np.flatnonzero(~self.is_multiplier), np.flatnonzero(self.is_multiplier)
        fields = fields[::-1] if self.choices["order"] == "p first" else fields
        parts = [[K[i][:, j] if K[i][:, j].any() else None for j in fields] for i in fields]
        if form == "lazy nest" and parts[0][1] is not None:
            factor = -4 if PETSc.Sys.getVersion() >= (3, 21) else 1  # Earlier ones cannot scale a lazy transpose.
            parts[0][1] = PETSc.Mat().createTranspose(as_mat(parts[0][1].T / factor))
            parts[0][1].scale(factor)
        mat, order = nest(parts)
        return mat, np.concatenate(fields)[order]

    def error(self, base=None):
        """Return the error of this solver or another, or else the message with which it gave up."""
        mat, order = self.stored("aij" if base else self.choices["format"])
        is_singular = base and self.choices["multiplier"] != "unique"
        solver = Solver(
            mat,
            {"mat_mumps_icntl_24": 1} if is_singular else {},
            base=base or (KSP if self.choices["use"] == "ksp" else PC),
        )
        with warnings.catch_warnings(action="ignore", category=IPMWarning):
            try:
                x = solver(self.b[order], transposed=self.choices["use"] == "transposed")
            except PETSc.Error as error:
                return repr(error.__cause__)
        self.is_factored_whole = not base and "LU of" in str(attempts_of(solver.plugin))
        if solver.reason < 0:
            return "failed" if base else solver.plugin.message
        return self.error_of(x[np.argsort(order)])

    def error_of(self, x):
        error, is_p = self.natural * x - self.exact, self.is_multiplier
        if self.choices["multiplier"] != "unique":
            error[is_p] -= error[is_p].mean()
        return np.abs(error).max() / np.abs(self.exact).max()


def compare(seeds, is_wide=False):
    """Count each outcome, and print the systems on which this solver does worse than LU."""
    counts = Counter(systems=len(seeds))
    for seed in seeds:
        system = Awkward.draw(seed, is_wide)
        theirs, ours = system.error(LU), system.error()
        counts["with the direct fallback"] += system.is_factored_whole
        lu_error = 0 if isinstance(theirs, str) else theirs
        counts["LU refused" if isinstance(theirs, str) else "LU right" if theirs < 1e-6 else "LU wrong"] += 1
        outcome = "refused" if isinstance(ours, str) else "right" if ours <= max(1e-6, 100 * lu_error) else "wrong"
        counts[outcome] += 1
        counts["converged with an error above 1e-6"] += outcome != "refused" and not ours <= 1e-6
        if outcome != "right" or ours > 1e-6:
            PETSc.Sys.Print(seed, outcome, *system.choices.values(), len(system.b), ours, f"LU {theirs}", sep=" | ")
    return counts


if __name__ == "__main__":
    for name, count in sorted(compare(range(int(sys.argv[1]), int(sys.argv[2]) + 1), sys.argv[3:] == ["wide"]).items()):
        PETSc.Sys.Print(f"{name}: {count}")
