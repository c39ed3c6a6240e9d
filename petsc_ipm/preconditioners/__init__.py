"""The ways to approximate K⁻¹: one class in each of the files that `TYPES` draws on, and the parts that they share."""

from petsc_ipm.preconditioners.algebraic_cycle import AlgebraicCycle
from petsc_ipm.preconditioners.base import Preconditioner
from petsc_ipm.preconditioners.hybridised import Hybridised
from petsc_ipm.preconditioners.linear_cycle import LinearCycle
from petsc_ipm.preconditioners.lu import LU
from petsc_ipm.preconditioners.monolithic import Monolithic
from petsc_ipm.preconditioners.penalty import Penalty
from petsc_ipm.preconditioners.shifted import Shifted
from petsc_ipm.preconditioners.two_weights import TwoWeights

# Where costs are equal or unknown, the first that applies is taken.
TYPES: list[type[Preconditioner]] = [
    Penalty,
    Shifted,
    Hybridised,
    TwoWeights,
    LinearCycle,
    Monolithic,
    AlgebraicCycle,
    LU,
]
