"""Solve a saved saddle point system by the iterated penalty method, and say how it went.

To save one from a PETSc code, add: -ksp_view_mat binary:matrix.dat -ksp_view_rhs binary:rhs.dat
"""

import argparse
import io
import sys
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

import petsc4py
from mpi4py import MPI

import petscrc

EPILOGUE = """PETSc options may follow the files; -help then lists them. It runs under mpiexec.
The exit status is 0 for a solution, 1 if the solver failed, and 2 for bad input."""


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m petsc_ipm", description=__doc__, epilog=EPILOGUE, formatter_class=argparse.RawTextHelpFormatter
    )
    readable = (
        "a PETSc binary, Matrix Market, Harwell–Boeing, .npz or .mat file, maybe compressed;\n"
        "FILE:NAME picks one of several arrays"
    )
    parser.add_argument("matrix", metavar="MATRIX", type=Path, help=readable)
    columns = (
        "the same, or plain columns of numbers; each column is a right-hand side\n"
        "(default: those in MATRIX, or else MATRIX times a random vector)"
    )
    parser.add_argument("rhs", metavar="RHS", type=Path, nargs="*", default=[], help=columns)
    rows = (
        "the multiplier rows, counted from 1, if they are not found: a list such as 5,11-20,801-\n"
        "where 3-/3 is every third from row 3 on, or a file with such a list"
    )
    parser.add_argument("--multipliers", metavar="ROWS", help=rows)
    parser.add_argument("--compare", action="store_true", help="also solve by LU")
    formats = "write the solution: .mtx as Matrix Market, .txt as plain columns, any other as PETSc binary"
    parser.add_argument("--output", metavar="FILE", type=Path, help=formats)
    try:
        words = petscrc.take_arguments()
    except SystemExit as refusal:
        parser.exit(2, f"{refusal}\n")
    return parser.parse_intermixed_args(["--help"] if "-help" in sys.argv and not words else words)


def main() -> int:
    """Read the command line, start PETSc with its share of it, and return the exit status."""
    with ExitStack() as silence:
        for redirect in (redirect_stdout, redirect_stderr) if MPI.COMM_WORLD.rank else ():
            silence.enter_context(redirect(io.StringIO()))
        arguments = _arguments()
    petsc4py.init(sys.argv)
    from petsc_ipm.command.trial import run  # which would have started PETSc with no options

    return run(arguments.matrix, arguments.rhs, arguments.multipliers, arguments.compare, arguments.output)


if __name__ == "__main__":
    sys.exit(main())
