"""The modules through which the solver sees the forms of a finite element library, and what to do when one fails."""

import sys
from collections.abc import Callable
from importlib import import_module
from itertools import product
from traceback import walk_tb

from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.arrays import IS_COMPLEX
from petsc_ipm.linalg.entries import has_entries
from petsc_ipm.system.interface import Outline

# One is loaded only if the program has imported its library. Its `find(K, dm, prefix, has_entries, **hints)` returns
# None, or else a `Discretisation` from the first module and an `Outline` from the second.
BACK_ENDS = {"firedrake": ("firedrake_glue.discretisation", "firedrake_glue.outline")}


def find_forms(
    K: PETSc.Mat, second: PETSc.Mat, dm: PETSc.DM | None, prefix: str, failures: int, hints: dict[str, Callable]
) -> tuple[PETSc.Mat, Outline | None]:
    """Return the operator with its forms or, if it has neither forms nor entries, the second matrix with its own.

    One module is passed over for each of the `failures` so far, and the first in a complex PETSc.
    """
    for mat, (library, modules) in product((K,) if has_entries(K) else (K, second), BACK_ENDS.items()):
        left = modules[failures + IS_COMPLEX :] if library in sys.modules else ()
        if forms := left and import_module(left[0]).find(mat, dm, prefix, has_entries(mat), **hints):
            return mat, forms
    return K, None


def failure_of_back_end(error: Exception) -> str | None:
    """Return the warning for an exception that came out of a back end, unless it is one that the user must see."""
    if isinstance(error, IPMError | PETSc.Error | MemoryError | Warning):
        return None
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_tb(error.__traceback__)}
    for library, modules in BACK_ENDS.items():
        if modules[0].partition(".")[0] in packages:
            return (
                f"The forms cannot be read in this release of {library.capitalize()}, or for this element ({error!r}). "
                "The solver works from the entries of the matrix instead, which may be slower."
            )
    return None
