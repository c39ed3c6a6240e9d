"""The outcome of a solve, and what ``-ksp_view`` shows."""

from dataclasses import dataclass, field, replace

from petsc4py import PETSc

from petsc_ipm.errors import Reason, reason_name
from petsc_ipm.options import Options
from petsc_ipm.plugin.follower import Follower
from petsc_ipm.strategy.course import step_limit


@dataclass
class Result:
    """What the last solve did. Estimates are None where the iteration gave no evidence."""

    reason: int = Reason.ITERATING
    message: str = ""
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
    is_recalled: bool = False  # whether it built on what earlier solves found
    is_nearly_singular: bool = False  # whether the steps showed the constraint to be
    is_final: bool = False  # whether the data are to blame for a failure, so that no other inner solver would do
    has_doubts: bool = False  # whether rows were excused as vanishing in an equilibration that may be wrong
    unconfirmed: str = ""  # the warning that is due if the last resort cannot settle them
    warnings: list[str] = field(default_factory=list)
    decisions: list[str] = field(default_factory=list)

    @property
    def is_unsure(self) -> bool:
        """Whether exact steps might give a better answer."""
        return self.has_doubts or self.is_nearly_singular

    def after(self, first: "Result | None") -> "Result":
        """Return this outcome with the steps of an attempt that was given up, if there was one."""
        if first is None:
            return self
        turn = f"after {first.iterations} steps: a new start. {first.message}"
        added = "iterations", "first_stage_iterations", "inner_iterations", "history", "first_stage_history"
        totals = {name: getattr(first, name) + getattr(self, name) for name in added}
        return replace(self, decisions=[*first.decisions, turn, *self.decisions], **totals)

    def summary(self, prefix: str) -> str:
        """Return the line for ``converged_reason``."""
        outcome = "converged" if self.reason > 0 else "did not converge"
        name = f"IPM {prefix} solve" if prefix else "IPM solve"
        residual = "" if self.residual is None else f" (relative residual {self.residual:.1e})"
        return f"{name} {outcome} due to {reason_name(self.reason)} iterations {self.iterations}{residual}"


def account(solver: Follower) -> list[str]:
    """Return what the solver has found in the operator, and each decision with its reason."""
    system = solver.system
    weighting = "weighted by the local size of A" if system.weighted else "not weighted"
    return [
        f"split: {system.sizes[0]} primal unknowns and {system.sizes[1]} multipliers",
        f"route: {system.route}",
        f"A is {'symmetric' if system.symmetric else 'not symmetric'}; the inner product of Q is {weighting}",
        "decisions:",
        f"  kind: {solver.kinds.decision}",
        *(f"  {topic}: {decision}" for topic, decision in solver.strategy.decisions.items()),
    ]


def view(viewer: PETSc.Viewer, options: Options, solver: Follower | None, result: Result) -> None:
    """Print the options, each decision with its reason, the last solve and the inner solver."""
    decided: dict[str, object] = {
        "max_it": step_limit(options, solver.strategy if solver else None),
        "tol1": options.first_tolerance,
    }
    lines = ["Iterated penalty method"]
    if solver:
        system, plan = solver.system, solver.strategy.plan
        fields = tuple(map(str, system.multiplier_fields)) or None
        decided |= {"rho": plan.rho, "lambda": plan.lam, "condense": plan.condense, "multiplier_fields": fields}
        lines, reuse = lines + account(solver), solver.reuse
        lines += [f"so far: {reuse.solves} solves, {reuse.steps} steps, {reuse.factorisations} factorisations"]
    lines += options.listing(decided)
    if result.reason != Reason.ITERATING:
        estimates = result.rate, result.inf_sup, result.error_estimate
        rate, beta, error = ("unknown" if x is None else f"{x:.3g}" for x in estimates)
        lines += [f"last solve: {result.summary(options.prefix)}", *("  " + line for line in result.decisions)]
        if result.backward_error is not None:
            lines += [f"backward error: {result.backward_error:.1e}"]
        lines += [f"estimates: contraction rate {rate}, inf-sup constant {beta}, relative error in u {error}"]
    viewer.pushASCIITab()
    for line in lines:
        viewer.printfASCII(line + "\n")
    if solver and solver.inner:
        viewer.printfASCII("inner solver:\n")
        with solver.inner.context():
            solver.inner.ksp.view(viewer)
    viewer.popASCIITab()
