"""Saved systems, in each format and as people really save them."""

import gzip
import io
import re

import numpy as np
import pytest
from dense import Saddle, as_mat, as_vec, gathered, refuses, warns
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.io import mmwrite

from petsc_ipm.command.reading import read_problem

COMM, ON_ALL = MPI.COMM_WORLD, pytest.mark.parallel([1, 3])
SADDLE = Saddle.random(0)
K, B = (SADDLE.K + SADDLE.K.T) / 2, SADDLE.b
GENERAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Return K and b from files with these contents. The pieces are so short that every rank gets some."""
    monkeypatch.setattr("petsc_ipm.command.market.PIECE", 200)

    def read(matrix, load=None):
        folder = COMM.bcast(tmp_path)
        COMM.barrier()
        for name, content in {"K": matrix, "b": load}.items() if COMM.rank == 0 else ():
            if content is not None:
                (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        COMM.barrier()
        problem = read_problem(folder / "K", None if load is None else folder / "b", COMM)
        return gathered(problem.K), gathered(problem.b)

    return read


def market(array, form=sparse.coo_array, **keywords):
    mmwrite(file := io.BytesIO(), form(array), **{"symmetry": "general", "precision": 17} | keywords)
    return file.getvalue().decode()


def column(values):
    return "".join(f"{value:.16e}\n" for value in values)


def binary(array, integer=">i4", number=">f8"):
    """PETSc's format, as the manual page of MatLoad gives it."""
    if array.ndim == 1:
        return np.array([1211214, len(array)], integer).tobytes() + array.astype(number).tobytes()
    csr = sparse.csr_array(array)
    indices = [1211216, *array.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices]
    return np.array(indices, integer).tobytes() + csr.data.astype(number).tobytes()


MATRICES = {
    "general": market(K),
    "symmetric": market(K, symmetry="symmetric"),
    "upper triangle": market(np.triu(K)).replace("general", "symmetric"),
    "array": market(K, np.array),
    "symmetric array": market(K, np.array, symmetry="symmetric"),
    "entries to add up": market(
        sparse.coo_array((np.tile(K.ravel() / 2, 2), np.tile(np.indices(K.shape).reshape(2, -1), 2)))
    ),
    "gzipped": gzip.compress(market(K).encode()),
    "binary": binary(K),
    "binary, 64-bit indices": binary(K, ">i8"),
    "binary, gzipped": gzip.compress(binary(K)),
    "binary, dense": np.array([1211216, *K.shape, -1], ">i4").tobytes() + K.astype(">f8").tobytes(),
}
LOADS = {
    "array": market(B[:, None], np.array),
    "row": market(B[None], np.array),
    "coordinates": market(B[:, None]),
    "column": column(B),
    "gzipped column": gzip.compress(column(B).encode()),
    "binary": binary(B),
    "binary, 64-bit indices": binary(B, ">i8"),
}


@ON_ALL
@pytest.mark.parametrize(
    ("matrix", "load"), [*((name, "column") for name in MATRICES), *(("binary", name) for name in LOADS)]
)
def test_every_format_gives_the_same_system(matrix, load, read):
    np.testing.assert_equal(read(MATRICES[matrix], LOADS[load]), (K, B))


@ON_ALL
@pytest.mark.parametrize("form", [sparse.coo_array, np.array])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 3), ("symmetric", 1), ("skew-symmetric", -1)])
def test_integers_in_fewer_rows_than_there_are_ranks(symmetry, sign, form, read):
    matrix = np.array([[2 * (sign > 0), -7 * sign], [-7, 0]])
    text = market(matrix, form, symmetry=symmetry)
    assert " integer " in text
    np.testing.assert_equal(read(text, "0\n+5\n"), (matrix, [0, 5]))


@ON_ALL
def test_petscs_own_files_with_the_load_after_the_matrix_and_a_block_size(tmp_path):
    path, matrix = COMM.bcast(tmp_path) / "binaryoutput", np.kron(K, [[2, 1], [1, 3]])
    mat, viewer = as_mat(matrix, 2 * [PETSc.Sys.splitOwnership(38, 2)[0]]), PETSc.Viewer().createBinary(str(path), "w")
    mat.setBlockSize(2)
    for factor in 1, 2:  # as Newton's method leaves it
        (factor * mat).view(viewer)
        as_vec(factor * np.arange(38.0), mat.createVecLeft()).view(viewer)
    viewer.destroy()
    COMM.barrier()
    problem = read_problem(path, None, COMM)
    np.testing.assert_equal((gathered(problem.K), gathered(problem.b)), (matrix, np.arange(38)))
    assert problem.K.getBlockSize() == 2 and "the first of its 2 matrices" in problem.matrix_source


def test_default_load_has_a_solution(read):
    singular = np.array([[1.0, 1, 1], [1, 0, 0], [1, 0, 0]])
    _, b = read(market(singular))
    assert b[1] == b[2] != 0


HABITS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "comments": lambda text: (
        "% first\n" + text.replace("\n", "\n% by Müller, 1 2 3\n# more\n").replace("1\n", "1 % a\n")
    ),
    "Latin-1": lambda text: text.replace("\n", "\n% Müller\n").encode("latin-1"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n\n"),
    "upper case": str.upper,
    "padding": lambda text: text.replace(" ", " \t ").replace("\n", "  \n  "),
    "Fortran's D": lambda text: re.sub(r"e([-+]\d)", r"D\1", text),
    "Fortran's long exponent": lambda text: re.sub(r"e([-+])(\d)", r"\g<1>0\2", text),
    "plus signs": lambda text: re.sub(r"(\s)(\d\.)", r"\1+\2", text),
}


