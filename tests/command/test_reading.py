"""Saved systems, in each format and as people really save them."""

import bz2
import gzip
import io
import lzma
import pickle
import re
import tarfile
import zipfile

import numpy as np
import pytest
from dense import Saddle, as_mat, as_vec, gathered, refuses, warns, whole
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.io import hb_write, mmwrite, savemat

from petsc_ipm.command.reading import read_system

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
        problem = read_system(folder / "K", [] if load is None else [folder / "b"], COMM)
        return gathered(problem.K), np.squeeze(np.transpose(list(map(whole, problem.loads))))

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


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def by_scipy(array):
    hb_write(file := io.StringIO(), sparse.csc_array(array))
    return file.getvalue()


def harwell(array, kind="RUA", loads=None):
    """As the collection's guide gives it (Duff, Grimes and Lewis, 1992), with numbers that touch."""
    csc = sparse.csc_array(np.tril(array) if kind[1] in "SH" else array)

    def cards(numbers, form, each):
        words = [form % number for number in numbers]
        return ["".join(words[i : i + each]).replace("E", "D") + "\n" for i in range(0, len(words), each)]

    values = [csc.data, np.zeros(0) if loads is None else np.concatenate([loads.T.ravel(), 0 * loads.ravel()])]
    sections = [cards(csc.indptr + 1, "%3d", 26), cards(csc.indices + 1, "%2d", 40)]
    sections += [cards(numbers.view(float), "%23.16E", 3) for numbers in values]
    counts = [sum(map(len, sections)), *map(len, sections)]
    header = [
        f"{'A saddle point system':72}SADDLE",
        "".join(f"{n:14}" for n in counts),
        f"{kind:14}" + "".join(f"{n:14}" for n in (*array.shape, csc.nnz, 0)),
        f"{'(26I3)':16}{'(40I2)':16}{'(1P,3D23.16)':20}{'(1P3D23.16)' * (loads is not None)}",
    ] + ([] if loads is None else [f"{'FNX':14}{loads.size // len(loads):14}{0:14}"])
    return "".join(line + "\n" for line in header) + "".join(sum(sections, []))


def zipped(file, content):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("K.mtx", content)


def in_tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("K.mtx"))


