"""``python -m petsc_ipm``, run as a user runs it."""

import gzip
import io
import sys

import numpy as np
import pytest
from dense import Saddle, as_mat, local, refuses, relative, whole
from mpi4py import MPI
from petsc4py import PETSc
from programs import ROOT, number, run
from scipy import sparse
from scipy.io import mmread, mmwrite

import petscrc
from petsc_ipm.command.multipliers import named_rows
from petsc_ipm.command.writing import require_writable, write_solution

SADDLE, COMMAND = Saddle.random(0, "coercive"), (sys.executable, "-m", "petsc_ipm")


@pytest.fixture
def folder(tmp_path):
    mmwrite(tmp_path / "K.mtx", sparse.coo_array(SADDLE.K))
    np.savetxt(tmp_path / "b.txt", SADDLE.b)
    return tmp_path


@pytest.mark.parametrize("ranks", [1, 3])
def test_report_comparison_and_solution(ranks, folder):
    (folder / "my.opts").write_text("# Mine\n-pc_ipm_rho 5e5\n", "utf-8-sig", newline="\r")
    words = "-options_file my.opts K.mtx --compare b.txt --output x.mtx -log_view"
    output = run(*COMMAND, *words.split(), cwd=folder, ranks=ranks)
    assert output.count("split: 14 primal unknowns and 5 multipliers") == 1
    assert "rho: 500000, as it was given" in output and "inner solver: lu, as A is not symmetric" in output
    assert 1 <= number(output, "IPM:") == number(output, "IPMStep ") <= 3
    for line in filter(lambda line: line.startswith(("IPM:", "LU by mumps:")), output.splitlines()):
        assert number(line, "backward error") < 1e-9
    assert number(output, "relative difference from LU:") < 1e-9
    assert relative(mmread(folder / "x.mtx").ravel(), np.linalg.solve(SADDLE.K, SADDLE.b)) < 1e-9


def test_figures_hold_for_a_load_whose_squares_overflow(folder):
    np.savetxt(folder / "b.txt", 1e170 * SADDLE.b)
    output = run(*COMMAND, "K.mtx", "b.txt", "--compare", cwd=folder)
    assert all(0 < number(output, figure) < 1e-9 for figure in ("backward error", "relative residual", "from LU:"))


def test_krylov_method_on_a_random_load(folder):
    words = "K.mtx -ksp_type python -ksp_python_type petsc_ipm.IPMKSP -ksp_ipm_inexact -ksp_rtol 1e-9"
    output = run(*COMMAND, *words.split(), cwd=folder)
    assert "is no option" not in output
    assert "right-hand side: the matrix times a random vector" in output and number(output, "relative residual") < 1e-9


def test_system_with_no_solution_fails_and_writes_nothing(folder):
    mmwrite(folder / "K.mtx", sparse.coo_array([[2.0, 0, 1, 1], [0, 2, 1, 1], [1, 1, 0, 0], [1, 1, 0, 0]]))
    np.savetxt(folder / "b.txt", [0, 0, 1, 2])
    output = run(*COMMAND, "K.mtx", "b.txt", "--output", "x.txt", cwd=folder, fails=1)
    assert "Incompatible data" in output and "failed after" in output and not (folder / "x.txt").exists()


def test_multipliers_that_are_not_found_can_be_named_by_the_flag_that_is_advised(folder):
    K = Saddle.random(1).K + 1e3 * np.diag(np.arange(19) >= 14)
    sparse.save_npz(folder / "K.npz", sparse.csr_array(K))
    np.save(folder / "more.npy", K[:, :2])
    exact = np.linalg.solve(K, np.column_stack([SADDLE.b, K[:, :2]]))
    output = run(*COMMAND, "K.npz", "b.txt", "more.npy", "--compare", "--output", "x.txt", cwd=folder)
    assert output.count("name its multipliers with --multipliers.") == 1 and "3 right-hand sides: b.txt" in output
    assert relative(np.loadtxt(folder / "x.txt", PETSc.ScalarType), exact) < 1e-9
    output = run(
        *COMMAND, "K.npz", "b.txt", "more.npy", "--multipliers", "15-", "--output", "x.mtx", cwd=folder, ranks=2
    )
    assert "14 primal unknowns and 5 multipliers" in output and "name its" not in output
    assert relative(mmread(folder / "x.mtx"), exact) < 1e-9


