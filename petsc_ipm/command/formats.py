"""Which of the things in a file, of whatever format, are the matrix and the right-hand sides."""

import re
from pathlib import Path

from mpi4py import MPI

from petsc_ipm.command import binary, market, named
from petsc_ipm.command.saved import Flaw, Saved, checked, opened

READABLE = (
    "PETSc's binary format, Matrix Market, Harwell–Boeing, NumPy's and SciPy's files, or MATLAB's up to version 7"
)
# How files start that cannot be read, and what they are.
FOREIGN = {
    rb"MATLAB 7\.3": "is in MATLAB's format 7.3, which is HDF5. Save it with -v7",
    rb"\x89HDF": "is an HDF5 file",
    rb"(?s:.{257})ustar": "is a tar archive. Unpack it first",
    rb"\x28\xb5\x2f\xfd": "is compressed by Zstandard. Unpack it first",
    rb"\x1f\x9d": "is packed by compress. Unpack it first",
    rb"7z\xbc\xaf": "is a 7-Zip archive. Unpack it first",
    rb"\x80[\x02-\x05]": "is a Python pickle. Save it with scipy.sparse.save_npz",
    rb"# Created by Octave|Octave-1-": "is in Octave's own format. Save it with -v7",
    rb"%? ?(Mat|Vec) Object:|% Size = ": "is PETSc's text output. Save it with the viewer binary:FILE",
    rb"\$MeshFormat": "is a Gmsh mesh",
}
USUAL_MATRICES, USUAL_LOADS = ("K", "Problem.A"), ("b", "rhs", "Problem.b")  # The SuiteSparse collection has a Problem.


def located(argument: Path) -> tuple[Path, str]:
    """Return the file, with the name that follows a colon unless the file's own name has that."""
    stem, _, name = argument.name.rpartition(":")
    return (argument.with_name(stem), name) if stem and not argument.exists() else (argument, "")


class File:
    """One that is named on the command line. Every method is collective, and may raise an `IPMError`."""

    def __init__(self, argument: Path, comm: MPI.Comm) -> None:
        (self.path, self._name), self._comm = located(argument), comm
        with checked(self.path, comm):
            self._objects = binary.contents(self.path)
            if self._objects is None:
                _require_known(self.path)
        self._arrays = named.contents(self.path, comm) if self._objects is None else None
        with checked(self.path, comm):
            if self._name and self._name not in (each.name for each in self._arrays or ()):
                raise Flaw(f"holds no array named {self._name}{self._listing()}")

    def _listing(self) -> str:
        arrays = ", ".join("{} ({} × {})".format(each.name, *each.shape) for each in self._arrays or ())
        return f". It has {arrays}" * bool(arrays)

    def _stored(self, kind: int) -> list[binary.Stored]:
        return [stored for stored in self._objects or [] if stored.kind == kind]

    def _chosen(self, fitting: list[named.Named], usual: tuple[str, ...], wanted: str) -> tuple[Saved, str]:
        fitting = [each for each in fitting if each.name in usual] or fitting
        if len(fitting) != 1:
            advice = f". Choose one, as in {self.path}:{fitting[0].name}" if fitting else ""
            raise Flaw(f"holds {'more than one' if fitting else 'no'} {wanted}{self._listing()}{advice}")
        return fitting[0], f"{self.path}" + f":{fitting[0].name}" * (len(self._arrays or ()) > 1)

    def _asked_for(self) -> list[named.Named]:
        """Return the array that was named, or the only one."""
        arrays = self._arrays or []
        return arrays if len(arrays) == 1 else [each for each in arrays if each.name == self._name]

    def matrix(self) -> tuple[Saved, str]:
        """Return it, with where it was found."""
        with checked(self.path, self._comm):
            if self._arrays is not None:
                square = [each for each in self._arrays if each.shape[0] == each.shape[1]]
                fitting = self._asked_for() or [each for each in square if each.is_sparse] or square
                return self._chosen(fitting, USUAL_MATRICES, "square matrix")
            if found := self._stored(binary.MATRIX):
                return found[0], f"{self.path}" + f", the first of its {len(found)} matrices" * (len(found) > 1)
            if self._objects is not None:
                raise Flaw("is not a matrix, but another of PETSc's objects")
            if table := market.table(self.path):
                return table, str(self.path)
            raise Flaw(f"is not a matrix in {READABLE}")

    def _fitting_loads(self, size: int) -> list[named.Named]:
        return [each for each in self._arrays or () if min(each.shape) < size == max(each.shape)]

    def own_loads(self, size: int) -> tuple[Saved, str] | None:
        """Return the right-hand sides that stand beside the matrix, if there are any."""
        with checked(self.path, self._comm):
            if fitting := self._fitting_loads(size):
                return self._chosen(fitting, USUAL_LOADS, "right-hand side")
            return next(((stored, str(self.path)) for stored in self._stored(binary.VECTOR)), None)

    def loads(self, size: int) -> tuple[Saved, str]:
        """Return the right-hand sides of a file that was given for them."""
        with checked(self.path, self._comm):
            if self._arrays is not None:
                fitting = self._asked_for() or self._fitting_loads(size)
                return self._chosen(fitting, USUAL_LOADS, f"right-hand side with {size} rows")
            if self._objects is None:
                return market.table(self.path) or market.columns(self.path, size), str(self.path)
            if found := self._stored(binary.VECTOR) or self._stored(binary.MATRIX):
                return found[0], str(self.path)
            raise Flaw("is not a vector, but another of PETSc's objects")


def _require_known(path: Path) -> None:
    with opened(path) as file:
        start = file.read(512)
    if not start:
        raise Flaw("is empty, as PETSc leaves it for a nested or matrix-free system: save one of type aij")
    for pattern, flaw in FOREIGN.items():
        if re.match(pattern, start):
            raise Flaw(flaw)
