"""What a process has allocated. Its resident size also moves, by megabytes, as Linux merges or evicts pages."""

import ctypes
import gc
import sys

from petsc4py import PETSc

PYTHON_BLOCK = 64  # bytes in a typical small object, which Python takes from arenas of its own
FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class Mallinfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in FIELDS.split()]


def collect():
    for _ in range(4):  # each round frees PETSc objects that hold Python ones
        gc.collect()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def allocated():
    """Return the bytes in use, by glibc's count and Python's."""
    (mallinfo := ctypes.CDLL(None).mallinfo2).restype = Mallinfo
    info = mallinfo()
    return info.uordblks + info.hblkhd + PYTHON_BLOCK * sys.getallocatedblocks()
