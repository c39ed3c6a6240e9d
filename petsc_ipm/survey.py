"""What is known of a system before any matrix is assembled, from which the kind of inner solver is chosen."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple, Protocol

SMALL_SHARE = 0.07  # of the unknowns: where P1 has fewer, as from degree three, it leaves more to the smoother


class Method(Enum):
    """How the iterative kind treats a system. Each value is for ``-ksp_view``."""

    ALGEBRAIC = "one cycle of algebraic multigrid on A"
    LINEAR = "one cycle on A, through P1 to algebraic multigrid"
    HYBRID = "multigrid on the hybridised system"
    TWO_WEIGHTS = "multigrid on the skeleton of a two-weight penalty"

    @property
    def is_uzawa(self) -> bool:
        """Whether λ is zero and an inner solve is one cycle. Otherwise it is a Krylov method on a reduced system."""
        return self in (Method.ALGEBRAIC, Method.LINEAR)


class Survey(NamedTuple):
    """Sizes over all ranks, right to a factor of two."""

    rows: float  # of the matrix that would be factored
    entries: float  # of that matrix
    dimension: int  # of the mesh, or of one with such a graph
    compactness: float  # one for a cube, and less for a slab or a pipe, whose separators are smaller
    is_algebraic: bool  # whether the direct kind would assemble and equilibrate all of K
    method: Method
    cycle_entries: float  # of the matrix on which multigrid would work
    linear_share: float = 1.0  # of that matrix's rows that P1 has
    is_of_mesh: bool = True  # if not, it may be a tree's, whose factors are far smaller than its growth suggests


class Chooser(Protocol):
    """Makes the choice."""

    def iterates(self, unknowns: int, survey: Callable[[], Survey] | None) -> bool:
        """Return whether to read the system for the iterative kind. The survey is taken only if it is needed."""
