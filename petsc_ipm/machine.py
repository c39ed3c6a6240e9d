"""What the machine and this build of PETSc have to offer."""

import re
from contextlib import suppress
from functools import cache
from math import inf
from mmap import PAGESIZE
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import quiet_errors
from petsc_ipm.linalg import matrices
from petsc_ipm.options import overridden

# Under each version of Linux's control groups: where they are, and the files with the limit and the use of memory.
_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def _number(path: Path | str, label: str = "") -> float | None:
    """Return the number that follows a label at the start of a line, if the file and the number exist."""
    with suppress(OSError):
        if found := re.search(rf"^{label}(?::?\s+|^)(\d+)", Path(path).read_text(), re.MULTILINE):
            return float(found[1])
    return None


def _left_on_node() -> float:
    """Return the bytes that the node can still give, within the limits of a container or a batch job."""
    kilobytes = _number("/proc/meminfo", "MemAvailable") or inf
    left = 1024 * (kilobytes + (_number("/proc/meminfo", "SwapFree") or 0))
    with suppress(OSError):
        for _, controller, group in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            root, limit, used = _GROUPS.get(controller, ("",) * 3)
            for level in [Path(group), *Path(group).parents] if root else []:
                folder = Path(root + str(level))
                left = min(left, (_number(folder / limit) or inf) - (_number(folder / "memory.stat", used) or 0))
    return left


def _left_to_process() -> float:
    """Return the bytes that ``ulimit -v`` leaves."""
    limit = _number("/proc/self/limits", "Max address space") or inf
    return limit - 1024 * (_number("/proc/self/status", "VmSize") or 0)


def memory_at_hand(comm: MPI.Comm) -> float:
    """Return the bytes that all ranks can still take, in equal shares. It is infinite where the system does not say."""
    node = MPI.Intracomm(comm).Split_type(MPI.COMM_TYPE_SHARED)
    share = min(_left_on_node() / node.size, _left_to_process())
    node.Free()
    return comm.size * max(comm.allreduce(share, MPI.MIN), 0)


def memory_in_use() -> float:
    """Return the bytes that this process holds, or zero where the system does not say."""
    with suppress(OSError), open("/proc/self/statm", "rb", buffering=0) as file:
        return int(file.read().split()[1]) * PAGESIZE
    return 0.0


def vectors_at_hand(K: PETSc.Mat) -> float:
    """Return how many more vectors of an operator's size would fit."""
    return memory_at_hand(K.comm.tompi4py()) / (np.dtype(float).itemsize * K.getSize()[0])


@cache
def has_single_precision() -> bool:
    """Return whether MUMPS can factor in single precision, by trying it on one number."""
    pc, mat = PETSc.PC().create(PETSc.COMM_SELF), matrices.diagonal_matrix(np.array([3.0]), MPI.COMM_SELF)
    x, y = mat.createVecs()
    x.set(1.0)
    with quiet_errors(), suppress(PETSc.Error), overridden("ipm_private_", {"pc_precision": "single"}):
        pc.setOptionsPrefix("ipm_private_")
        pc.setOperators(mat)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.apply(x, y)
        return 1e-12 < abs(3 * y.sum() - 1) < 1e-6
    return False
