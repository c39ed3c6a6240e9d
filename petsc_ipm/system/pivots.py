"""The sizes of the rows of a matrix whose diagonal does not show them, from each entry beside its mirror image."""

import numpy as np
from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import Action, Array, Mask, anywhere, as_vec, fill_zeros, inverse, typical, values
from petsc_ipm.linalg.pairs import Pairs
from petsc_ipm.system.saddle import FAIR_SPREAD, FAIR_SPREAD_OF_GUESS

SWEEPS = 6  # each halves the logarithm of a row's error
# An unknown can meet one constraint. One that dominates more has a diagonal entry too small to count; but a little more
# is normal along a dead end, where the constraints alone determine u.
CAPACITY, OVERLOAD, MOST_RAISES = 1.25, 1.02, 200
NOTABLE_RAISE = 1e3  # the default ρ has room for less, so the diagonal stays the guide
PINNED = 1e-8  # of a row's squared entries to its squared diagonal: it holds its unknown as a Dirichlet row does
LOPSIDED = 1.5  # the mean of log |K_ij / K_ji| over a row that convection cannot explain
WIDEST = 140  # the largest such logarithm to undo, whose squares do not yet overflow
# B mirrors Bᵀ in the right units. A need not, so its entries decide only where B's are silent.
WEIGHT_OF_A, NEGLIGIBLE_WEIGHT = 1e-3, 1e-12


def pivots(pairs: Pairs, is_multiplier: Mask, fixed: Mask) -> tuple[Array, Mask, float]:
    """Return the size of each row's pivot, the rows that pin an unknown, and the spread in size that is fair."""
    comm, diagonal, is_free = pairs.comm, np.abs(pairs.diagonal), ~is_multiplier & ~fixed
    coupling = pairs.products(pairs.entries, pairs.mirrored)

    def with_constraints(size: Array) -> Array:
        """Complete the sizes of A's rows by the diagonal of the Schur complement."""
        return np.where(is_multiplier, np.maximum(coupling(is_free * inverse(size)), diagonal), size)

    # A row of A may be far from its diagonal in size, as under strong convection.
    size: Array = np.where(is_free, diagonal, 0)
    size = np.where(size > 0, size, is_free * coupling(inverse(size)))
    is_empty = is_free & (size == 0) & (coupling(is_free / typical(comm, diagonal)) == 0)
    size = (is_free & ~is_empty) * fill_zeros(comm, size)
    for _ in range(SWEEPS):
        size = is_free * np.sqrt(size) * np.sqrt(coupling(inverse(size)) + diagonal * (diagonal * inverse(size)))

    def filled(size: Array) -> Array:
        """Make each unknown of size zero as stiff as its constraints find it."""
        for _ in range(SWEEPS if anywhere(comm, is_free & (size == 0)) else 0):
            size = np.where(is_free & (size == 0), coupling(is_multiplier * inverse(with_constraints(size))), size)
        return size

    size = is_free * fill_zeros(comm, filled(size))
    # Only a diagonal entry that stands alone in its row of A may be far smaller than the stiffness of its unknown.
    is_loose = is_free & (coupling(inverse(size)) < PINNED * size)

    def burden(size: Array) -> Array:
        return is_loose * inverse(size) * coupling(is_multiplier * inverse(with_constraints(size)))

    size = _relieved(pairs, size, burden)
    # One that has a single constraint all to itself is a slack variable, and its diagonal entry counts for nothing.
    # Huge entries of the others would look the same, so the user's own units must agree that it is tiny.
    is_tiny = NOTABLE_RAISE * diagonal < matrices.row_sums(pairs.starts, np.abs(pairs.entries))
    is_slack = is_tiny & (np.abs(burden(size) - 1) < 1 / NOTABLE_RAISE)
    size = with_constraints(np.maximum(size, filled(size * ~is_slack)))
    pinned, is_raised = (diagonal > 0) & (coupling(inverse(size)) < PINNED * diagonal), size > NOTABLE_RAISE * diagonal
    fair = FAIR_SPREAD_OF_GUESS if anywhere(comm, is_loose | (is_free & is_raised)) else FAIR_SPREAD
    # Either of these overrules an entry of the user's, so the user's units are far from these sizes however even.
    if anywhere(comm, (pinned & ~fixed) | (is_loose & is_raised & (diagonal > 0))):
        fair = 0
    return np.where(fixed, diagonal, fill_zeros(comm, size)), pinned | fixed, fair


def _relieved(pairs: Pairs, size: Array, burden: Action) -> Array:
    """Raise the sizes until no unknown dominates more constraints than it can meet."""
    raised, step = size, np.zeros(len(size))
    for _ in range(MOST_RAISES):
        excess = np.log(np.maximum(burden(raised) / CAPACITY, 1))
        if not anywhere(pairs.comm, excess > np.log(OVERLOAD)):
            break
        # The excess stays as it is while a group of unknowns rises through many decades, so gather speed.
        step = np.where(excess > 0, np.minimum(step + excess, 1), 0)
        raised = raised * np.exp(step)
    else:
        # Constraints that repeat each other overload an unknown at any size.
        raised = np.where(excess > 0, size, raised)
    return raised if anywhere(pairs.comm, raised > NOTABLE_RAISE * size) else size


def row_factors(pairs: Pairs, size: Array, is_multiplier: Mask) -> Array:
    """Return factors that undo rows of A whose units differ from their columns', or ones if there are none.

    Their logarithms t make t_i − t_j nearest to log |K_ji / K_ij|, in least squares.
    """
    comm, starts, ones = pairs.comm, pairs.starts, np.ones(len(size))
    if not anywhere(comm, np.abs(pairs.entries) > 2 * np.abs(pairs.mirrored)):
        return ones
    weights = np.abs(pairs.entries * pairs.spread(inverse(size)) * pairs.mirrored * pairs.at_columns(inverse(size)))
    weights[pairs.spread(is_multiplier) == pairs.at_columns(1.0 * is_multiplier)] *= WEIGHT_OF_A
    logs = np.log(np.abs(np.divide(pairs.mirrored, pairs.entries, out=np.ones_like(pairs.entries), where=weights > 0)))
    graph = matrices.diagonal_matrix(degree := matrices.row_sums(starts, weights) + NEGLIGIBLE_WEIGHT, comm)
    graph.axpy(-1.0, pairs.matrix(weights), matrices.DIFFERENT)
    wanted = matrices.row_sums(starts, weights * logs)
    b, t = as_vec(wanted, comm), as_vec(is_multiplier * wanted / degree, comm)
    if not anywhere(comm, np.abs(wanted - values(graph * t).real) > LOPSIDED * (degree + WEIGHT_OF_A)):
        return ones
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(graph)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-6, max_it=300)  # any factors give the same solution; rough ones give good enough norms
    ksp.setInitialGuessNonzero(True)
    ksp.solve(b, t)
    ksp.destroy()
    factors = np.exp(np.clip(values(t).real, -WIDEST, WIDEST))
    return np.where(is_multiplier, 1, factors / typical(comm, factors[~is_multiplier]))