@ON_ALL
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize(("matrix", "load"), [("symmetric", "column"), ("array", "coordinates")])
def test_file_as_people_save_it_gives_the_clean_result(matrix, load, habit, read):
    np.testing.assert_equal(read(*map(HABITS[habit], (MATRICES[matrix], LOADS[load]))), (K, B))


@ON_ALL
def test_last_number_with_no_line_end_is_read_but_questioned(read):
    with warns("no line end after its last number"):
        np.testing.assert_equal(read(market(K), column(B).rstrip()), (K, B))


def with_index(place, number):
    return binary(K)[: 4 * place] + np.array([number], ">i4").tobytes() + binary(K)[4 * place + 4 :]


BAD_MATRICES = [
    ("is empty", ""),
    ("is not a matrix in PETSc's", "1 1 2.0\n"),
    ("is not a matrix, but", binary(B)),
    ("is truncated within its header", GENERAL),
    ("is truncated: it has 335 entries, and its header calls for 336", market(K).rsplit("\n", 2)[0] + "\n"),
    ("is truncated, or should have .* on line 5,", GENERAL + "2 2 3\n1 1 1\n1 2 1\n2 1"),
    ("is truncated: its compressed", gzip.compress(market(K).encode())[:-50]),
    ("is truncated: it has 500 bytes", binary(K)[:500]),
    ("is truncated within a header", binary(K)[:10]),
    ("is truncated: it has", binary(K) + binary(B)[:-8]),
    ("is truncated, or in single precision", binary(K, number=">f4")),
    ("has more than the 2 entries", GENERAL + "2 2 2\n1 1 1\n1 2 1\n2 1 1\n"),
    ("holds complex numbers", market(1j * K)),
    ("holds complex numbers", binary(K, number=">c16")),
    ("holds complex numbers", binary(K, ">i8", ">c16") + binary(B, ">i8", ">c16")),
    ("should have .* on line 4", market(1j * K).replace("complex", "real")),
    ("holds only a pattern", market(K, field="pattern")),
    ("has the header 'matrix coordinate real'", market(K).replace(" general", "")),
    ("is not square: it has 19 rows and 18 columns", market(K[:, :-1])),
    ("is not square: it has 19 rows and 18 columns", binary(K[:, :-1])),
    ("should have .* on line 4, which reads '1 2 1,5'", GENERAL + "2 2 3\n1 1 1\n1 2 1,5\n2 1 1\n"),
    ("should have .* counted from 1, .* on line 3", GENERAL + "2 2 3\n0 0 1\n0 1 1\n1 0 1\n"),
    ("should have .* on line 339, which reads '19 14 nan'", market(K).rsplit(" ", 1)[0] + " nan\n"),
    ("has an entry that is not finite, in row 2 and column 1", GENERAL + "2 2 3\n1 1 1\n1 2 1\n2 1 1e999\n"),
    ("has an entry outside .* in row 3 and column 1", GENERAL + "2 2 3\n1 1 1\n1 2 1\n3 1 1\n"),
    ("has an entry outside", with_index(4 + 19, -2)),
    ("is damaged: its rows have", with_index(4, 3)),
    ("has entries on both sides", market(K).replace("general", "symmetric")),
    ("holds only one triangle.* header", market(np.tril(K))),
    ("holds only one triangle.* SBAIJ", binary(np.triu(K))),
    ("is truncated: its header calls for 99999999999 entries", GENERAL + "9 9 99999999999\n1 1 1\n"),
    ("is truncated: its header calls for", gzip.compress(GENERAL.encode() + b"9 9 99999999999\n1 1 1\n")),
    ("is truncated: its header calls for", "%%MatrixMarket matrix array real general\n99999 99999\n1\n"),
    ("is truncated: it has", with_index(3, 2**31 - 1)),
    ("claims 10000000000000 rows .* GB of memory", GENERAL + f"{10**13} {10**13} 1\n1 1 1\n"),
    ("claims 1000000 rows .* empty", GENERAL + "1000000 1000000 1\n1 1 1\n"),
    ("is damaged: one of its rows has an impossible length", with_index(4, 20)),
    ("is damaged: a header gives a negative size", with_index(1, -19)),
    ("is not square, so it cannot be symmetric", market(K[:, :-1]).replace("general", "symmetric")),
    ("should give its numbers of rows, columns and entries on line 2", GENERAL + "2 2\n1 1 1\n"),
    ("has no rows", GENERAL + "0 0 0\n"),
]
BAD_LOADS = [
    *(("has 18 numbers, but the matrix has 19 rows", save(B[:-1])) for save in (column, binary)),
    ("is truncated within its last number", column(B)[:-7]),
    ("has 20 numbers, but the matrix has 19 rows", column(np.ones(20))),
    ("has 999999999999 numbers", GENERAL + "999999999999 1 1\n1 1 1\n"),
    ("is not a vector: it has 19 rows and 2 columns", market(K[:, :2], np.array)),
    ("is not a vector: it has 19 rows and 19 columns", binary(K)),
    ("holds complex numbers", binary(B, number=">c16")),
    ("should have one finite number on line 2", "1\n2 3\n"),
    ("is empty", ""),
]


@ON_ALL
@pytest.mark.parametrize("number", range(len(BAD_MATRICES)))
def test_bad_matrix_is_refused_on_every_rank_in_one_line(number, read):
    cause, content = BAD_MATRICES[number]
    with refuses(rf"^\S+/K {cause}.*\Z"):
        read(content)


@ON_ALL
@pytest.mark.parametrize("number", range(len(BAD_LOADS)))
def test_bad_load_is_refused_on_every_rank_in_one_line(number, read):
    cause, content = BAD_LOADS[number]
    with refuses(rf"^\S+/b {cause}.*\Z"):
        read(market(K), content)
