"""What factors and cycles should cost.

The unit is about a nanosecond on one core, the time in which a sparse product handles an entry. Only ratios are used.
The constants are fitted to Stokes and Darcy flow in squares and cubes, from 2·10⁴ to 10⁶ unknowns.
"""

from math import inf, log2
from typing import NamedTuple

from petsc_ipm.linalg.arrays import SCALAR
from petsc_ipm.system.sizes import Graph, Sizes

SEPARATOR = 0.3  # the rows that cut a cube in two, over (rows^(d − 1) · entries in a row)^(1/d)
# Nested dissection, in powers of that separator: the flops of Cholesky's method, and the entries of its factor.
FLOPS, FILL = {2: 20, 3: 9}, {2: 9, 3: 10}
DENSE_FLOP = 1 / 25
# For each row: minimum degree and nested dissection. Without the latter, the flops are this many times more.
DEGREE_ROW, DISSECTION_ROW, UNDISSECTED = 700, 4500, 2.5
NATIVE_FLOP = 100  # times as dear in PETSc's own factorisation, which has no dense blocks and must let P fill in
ASSEMBLY, READING = 150, 30  # for each entry of the matrix
STEP_ROW, SOLVE_ENTRY, RESIDUAL = 550, 0.7, 4  # in a step: for a row, and an entry of the factors and of the matrix
REBUILD_STEPS = 8  # assembly, reading, the small fronts and the test of the factors take this many, at any size
DOUBLE_STEPS, SINGLE_STEPS, LAGGED_STEPS = 3, 6, 12
CYCLE_ENTRY, WIDE_CYCLE_ENTRY, CYCLE_ROW = 3, 8, 100  # in a cycle: for each entry of its matrix, and each row
# That includes a row of P1 for so many entries, as under P2. Each further row adds to the cycle and to GAMG's set-up.
ENTRIES_OVER_LINEAR, LINEAR_ROW, LINEAR_SET_UP = {2: 95, 3: 630}, {2: 450, 3: 800}, {2: 1.2e4, 3: 5.5e4}
SMALL_SHARE = 0.07  # of the unknowns: where P1 has fewer, as from degree three, it leaves more to the smoother
CONVECTION = 2.5  # the factor on the count of cycles where A is not symmetric
AGGREGATION = 400  # for each entry of the matrix, in the set-up of algebraic multigrid
LEVELS_ENTRY, LEVELS_ROW = 90, 4000  # in the monolithic cycle's set-up: for each entry of K, and each row
MONOLITHIC_ENTRY = {2: 5.5, 3: 2.2}  # in its step, in which the coarser levels weigh more in a plane
MONOLITHIC_CYCLES, HIGH_DEGREE_CYCLES = 32, 80
MONOLITHIC_REBUILD = 25  # steps, for the reading of K, its ILU and the coarser levels
MORE_KERNELS = 3e8  # for multigrid to load, whatever the size
# Bytes: for an entry of the factor with MUMPS's workspace, and of the matrix with what reading it takes.
FACTOR_BYTES, ASSEMBLY_BYTES, EQUILIBRATION_BYTES = 11, 20, 80
# For an entry of K: the monolithic smoother's copy, its factors and the coarser levels; and the share that must fit.
MONOLITHIC_BYTES, LEAN = {2: 90, 3: 42}, 0.8
AGGREGATION_BYTES = 30  # for an entry of K: less than any solve by algebraic multigrid has taken
WORDS = SCALAR.itemsize // 8  # a complex number takes twice the bytes and the traffic, and four times the flops
UNSURE = 3  # the factor by which the estimate of the factor's entries may be wrong


class Cost(NamedTuple):
    """The work and the memory of one plan. The default is for a system too small to be worth an estimate."""

    set_up: float = inf
    iteration: float = 1.0  # a solve with factors, or one cycle
    iterations: float = 0.0  # in a solve
    bytes: float = 0.0
    least_bytes: float = 0.0  # with less it cannot fit; up to `UNSURE` times `bytes`, only its set-up can tell
    guessed_flops: float = inf  # of its factors, if nothing but a graph has shown them

    def of(self, solves: float, lagged: float = 0) -> float:
        """Return the work of a set-up that serves so many solves, of which some are for later operators."""
        steps = solves * self.iterations + lagged * max(LAGGED_STEPS - self.iterations, 0)
        return self.set_up + steps * self.iteration


