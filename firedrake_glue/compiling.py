"""C code that calls PETSc, compiled and cached as Firedrake's kernels are."""

from ctypes import CDLL

import petsctools
from mpi4py import MPI
from pyop2.compilation import load


def compiled(code: str, comm: MPI.Comm) -> CDLL:
    paths = petsctools.get_petsc_dirs
    libraries = *paths(prefix="-L", subdir="lib"), *paths(prefix="-Wl,-rpath,", subdir="lib"), "-lpetsc"
    return load(code, "c", cppargs=paths(prefix="-I", subdir="include"), ldargs=libraries, comm=comm)
