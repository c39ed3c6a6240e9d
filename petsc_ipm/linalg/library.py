"""Functions of PETSc's library that petsc4py does not wrap."""

import ctypes

from petsc4py import PETSc

LIBRARY = ctypes.PyDLL(PETSc.__file__)  # the extension module, through which PETSc's and C's symbols are found


def call(name: str, *handles: int | None) -> int:
    """Call a function on PETSc objects, and return what it puts in a last argument if it is a getter."""
    result = ctypes.c_size_t(0)
    if error := getattr(LIBRARY, name)(*map(ctypes.c_void_p, handles), *[ctypes.byref(result)] * ("Get" in name)):
        raise PETSc.Error(error)
    return result.value
