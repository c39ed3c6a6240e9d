"""Solve saddle point systems in PETSc by the iterated penalty method.

Add ``-ksp_type preonly -pc_type python -pc_python_type petsc_ipm.IPMPC`` to a program's options.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from petsc_ipm.bindings import require_petsc4py

if TYPE_CHECKING:
    from petsc_ipm.basis_free import BasisFreeSolver
    from petsc_ipm.errors import IPMError, IPMWarning
    from petsc_ipm.ksp import IPMKSP
    from petsc_ipm.pc import IPMPC

__all__ = ["IPMKSP", "IPMPC", "BasisFreeSolver", "IPMError", "IPMWarning"]

_MODULES = {
    "IPMKSP": "ksp",
    "IPMPC": "pc",
    "BasisFreeSolver": "basis_free",
    "IPMError": "errors",
    "IPMWarning": "errors",
}

require_petsc4py()


def __getattr__(name: str) -> Any:
    """Load a name, or its module, at first use. That starts PETSc, which until then can be given a command line."""
    if (home := _MODULES.get(name, name)) not in _MODULES.values():
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    import_module("mpi4py.MPI")  # a petsc4py from a wheel finds the MPI library only once this has loaded it
    module = import_module(f"{__name__}.{home}")
    return module if name == home else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
