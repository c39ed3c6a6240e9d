"""What a solve is asked for, and what comes of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from petsc_ipm.convergence.stopping import Residuals
from petsc_ipm.errors import Reason, Repair, SolveFailure, Trouble, reason_name
from petsc_ipm.iteration.block import Block
from petsc_ipm.iteration.guess import History
from petsc_ipm.linalg.arrays import Array


class Request(NamedTuple):
    """How PETSc wants a system solved."""

    transposed: bool
    guess: Array | None = None
    # Each is given the count of inner solves, the solution so far, what a stage observes, and whether it is the first.
    monitors: tuple[Callable[[int, Array, Residuals, float, bool], None], ...] = ()
    is_nested: bool = False  # whether the right-hand side comes from an outer iteration, and not from the user
    share: float | None = None  # of the residual that an inexact solve may leave
    project: bool | None = None  # see `setFirstStage`
    block: Block | None = None  # of which the right-hand side is a column


class Terms(NamedTuple):
    """What one attempt at that solve may spend and lean on."""

    budget: float = inf  # in inner iterations: what the next best plan would cost
    is_lagged: bool = False  # whether the preconditioner was built for another operator
    is_repeating: bool = False  # whether the solve is one of many, whose backward error need not be sharp to pass
    history: History | None = None
    start: Array | None = None  # the iterate at which the last attempt was left
    earlier_steps: int = 0


@dataclass
class Result:
    """What a solve, or one attempt at it, did. Estimates are None where the iteration gave no evidence."""

    reason: int = Reason.ITERATING
    message: str = ""
    trouble: Trouble | None = None
    repairs: tuple[Repair, ...] = ()
    iterations: int = 0
    first_stage_iterations: int = 0
    inner_iterations: int = 0
    history: list[float] = field(default_factory=list)
    first_stage_history: list[float] = field(default_factory=list)
    residual: float | None = None
    backward_error: float | None = None
    rate: float | None = None
    inf_sup: float | None = None
    error_estimate: float | None = None
    is_projected: bool = False  # whether a part of the data was removed
    is_nearly_singular: bool = False  # whether the steps showed the constraint to be
    doubt: str = ""  # the warning that is due if no other attempt settles it
    lasting_warning: str | None = None  # of a nearly singular mode, of which no other attempt would be surer
    warnings: list[str] = field(default_factory=list)
    decisions: list[str] = field(default_factory=list)

    def fail(self, failure: SolveFailure) -> "Result":
        """Take this failure as the outcome, without the frames of its traceback."""
        self.reason, self.message = failure.reason, str(failure)
        self.trouble, self.repairs = failure.trouble, failure.repairs
        return self

    def summary(self, prefix: str) -> str:
        """Return the line for ``converged_reason``."""
        outcome = "converged" if self.reason > 0 else "did not converge"
        name = f"IPM {prefix} solve" if prefix else "IPM solve"
        residual = "" if self.residual is None else f" (relative residual {self.residual:.1e})"
        return f"{name} {outcome} due to {reason_name(self.reason)} iterations {self.iterations}{residual}"
