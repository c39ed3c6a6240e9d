"""Solving a saved system, by this solver and by LU, and saying how it went."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.command.formats import located
from petsc_ipm.command.multipliers import named_rows
from petsc_ipm.command.reading import SavedSystem, read_system
from petsc_ipm.command.writing import require_writable, write_solution
from petsc_ipm.context import Plugin, findings
from petsc_ipm.convergence.backward import BackwardErrorTest
from petsc_ipm.errors import IPMError, SolveFailure
from petsc_ipm.ksp import IPMKSP
from petsc_ipm.linalg.arrays import Array, MatAction, norm, unit_of, values
from petsc_ipm.memory import memory_at_hand
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.pc import IPMPC
from petsc_ipm.preconditioners.factorisation import Factorisation
from petsc_ipm.preconditioners.ordering import Ordering, has_room_to_analyse
from petsc_ipm.system.saddle import System
from petsc_ipm.system.source import require_double_precision

SOLVED, FAILED, BAD_INPUT = 0, 1, 2
LU_WORKSPACE = {"mat_mumps_icntl_14": 100}  # per cent more, for the pivots that a zero block delays: a retry costs time
ADVICE = {"setMultiplierIS()": "--multipliers", " or attach the null space": ""}
AGREEMENT = 1e-6  # a relative difference between two answers that rounding and tolerances can explain


class Answer(NamedTuple):
    """What one solver gave."""

    solutions: list[Array]
    seconds: float


def run(matrix: Path, rhs: list[Path], multipliers: str | None, compares: bool, output: Path | None) -> int:
    """Do what the command line asks, and return the exit status."""
    warnings.formatwarning = lambda message, *_, **__: f"{_in_flags(message)}\n"
    comm = MPI.COMM_WORLD
    try:
        require_double_precision()
        ksp, plugin = _new_solver()
        if output:
            require_writable(output, [located(path)[0] for path in (matrix, *rhs)], comm)
        problem = read_system(matrix, rhs, comm)
        if multipliers is not None:
            plugin.setMultiplierIS(named_rows(multipliers, problem.K))
        count = len(problem.loads)
        rows, entries = problem.K.getSize()[0], problem.K.getInfo()["nz_used"]
        _say(
            f"matrix: {problem.matrix_source}, with {rows} rows and {entries:.0f} entries",
            f"{'right-hand side' if count == 1 else f'{count} right-hand sides'}: {problem.rhs_source}",
        )
        answer, system = _by_ipm(ksp, plugin, problem)
        if answer and output:
            write_solution(output, answer.solutions, comm)
            _say(f"Wrote {output}")
        if compares:
            _compare(problem, answer, system)
    except (IPMError, PETSc.Error) as error:
        _complain(error)
        return BAD_INPUT
    return SOLVED if answer else FAILED


def _say(*lines: str) -> None:
    PETSc.Sys.Print("\n".join(lines))


def _in_flags(message: object) -> str:
    """Return a message of the solver's with advice that can be followed on a command line."""
    text = str(message)
    for call, flag in ADVICE.items():
        text = text.replace(call, flag)
    return text


def _complain(error: Exception) -> None:
    """Print the cause in one line. PETSc's own errors list the calls first, and advice after the cause."""
    cause: BaseException = error
    while isinstance(cause, PETSc.Error) and cause.__cause__:
        cause = cause.__cause__
    lines = [line.partition("] ")[2] for line in str(cause).splitlines()[1:] if "() at " not in line]
    if MPI.COMM_WORLD.rank == 0:
        print(
            f"PETSc: {'. '.join(lines[-2:]) or cause}" if isinstance(cause, PETSc.Error) else _in_flags(cause),
            file=sys.stderr,
        )


def _new_solver() -> tuple[PETSc.KSP, Plugin]:
    ksp = PETSc.KSP().create()
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(IPMPC())
    ksp.setFromOptions()
    owner = ksp if ksp.getType() == "python" else ksp.pc
    if owner.getType() != "python" or not isinstance(plugin := owner.getPythonContext(), IPMPC | IPMKSP):
        raise IPMError("The options replace this solver by another. To set LU beside it, use --compare.")
    return ksp, plugin


