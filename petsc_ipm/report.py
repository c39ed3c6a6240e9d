"""What ``-ksp_view`` shows."""

from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.control.controller import Controller, Totals
from petsc_ipm.control.rule import Attempt
from petsc_ipm.errors import Reason
from petsc_ipm.iteration.result import Result
from petsc_ipm.iteration.steering import step_limit
from petsc_ipm.options import Options
from petsc_ipm.preconditioners.base import Grade


def _described(attempt: Attempt, comm: MPI.Comm) -> str:
    seconds, memory = comm.allreduce(attempt.seconds, MPI.MAX), comm.allreduce(attempt.memory)
    outcome = f"left as {attempt.trouble.value}. {attempt.message}".strip() if attempt.trouble else "converged"
    legacy = f", leaning on {attempt.legacy.value}" if attempt.legacy else ""
    return f"{attempt.plan}{legacy}: {attempt.steps} steps, {seconds:.3g} s, {memory / 1e6:.0f} MB in use; {outcome}"


def attempts(controller: Controller, comm: MPI.Comm) -> list[str]:
    """Return a line for each preconditioner that the last solve tried, or passed over as an earlier one had left it."""
    left, tried = controller.attempts
    earlier = [f"  in an earlier solve, {_described(attempt, comm)}" for attempt in left]
    return earlier + [f"  {number}. {_described(attempt, comm)}" for number, attempt in enumerate(tried, 1)]


def decisions(controller: Controller, result: Result) -> list[str]:
    """Return what the solver has found in the operator, and each decision with its reason."""
    if (pc := controller.held.current) is None:
        return []
    system, weighting = pc.system, "weighted by the local size of A" if pc.system.weighted else "not weighted"
    kind = "symmetric" if system.symmetric else "Hermitian" if system.hermitian else "not symmetric"
    return [
        f"split: {system.sizes[0]} primal unknowns and {system.sizes[1]} multipliers",
        f"route: {system.route}",
        f"A is {kind}; the inner product of Q is {weighting}",
        "decisions:",
        *(f"  {topic}: {decision}" for topic, decision in (pc.decisions | controller.held.decisions).items()),
        *(f"  {decision}" for decision in result.decisions),
    ]


def view(viewer: PETSc.Viewer, options: Options, controller: Controller | None, result: Result, totals: Totals) -> None:
    """Print what happened in the last solve, each decision with its reason, the options and the inner solver."""
    lines, pc = ["Iterated penalty method"], controller and controller.held.current
    if result.reason != Reason.ITERATING:
        lines += [f"last solve: {result.summary(options.prefix)}"]
        lines += attempts(controller, viewer.comm.tompi4py()) if controller else []
        lines += [f"backward error: {result.backward_error:.1e}"] if result.backward_error is not None else []
        estimates = result.rate, result.inf_sup, result.error_estimate
        rate, beta, error = ("unknown" if x is None else f"{x:.3g}" for x in estimates)
        lines += [f"estimates: contraction rate {rate}, inf-sup constant {beta}, relative error in u {error}"]
    lines += [f"so far: {totals.solves} solves, {totals.steps} steps, {totals.factorisations} factorisations"]
    decided: dict[str, object] = {
        "max_it": step_limit(options, pc.grade if pc else Grade.EXACT),
        "tol1": options.first_tolerance,
    }
    if controller and pc and (source := controller.held.source):
        lines += decisions(controller, result)
        fields = tuple(map(str, source.multiplier_fields)) or None
        condenses = pc.decisions.get("condensation", "").startswith("yes")
        decided |= {"rho": pc.rho, "lambda": pc.lam, "condense": condenses, "multiplier_fields": fields}
    viewer.pushASCIITab()
    for line in *lines, *options.listing(decided):
        viewer.printfASCII(line + "\n")
    if pc and pc.inner:
        viewer.printfASCII("inner solver:\n")
        with pc.inner.context():
            pc.inner.ksp.view(viewer)
    viewer.popASCIITab()
