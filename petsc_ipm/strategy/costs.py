"""What each kind of inner solver should cost, from a survey.

The unit is about a nanosecond on one core, the time in which a sparse product handles an entry. Only ratios are used.
The constants are fitted to Stokes and Darcy flow in squares and cubes, from 2·10⁴ to 10⁶ unknowns.
"""

from math import log2
from typing import NamedTuple

from petsc_ipm.survey import SMALL_SHARE, Method, Survey

SEPARATOR = 0.3  # the rows that cut a cube in two, over (rows^(d − 1) · entries in a row)^(1/d)
# Nested dissection, in powers of that separator: the flops of Cholesky's method, and the entries of its factor.
FLOPS, FILL = {2: 20, 3: 9}, {2: 9, 3: 10}
DENSE_FLOP, FACTOR_ENTRY, FACTOR_ROW = 1 / 35, 20, 3000  # the last two are for the ordering and the small fronts
NATIVE_FLOP = 100  # times as dear in PETSc's own factorisation, which has no dense blocks and must let P fill in
ASSEMBLY, EQUILIBRATION = 40, 400  # for each entry of the matrix
SOLVE_ENTRY, RESIDUAL = 2, 16  # in a step: for each entry of the factor, and of the matrix
DOUBLE_STEPS, SINGLE_STEPS = 3, 6
# An iteration of the iterative kind, for each entry of its matrix and each row, and the iterations to expect.
CYCLE_ENTRY, WIDE_CYCLE_ENTRY, CYCLE_ROW = 3, 8, 100
ITERATIONS = {Method.LINEAR: 65, Method.HYBRID: 22, Method.TWO_WEIGHTS: 70, Method.ALGEBRAIC: 300}
# Forms are left with the algebraic method only where it is slow. Plain matrices take 55 to 450, with this median.
PLAIN_ITERATIONS = 150
CONVECTION = 2.5  # the factor on those where A is not symmetric
MORE_KERNELS = 3e8  # to load, whatever the size
# Bytes: for an entry of the factor with MUMPS's workspace, and of the matrix with what reading it takes.
FACTOR_BYTES, ASSEMBLY_BYTES, EQUILIBRATION_BYTES = 11, 20, 80
UNSURE = 3  # the factor by which the estimate of the factor's entries may be wrong


class Cost(NamedTuple):
    """The work of one kind."""

    set_up: float
    solve: float

    def of(self, solves: float, is_set_up: bool = False) -> float:
        return self.set_up * (not is_set_up) + solves * self.solve


class Factors(NamedTuple):
    """The size of a factorisation."""

    survey: Survey
    flops: float
    entries: float

    @classmethod
    def of(cls, survey: Survey, symmetric: bool, is_native: bool = False) -> "Factors":
        """Estimate it. A slab or a pipe has the separators of a smaller cube."""
        d, triangles = min(max(survey.dimension, 2), 3), 1 if symmetric else 2
        separator = SEPARATOR * (survey.rows ** (d - 2) * survey.entries) ** (1 / d)
        fill = FILL[d] * survey.compactness * separator**2 * (log2(max(survey.rows, 2)) / 4 if d == 2 else 1)
        flops = FLOPS[d] * survey.compactness ** (d - 1) * separator**3 * (NATIVE_FLOP if is_native else 1)
        return cls(survey, triangles * flops, triangles * max(fill, survey.entries / 2))

    def cost(self, single: bool = False) -> Cost:
        survey, speed = self.survey, 2 if single else 1
        reading = survey.entries * (ASSEMBLY + EQUILIBRATION * survey.is_algebraic)
        step = SOLVE_ENTRY * self.entries / speed + RESIDUAL * survey.entries
        set_up = reading + (DENSE_FLOP * self.flops + FACTOR_ENTRY * self.entries) / speed + FACTOR_ROW * survey.rows
        return Cost(set_up, (SINGLE_STEPS if single else DOUBLE_STEPS) * step)

    def _bytes(self, factor: float) -> float:
        reading = EQUILIBRATION_BYTES if self.survey.is_algebraic else ASSEMBLY_BYTES
        return factor * FACTOR_BYTES * self.entries + reading * self.survey.entries

    @property
    def bytes(self) -> float:
        """The memory that it should take."""
        return self._bytes(1)

    @property
    def least_bytes(self) -> float:
        """With less than this it cannot fit. Between here and `most_bytes`, only MUMPS's analysis can tell."""
        return self._bytes(self.survey.is_of_mesh / UNSURE)

    @property
    def most_bytes(self) -> float:
        return self._bytes(UNSURE)


def iteration(survey: Survey) -> float:
    """Return the work of one iteration of the iterative kind."""
    entry = WIDE_CYCLE_ENTRY if survey.linear_share < SMALL_SHARE else CYCLE_ENTRY
    return entry * survey.cycle_entries + CYCLE_ROW * survey.rows


def iterative(survey: Survey, symmetric: bool, iterations: float | None) -> Cost:
    """Return the work of the iterative kind, given the iterations of a solve if they are known."""
    reading = EQUILIBRATION * survey.entries * (survey.method is Method.ALGEBRAIC)
    usual = ITERATIONS[survey.method] if survey.is_of_mesh else PLAIN_ITERATIONS
    iterations = iterations or usual * (1 if symmetric else CONVECTION)
    return Cost(MORE_KERNELS + reading + ASSEMBLY * survey.cycle_entries, iterations * iteration(survey))
