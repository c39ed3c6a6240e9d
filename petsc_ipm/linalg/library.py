"""Functions of PETSc's library that petsc4py does not wrap, or not in every release."""

import ctypes

from petsc4py import PETSc

LIBRARY = ctypes.PyDLL(PETSc.__file__)  # the extension module, through which PETSc's and C's symbols are found


def call(name: str, *handles: int | None) -> int:
    """Call a function on handles, addresses or integers. Return what a getter puts in its last argument."""
    result = ctypes.c_size_t(0)
    if error := getattr(LIBRARY, name)(*map(ctypes.c_void_p, handles), *[ctypes.byref(result)] * ("Get" in name)):
        raise PETSc.Error(error)
    return result.value


def identity(petsc_object: PETSc.Object) -> int:
    """Return a number that no other object has had, as a later one may have the same address."""
    return call("PetscObjectGetId", petsc_object.handle)


def part_of(owner: PETSc.Object, getter: str) -> PETSc.Object:
    """Return the object that a getter gives. Only by way of a query will petsc4py wrap a bare handle."""
    name = ctypes.create_string_buffer(b"ipm_part")
    call("PetscObjectCompose", owner.handle, ctypes.addressof(name), call(getter, owner.handle))
    part = owner.query("ipm_part")
    owner.compose("ipm_part", None)
    return part


class Database(PETSc.Options):
    """The options database, with a method that older releases lack."""

    def used(self, name: str) -> bool:
        """Return whether anything has asked for an option, given its whole name."""
        text, answer = ctypes.create_string_buffer(name.encode()), ctypes.c_int(0)
        call("PetscOptionsUsed", None, ctypes.addressof(text), ctypes.addressof(answer))
        return bool(answer.value)
