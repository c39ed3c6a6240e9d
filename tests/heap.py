"""What a process has allocated. Its resident size also moves, by megabytes, as Linux merges or evicts pages."""

import ctypes
import sys

PYTHON_BLOCK = 64  # bytes in a typical small object, which Python takes from arenas of its own
FIELDS = "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost"


class Mallinfo(ctypes.Structure):
    _fields_ = [(name, ctypes.c_size_t) for name in FIELDS.split()]


def allocated():
    """Return the bytes in use, by glibc's count and Python's."""
    (mallinfo := ctypes.CDLL(None).mallinfo2).restype = Mallinfo
    info = mallinfo()
    return info.uordblks + info.hblkhd + PYTHON_BLOCK * sys.getallocatedblocks()
