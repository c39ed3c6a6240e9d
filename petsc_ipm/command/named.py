"""Files of named arrays, from NumPy, SciPy and MATLAB. Their readers take a file whole, so only one rank calls them."""

import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from petsc_ipm.command import harwell
from petsc_ipm.command.saved import COMPLEX, NO_ENTRIES, Entries, Flaw, checked, opened
from petsc_ipm.linalg.arrays import IS_COMPLEX


@dataclass(frozen=True)
class Named:
    """One array of numbers in such a file."""

    path: Path
    name: str
    shape: tuple[int, int]
    count: int
    is_sparse: bool
    array: Any = None  # on the first rank

    def read(self, comm: MPI.Comm) -> Entries:
        with checked(self.path, comm):
            if np.iscomplexobj(self.array) and not IS_COMPLEX:
                raise Flaw(COMPLEX)
        if self.array is None:
            return NO_ENTRIES
        array = sparse.coo_array(self.array.astype(np.result_type(self.array.dtype, float), copy=False))
        return Entries(array.row, array.col, array.data)


def _from_numpy(file: io.BytesIO) -> dict[str, Any]:
    if isinstance(found := np.load(file), np.ndarray):
        return {"array": found}
    if not all(name.endswith(".npy") for name in found.zip.namelist()):
        raise Flaw("is a zip archive or a spreadsheet, and not one of NumPy's")
    if {"format", "data", "shape"} <= set(found):
        return {"matrix": sparse.load_npz(io.BytesIO(file.getvalue()))}
    return dict(found)


def _from_matlab(file: io.BytesIO) -> dict[str, Any]:
    from scipy.io import loadmat  # which takes longer to import than a small binary file takes to solve

    return dict(_members(loadmat(file, simplify_cells=True, spmatrix=False), ""))


def _members(structure: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in structure.items():
        yield from _members(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _load(path: Path) -> dict[str, Any] | None:
    with opened(path) as file:
        start = file.read(128)
        is_level_4 = path.suffix.lower() == ".mat" and b"\0" in start[:4]  # which has no signature
        is_matlab = start.startswith(b"MATLAB 5.0") or is_level_4
        if not (is_matlab or start.startswith((b"PK\3\4", b"\x93NUMPY"))):
            return harwell.load(path)
        content = io.BytesIO(start + file.read())
    try:
        found = (_from_matlab if is_matlab else _from_numpy)(content)
        for array in found.values():
            if hasattr(array, "check_format"):  # SciPy would follow a bad index out of its memory.
                array.check_format(full_check=True)
    except (Flaw, MemoryError):
        raise
    except Exception as error:  # Those readers have no error of their own.
        if "allow_pickle" in str(error):
            raise Flaw("holds pickled objects. Save a sparse matrix with scipy.sparse.save_npz") from None
        raise Flaw(f"is truncated or damaged, as a {'MATLAB' if is_matlab else 'NumPy'} file: {error}") from None
    return found


def _named(path: Path, name: str, array: Any) -> Iterator[Named]:
    is_sparse = sparse.issparse(array)
    if (is_sparse or isinstance(array, np.ndarray)) and array.dtype.kind in "iufc" and array.ndim in (1, 2):
        array = array.reshape(-1, 1) if array.ndim == 1 else array
        yield Named(path, name, array.shape, array.nnz if is_sparse else int(np.count_nonzero(array)), is_sparse, array)


def contents(path: Path, comm: MPI.Comm) -> list[Named] | None:
    """Return the matrices and vectors in a file, or None if it is in another format."""
    with checked(path, comm):
        loaded = None if comm.rank else _load(path)
    found = None if loaded is None else [each for name in loaded for each in _named(path, name, loaded[name])]
    headers = comm.bcast(found and [replace(each, array=None) for each in found])
    return headers if comm.rank else found
