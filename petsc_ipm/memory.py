"""How much memory the solver may take, and what to do when it runs out all the same."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import inf, prod
from mmap import MAP_PRIVATE, PAGESIZE, mmap
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from petsc_ipm.errors import PC_FAILED, IPMError, SolveFailure, Trouble
from petsc_ipm.linalg.arrays import SCALAR, Array

PROC, GROUPS = Path("/proc"), Path("/sys/fs/cgroup")
# Under each version of Linux's control groups: the files with limits, and the uses that cannot be reclaimed.
_CONTROLLERS = {
    "": (("memory.max", "memory.high"), ("anon", "shmem")),
    "memory": (("memory.limit_in_bytes",), ("total_rss", "total_shmem")),
}
_ULIMITS = {"Max address space": "VmSize", "Max data size": "VmData"}  # -v and -d, with the kilobytes that each counts
# Where Open MPI, MPICH and Intel MPI, MVAPICH, HPE's PALS and Slurm tell a rank how many they have started on its node.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)
_PETSC_ERR_MEM, _MUMPS_IN_SOLVE = 55, "INFOG(1)=-13"


def _number(path: Path, label: str = "") -> float | None:
    """Return the number that follows a label at the start of a line, if the file and the number exist."""
    with suppress(OSError):
        if found := re.search(rf"^{label}(?::?\s+|^)(\d+)", path.read_text(), re.MULTILINE):
            return float(found[1])
    return None


def _left_on_node() -> float:
    """Return the bytes that the node can still give without swapping, within the limits of a container or a job."""
    left = 1024 * (_number(PROC / "meminfo", "MemAvailable") or inf)
    with suppress(OSError):
        for _, controller, group in (line.split(":", 2) for line in (PROC / "self/cgroup").read_text().splitlines()):
            limits, uses = _CONTROLLERS.get(controller, ((), ()))
            for level in [Path(group), *Path(group).parents] if limits else []:
                folder = GROUPS / controller / str(level).lstrip("/")
                limit = min(_number(folder / name) or inf for name in limits)
                left = min(left, limit - sum(_number(folder / "memory.stat", name) or 0 for name in uses))
    return left


def _left_to_process() -> float:
    """Return the bytes that ``ulimit`` leaves."""
    limits, status = PROC / "self/limits", PROC / "self/status"
    return min((_number(limits, name) or inf) - 1024 * (_number(status, use) or 0) for name, use in _ULIMITS.items())


def _ranks_on_node(comm: MPI.Comm) -> int:
    """Return those of the whole job, such as other members of an ensemble, which cannot be asked."""
    node = MPI.Intracomm(comm).Split_type(MPI.COMM_TYPE_SHARED)
    own, everyone = node.size, MPI.COMM_WORLD.size
    node.Free()
    if comm.size == everyone:
        return own
    told = next(filter(None, (re.match(r"\d+", os.environ.get(name, "")) for name in _LOCAL_SIZES)), None)
    return max(own, int(told[0]) if told else min(everyone, os.cpu_count() or everyone))


def memory_at_hand(comm: MPI.Comm) -> float:
    """Return the bytes that all ranks can still take, in equal shares. It is infinite where the system does not say."""
    share = min(_left_on_node() / _ranks_on_node(comm), _left_to_process())
    return comm.size * max(comm.allreduce(share, MPI.MIN), 0)


def memory_of_first_rank(comm: MPI.Comm) -> float:
    """Return the bytes that it can take while the others wait."""
    return comm.bcast(min(_left_on_node(), _left_to_process()))


def memory_in_use() -> float:
    """Return the bytes that this process holds, or zero where the system does not say."""
    with suppress(OSError), open("/proc/self/statm", "rb", buffering=0) as file:
        return int(file.read().split()[1]) * PAGESIZE
    return 0.0


def vectors_at_hand(K: PETSc.Mat) -> float:
    """Return how many more vectors of an operator's size would fit."""
    return memory_at_hand(K.comm.tompi4py()) / (SCALAR.itemsize * K.getSize()[0])


def reserved(*shape: int) -> Array:
    """Return an array that takes memory only as it is written. NumPy's might fill a gap that MUMPS needs again."""
    try:
        pages = mmap(-1, SCALAR.itemsize * prod(shape) or 1, MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    return np.frombuffer(pages, SCALAR, prod(shape)).reshape(shape)


def is_shortage(error: BaseException | None) -> bool:
    """Return whether an exception comes from an allocation that failed."""
    if isinstance(error, PETSc.Error):
        return error.ierr == _PETSC_ERR_MEM or _MUMPS_IN_SOLVE in str(error) or is_shortage(error.__cause__)
    return isinstance(error, MemoryError)


@contextmanager
def heeding_memory(comm: MPI.Comm, is_final: bool = False) -> Iterator[None]:
    """For an allocation that fails, raise a `SolveFailure` or, if nothing else can be tried, an `IPMError`.

    With several ranks, name the cause and end the job as PETSc does, since the others would wait for ever.
    """
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        if not is_shortage(error):
            raise
        message = f"Out of memory: an allocation failed with {memory_in_use() / 1e9:.3g} GB in use. Use more nodes."
        if comm.size > 1:
            print(f"petsc_ipm, on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
            comm.Abort(_PETSC_ERR_MEM)
        raise (IPMError(message) if is_final else SolveFailure(PC_FAILED, message, Trouble.NO_MEMORY)) from None
