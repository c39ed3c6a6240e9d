"""What PETSc knows of a solve's place among others, but petsc4py does not tell."""

import ctypes

from petsc4py import PETSc

from petsc_ipm.systems.routes import linearisation_point

_PETSC = ctypes.PyDLL(PETSc.__file__)  # the extension module, through which PETSc's own symbols are found


def is_nested(ksp: PETSc.KSP) -> bool:
    """Return whether a KSP works inside another solver. That of a SNES does not count: its data are the user's own."""
    # PETSc records the depth as the indentation of the output. Its nest level stays zero in a fieldsplit.
    return ksp.getTabLevel() > 0 and not linearisation_point(ksp.getOperators()[1])


def is_lagged(pc: PETSc.PC) -> bool:
    """Return whether PETSc was told to reuse a preconditioner, by the user or by a SNES that lags it."""
    flag = ctypes.c_int(0)
    if error := _PETSC.PCGetReusePreconditioner(ctypes.c_void_p(pc.handle), ctypes.byref(flag)):
        raise PETSc.Error(error)
    return bool(flag.value)