@pytest.mark.parallel([1, 3])
def test_lists_of_multiplier_rows(tmp_path):
    K, path = as_mat(SADDLE.K), tmp_path / "rows.txt"
    np.savetxt(path, [19, 2, 7], header="multipliers", newline="\r\n")
    for text, rows in {"5,11-13,18-": [5, 11, 12, 13, 18, 19], "3-/6": [3, 9, 15], str(path): [2, 7, 19]}.items():
        assert list(whole(named_rows(text, K).indices) + 1) == rows
    for text in "0-4", "20", "7-5", "2.5", "":
        with refuses("must name rows from 1 to 19"):
            named_rows(text, K)
    with refuses("--multipliers 3:5 is no list of rows, such as .*, and no file"):
        named_rows("3:5", K)


@pytest.mark.parametrize(
    ("words", "ranks", "line"),
    [
        ("K.mtx c.txt", 3, "c.txt does not exist."),
        ("K.mtx -options_file none", 2, "There is no options file none."),
        ("K.mtx -pc_ipm_rho -1", 1, "-pc_ipm_rho must be a positive number, not '-1'."),
        ("K.mtx -pc_type jacobi", 1, "The options replace this solver by another. To set LU beside it, use --compare."),
    ],
)
def test_bad_input_gets_one_line(words, ranks, line, folder):
    quiet = {"OMPI_MCA_orte_execute_quiet": "1", "PRTE_MCA_prte_execute_quiet": "1"}
    assert run(*COMMAND, *words.split(), cwd=folder, ranks=ranks, fails=2, env=quiet) == line + "\n"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("shape", [(2, 1), (19, 1), (19, 3)])
def test_solution_keeps_all_its_digits_in_each_format(shape, tmp_path):
    folder, x = MPI.COMM_WORLD.bcast(tmp_path), SADDLE.K[: shape[0], : shape[1]]
    x, kind = x * (1 - 2j if PETSc.ScalarType is np.complex128 else 1), PETSc.Mat if shape[1] > 1 else PETSc.Vec

    def by_petsc(path):
        found = PETSc.Mat().createDense(shape) if kind is PETSc.Mat else PETSc.Vec()
        found.load(PETSc.Viewer().createBinary(str(path)))
        return whole(found.getDenseArray() if kind is PETSc.Mat else found.array[:, None])

    readers = {
        "x.mtx": mmread,
        "x.MTX.gz": lambda path: mmread(io.BytesIO(gzip.decompress(path.read_bytes()))),
        "x.txt": lambda path: np.loadtxt(path, x.dtype, ndmin=2),
        "x.dat": by_petsc,
    }
    for name, read in readers.items():
        write_solution(folder / name, list(local(x, as_mat(np.eye(len(x)))).T), MPI.COMM_WORLD)
        np.testing.assert_array_equal(read(folder / name), x)


@pytest.mark.parametrize(("name", "cause"), [("K.mtx", "is an input"), ("no/x", "no folder"), (".", "is a folder")])
def test_output_that_cannot_be_is_refused_before_the_solve(name, cause, folder):
    with refuses(cause):
        require_writable(folder / name, [folder / "K.mtx"], MPI.COMM_WORLD)


def test_arguments_are_shared_out_between_the_program_and_petsc(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["run", "a", "-x", "-1e-3", "b", "--c", "-2", "-flag", "--d", "-y", "z"])
    assert petscrc.take_arguments() == ["a", "b", "--c", "-2", "--d"]
    assert sys.argv == ["run", "-x", "-1e-3", "-flag", "-y", "z"]


def test_missing_or_old_petsc4py_gets_advice(tmp_path):
    # With -S, Python sees no installed package.
    program = sys.executable, "-S", "-c", "import petsc_ipm"
    output = run(*program, cwd=tmp_path, fails=True, env={"PYTHONPATH": str(ROOT)})
    assert "needs petsc4py 3.20 or later" in output and "PYTHONPATH" in output and ".[petsc4py]" in output
    output = run(
        sys.executable,
        "-c",
        "import petsc4py; petsc4py.__version__ = '3.9.4'; import petsc_ipm",
        cwd=tmp_path,
        fails=True,
    )
    assert "needs petsc4py 3.20 or later" in output and "is 3.9.4. Update PETSc" in output