MATRICES = {
    "SciPy": saved(sparse.save_npz, sparse.csr_array(K), compressed=False),
    "SciPy, compressed": saved(sparse.save_npz, sparse.coo_matrix(K)),
    "NumPy": saved(np.save, K),
    "MATLAB": saved(savemat, {"S": sparse.csc_array(K), "dense": np.eye(3), "name": "a saddle"}),
    "MATLAB, compressed twice": gzip.compress(saved(savemat, {"S": K}, do_compression=True)),
    "Harwell–Boeing": harwell(K),
    "Harwell–Boeing, symmetric": harwell(K, "RSA"),
    "Harwell–Boeing, by SciPy": by_scipy(K),
    "Harwell–Boeing, gzipped": gzip.compress(harwell(K, "RSA").lower().encode()),
    "bzip2": bz2.compress(market(K).encode()),
    "xz": lzma.compress(binary(K)),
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
    "NumPy": saved(np.save, B),
    "NumPy, named": saved(np.savez_compressed, x=0 * B, b=B),
    "MATLAB": saved(savemat, {"f": B}),
    "plain row": column(B).replace("\n", " ") + "\n",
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
        (mat * factor).view(viewer)
        as_vec(factor * np.arange(38.0), mat.createVecLeft()).view(viewer)
    viewer.destroy()
    COMM.barrier()
    problem = read_system(path, [], COMM)
    np.testing.assert_equal((gathered(problem.K), whole(*problem.loads)), (matrix, np.arange(38)))
    assert problem.K.getBlockSize() == 2 and "the first of its 2 matrices" in problem.matrix_source


SEVERAL = K[:, :3] + 1


@ON_ALL
@pytest.mark.parametrize(
    "load",
    [market(SEVERAL, np.array), market(SEVERAL), binary(SEVERAL), saved(np.savetxt, SEVERAL), saved(np.save, SEVERAL)],
    ids=["array", "coordinates", "binary", "columns", "NumPy"],
)
def test_each_column_is_a_right_hand_side(load, read):
    np.testing.assert_equal(read(binary(K), load), (K, SEVERAL))


@ON_ALL
@pytest.mark.parametrize(
    "content",
    [
        harwell(K, "RSA", SEVERAL),
        saved(np.savez, K=K, load=SEVERAL),
        saved(
            savemat, {"Problem": {"A": sparse.csc_array(K), "Zeros": sparse.eye(19), "b": SEVERAL, "x": 0 * SEVERAL}}
        ),
    ],
    ids=["Harwell–Boeing", "NumPy", "SuiteSparse"],
)
def test_right_hand_sides_beside_the_matrix_are_found(content, read):
    np.testing.assert_equal(read(content), (K, SEVERAL))


@ON_ALL
@pytest.mark.parametrize("version", ["4", "5"])
def test_arrays_are_picked_by_name_as_the_refusal_says(version, tmp_path):
    path = COMM.bcast(tmp_path) / "ifiss.mat"
    if COMM.rank == 0:
        savemat(path, {"A": sparse.eye(4), "whole": sparse.csc_array(K), "f": B, "g": 2 * B}, format=version)
    COMM.barrier()
    with refuses(r"more than one square matrix. It has A \(4 × 4\), whole \(19 × 19\), .*ifiss.mat:A\.$"):
        read_system(path, [], COMM)
    with refuses("holds no array named h. It has A"):
        read_system(path.with_suffix(".mat:h"), [], COMM)
    problem = read_system(path.with_suffix(".mat:whole"), [path.with_suffix(f".mat:{name}") for name in "gf"], COMM)
    np.testing.assert_equal((gathered(problem.K), *map(whole, problem.loads)), (K, 2 * B, B))


@ON_ALL
@pytest.mark.parametrize("habit", ["CRLF", "CR", "byte-order mark", "UTF-16"])
def test_harwell_boeing_file_as_people_save_it(habit, read):
    np.testing.assert_equal(read(HABITS[habit](harwell(K, "RSA", B))), (K, B))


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
    ("is in MATLAB's format 7.3", b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF"),
    ("is an HDF5 file", b"\x89HDF\r\n\x1a\n"),
    ("is a tar archive", saved(in_tar)),
    ("is a zip archive", saved(zipped, market(K))),
    ("is a Python pickle", pickle.dumps(K)),
    ("is in Octave's own format", "# Created by Octave 8.4.0\n# name: K\n"),
    ("is PETSc's text output", "Mat Object: 1 MPI process\n  type: seqaij\n"),
    ("holds pickled objects", saved(np.savez, K=sparse.csr_matrix(K))),
    ("holds no square matrix. It has b", saved(savemat, {"b": B, "c": B})),
    ("is truncated or damaged, as a NumPy file", saved(sparse.save_npz, sparse.csr_array(K))[:-40]),
    ("is truncated or damaged, as a MATLAB file", saved(savemat, {"K": sparse.csc_array(K)})[:-40]),
    ("is truncated or damaged", saved(np.savez, format="csr", shape=(1, 1), data=[1.0], indices=[9], indptr=[0, 1])),
    ("holds only one triangle.* save both", saved(np.save, np.tril(K))),
    ("is truncated within its values", harwell(K)[:-200]),
    ("is truncated within its values", harwell(K)[:-9]),
    ("is damaged: the list of its values", harwell(K).replace("D-01", "X-01")),
    ("is damaged: its column pointers", harwell(K).replace("\n  1", "\n  2", 1)),
    ("holds more than a triangle", harwell(K).replace("RUA", "RSA")),
    ("holds only a pattern", harwell(K, "PUA")),
    ("holds unassembled elements", harwell(K, "RUE")),
    ("is truncated within its header", GENERAL),
    ("is truncated: it has 335 entries, and its header calls for 336", market(K).rsplit("\n", 2)[0] + "\n"),
    ("is truncated, or should have .* on line 5,", GENERAL + "2 2 3\n1 1 1\n1 2 1\n2 1"),
    ("is truncated: its compressed", gzip.compress(market(K).encode())[:-50]),
    ("is truncated: it has 500 bytes", binary(K)[:500]),
    ("is truncated within a header", binary(K)[:10]),
    ("is truncated: it has", binary(K) + binary(B)[:-8]),
    ("is truncated, or in single precision", binary(K, number=">f4")),
    ("has more than the 2 entries", GENERAL + "2 2 2\n1 1 1\n1 2 1\n2 1 1\n"),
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
    ("has 18 numbers, but the matrix has 19 rows", saved(np.savetxt, SEVERAL[1:])),
    ("is not a vector, nor a few side by side: it has 19 rows and 19 columns", binary(K)),
    ("should have 2 finite numbers on line 2", "1 2\n3\n"),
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


HERMITIAN = K + 1j * (np.tril(K) - np.triu(K))
COMPLEX_FILES = {
    "general": (market(HERMITIAN), market(1j * B[:, None], np.array)),
    "Hermitian": (market(HERMITIAN, symmetry="hermitian"), market(1j * B[:, None])),
    "Hermitian array": (market(HERMITIAN, np.array, symmetry="hermitian"), saved(np.save, 1j * B)),
    "binary": (binary(HERMITIAN, number=">c16"), binary(1j * B, number=">c16")),
    "binary, 64-bit indices": (binary(HERMITIAN, ">i8", ">c16") + binary(1j * B, ">i8", ">c16"), None),
    "SciPy": (saved(sparse.save_npz, sparse.csr_array(HERMITIAN)), saved(savemat, {"b": 1j * B})),
    "Harwell–Boeing": (harwell(HERMITIAN, "CHA", 1j * B), None),
}


@ON_ALL
@pytest.mark.parametrize("name", COMPLEX_FILES)
def test_complex_file_needs_a_complex_petsc(name, read):
    if PETSc.ScalarType is np.complex128:
        return np.testing.assert_equal(read(*COMPLEX_FILES[name]), (HERMITIAN, 1j * B))
    with refuses("K holds complex numbers, and this PETSc was built for real ones"):
        read(*COMPLEX_FILES[name])
    with refuses("b holds complex numbers"):
        read(market(K), COMPLEX_FILES[name][1] or binary(B, number=">c16"))