def _timed(solve: Callable[[], list[Array]]) -> Answer:
    MPI.COMM_WORLD.Barrier()
    start = MPI.Wtime()
    solutions = solve()
    return Answer(solutions, MPI.COMM_WORLD.allreduce(MPI.Wtime() - start, MPI.MAX))


def _by_ipm(ksp: PETSc.KSP, plugin: Plugin, problem: SavedSystem) -> tuple[Answer | None, System | None]:
    """Solve and report. Return the answer if there is one, and the system as the solver read it."""
    (x, b), steps = problem.K.createVecs(), list[int]()

    def solve() -> list[Array]:
        solutions = []
        for load in problem.loads:
            b.setArray(load)
            x.zeroEntries()
            ksp.solve(b, x)
            steps.append(plugin.iterations)
            if ksp.getConvergedReason() < 0:
                break
            solutions.append(values(x))
        return solutions

    ksp.setOperators(problem.K)
    try:
        answer = _timed(solve)
    except (IPMError, PETSc.Error) as error:
        _complain(error)
        return None, None
    (lines, system), is_solved = findings(plugin), len(answer.solutions) == len(problem.loads)
    ksp.destroy()
    which = f", at right-hand side {len(steps)}" * (len(problem.loads) > 1)
    outcome = _figures(problem, answer, system) if is_solved else f"failed after {answer.seconds:.3g} s{which}"
    _say(*map(_in_flags, lines), f"IPM: {sum(steps)} steps, {outcome}")
    return answer if is_solved else None, system


def _near_one(first: Array, second: Array) -> tuple[Array, Array]:
    """Return both in units in which the first has size one, so that its squares are finite and not zero."""
    unit = unit_of(MPI.COMM_WORLD, first)
    return first / unit, second / unit


def _relative(error: Array, reference: Array) -> float:
    size, error_size = (norm(MPI.COMM_WORLD, x) for x in _near_one(reference, error))
    return error_size / (size or 1)


def _figures(problem: SavedSystem, answer: Answer, system: System | None) -> str:
    """Return the time, and the errors of the worst solution."""
    errors, residuals, K = list[float](), list[float](), MatAction(problem.K)
    for b, x in map(_near_one, problem.loads, answer.solutions):
        residuals.append(_relative(r := b - K(x), b))
        if system:
            test = BackwardErrorTest(system, transposed=False)
            errors.append(test(x, system.row_scale * b, system.row_scale * r).error)
    backward = f"backward error {max(errors):.1e}, " if errors else ""
    return f"{answer.seconds:.3g} s, {backward}relative residual {np.max(residuals):.1e}"


def _by_lu(problem: SavedSystem, options: InnerOptions) -> Answer:
    """Factor K with null pivots detected, as the solver's direct fallback does."""
    solver = Factorisation(problem.K, options, "lu", Ordering("automatic" if has_room_to_analyse(problem.K) else "AMF"))

    def solve() -> list[Array]:
        solver.factor(symmetric=False, kernel=[], threshold=None, most_bytes=memory_at_hand(MPI.COMM_WORLD))
        return list(solver.solve(np.array(problem.loads), transposed=False))

    with overridden(options.prefix, LU_WORKSPACE if options.by_mumps else {}, keeps_given=True):
        return _timed(solve)


def _compare(problem: SavedSystem, answer: Answer | None, system: System | None) -> None:
    options = InnerOptions.read("lu_", MPI.COMM_WORLD.size)
    if not (options.can_factor and options.pivots):
        return _say("LU: not tried, as a saddle point system needs a package that pivots, such as MUMPS")
    name = f"LU by {options.pc_factor_mat_solver_type}"
    try:
        other = _by_lu(problem, options)
    except SolveFailure as failure:
        return _say(f"{name}: failed. {failure}")
    _say(f"{name}: {_figures(problem, other, system)}")
    if answer and system:
        pairs = list(zip(answer.solutions, other.solutions, strict=True))
        in_u, in_p = (max(_relative((x - y)[part], x[part]) for x, y in pairs) for part in (system.u, system.p))
        remark = ", which may not be unique" * (in_u < AGREEMENT < in_p)
        _say(
            f"speed over LU: {other.seconds / answer.seconds:.2f}",
            f"relative difference from LU: {in_u:.1e} in the primal unknowns, {in_p:.1e} in the multipliers{remark}",
        )