def dissection(sizes: Sizes, graph: Graph) -> tuple[float, float]:
    """Return the flops and the entries of a factorisation. A slab or a pipe has the separators of a smaller cube."""
    d, triangles = max(sizes.dimension, 2), 1 if sizes.symmetric else 2
    separator = SEPARATOR * (graph.rows ** (d - 2) * graph.entries) ** (1 / d)
    fill = FILL[d] * sizes.compactness * separator**2 * (log2(max(graph.rows, 2)) / 4 if d == 2 else 1)
    flops = FLOPS[d] * sizes.compactness ** (d - 1) * separator**3 * (NATIVE_FLOP if sizes.is_native else 1)
    flops, fill = sizes.analysis or (flops, fill)
    return triangles * flops, triangles * fill


def of_flop(single: bool) -> float:
    """Return the cost of one in a factorisation."""
    return (0.5 if single else 1) * WORDS * DENSE_FLOP


def of_factors(sizes: Sizes, graph: Graph, is_equilibrated: bool, single: bool = False) -> Cost:
    """Return the cost of steps on the factors of a matrix."""
    (flops, fill), width = dissection(sizes, graph), 0.5 if single else 1
    dense = of_flop(single) * flops
    set_up = min(UNDISSECTED * dense, dense + DISSECTION_ROW * graph.rows)
    set_up += (DEGREE_ROW + REBUILD_STEPS * STEP_ROW) * graph.rows
    set_up += (READING + ASSEMBLY * sizes.is_of_mesh) * graph.entries * is_equilibrated
    step = width * SOLVE_ENTRY * fill * (1 + sizes.symmetric) + STEP_ROW * graph.rows + RESIDUAL * graph.entries
    steps = SINGLE_STEPS if single else DOUBLE_STEPS
    matrix, factors = graph.entries * (EQUILIBRATION_BYTES if is_equilibrated else ASSEMBLY_BYTES), FACTOR_BYTES * fill
    matrix, factors = WORDS * matrix, WORDS * width * factors
    least = matrix + factors * sizes.is_of_mesh / UNSURE
    return Cost(set_up, step, steps, matrix + factors, least, flops if sizes.is_guess else inf)


def of_rebuild(rows: float, flops: float, fill: float) -> float:
    """Return what it costs, in steps, to make factors again on their old analysis."""
    return (REBUILD_STEPS * STEP_ROW * rows + DENSE_FLOP * flops) / (STEP_ROW * rows + SOLVE_ENTRY * fill)


def of_cycles(sizes: Sizes, graph: Graph, cycles: float, is_algebraic: bool = False) -> Cost:
    """Return the cost of multigrid on a matrix, given its usual count of cycles for a symmetric one."""
    entry = WIDE_CYCLE_ENTRY if not is_algebraic and sizes.linear_rows < SMALL_SHARE * graph.rows else CYCLE_ENTRY
    set_up = MORE_KERNELS + AGGREGATION * sizes.augmented.entries * is_algebraic
    cycle = entry * graph.entries + CYCLE_ROW * sizes.augmented.rows
    memory = WORDS * AGGREGATION_BYTES * sizes.whole.entries * is_algebraic
    return Cost(set_up, cycle, cycles * (1 if sizes.symmetric else CONVECTION), memory, memory)


def of_linear_cycle(sizes: Sizes, cycles: float) -> Cost:
    """Return the cost of the cycle on A through P1, a level that takes most of the work for elements of low order."""
    cost, d = of_cycles(sizes, sizes.primal, cycles), max(sizes.dimension, 2)
    rows = max(sizes.linear_rows - sizes.primal.entries / ENTRIES_OVER_LINEAR[d], 0)
    return cost._replace(set_up=cost.set_up + LINEAR_SET_UP[d] * rows, iteration=cost.iteration + LINEAR_ROW[d] * rows)


def of_monolithic(sizes: Sizes) -> Cost:
    """Return the cost of the monolithic cycle, which convection hardly changes."""
    (rows, entries), d = sizes.whole, max(sizes.dimension, 2)
    set_up = (READING + ASSEMBLY * sizes.is_of_mesh + LEVELS_ENTRY) * entries + LEVELS_ROW * rows
    memory = WORDS * (MONOLITHIC_BYTES[d] + ASSEMBLY_BYTES * sizes.is_of_mesh) * entries
    is_high = sizes.is_of_mesh and sizes.linear_rows < SMALL_SHARE * rows
    cycles = HIGH_DEGREE_CYCLES if is_high else MONOLITHIC_CYCLES
    return Cost(set_up, MONOLITHIC_ENTRY[d] * entries + CYCLE_ROW * rows, cycles, memory, LEAN * memory)
