"""A + λP from the entries of K, against the dense sum."""

import numpy as np
import pytest
from dense import as_mat, gathered, whole
from petsc4py import PETSc

from petsc_ipm.linalg import twins
from petsc_ipm.linalg.arrays import IS_COMPLEX
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.system.source import Hints, Source

CELLS, ROWS = 9, 3  # of B in a cell
COMM = PETSc.COMM_WORLD.tompi4py()


def chain(flaw):
    """Return A, B and Bᵀ for cells of two widths, each of which shares two unknowns with the next."""
    rng, widths = np.random.default_rng(0), np.resize([8, 8, 9], CELLS)
    size, firsts = np.sum(widths - 2) + 2, np.cumsum(widths - 2) - (widths - 2)
    A, B = 20 * np.eye(size), np.zeros((ROWS * CELLS, size), complex if IS_COMPLEX else float)
    for cell, (first, width) in enumerate(zip(firsts, widths, strict=True)):
        own, entries = slice(first, first + width), rng.normal(size=(2, ROWS, width))
        A[own, own] += rng.random((width, width))
        B[ROWS * cell : ROWS * (cell + 1), own] = entries[0] + 1j * entries[1] if IS_COMPLEX else entries[0]
    if flaw == "short row":
        A[41, 42] = 0
    elif flaw == "entry elsewhere":
        A[3, 4], A[3, -1] = 0, 1
    elif flaw == "no twins":
        B[1::ROWS] *= B[1::ROWS].real > -0.5
    Bt = B.conj().T.copy()
    Bt[3, 0] *= 1 + 1e-9 * (flaw == "no mirror")
    return A, B, Bt


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("flaw", "is_tried"),
    [(None, True), ("short row", False), ("no twins", False), ("entry elsewhere", True), ("no mirror", True)],
)
def test_it_is_the_dense_sum_whether_or_not_dense_products_serve(flaw, is_tried, monkeypatch):
    monkeypatch.setattr(twins, "RUN_ENTRIES", 100)  # two cells at a time
    (A, B, Bt), pc, made, add = chain(flaw), PETSc.PC().create(), [], twins.add_product
    monkeypatch.setattr(twins, "add_product", lambda *arguments: made.append(add(*arguments)) or made[-1])
    K = np.block([[A, Bt], [B, np.zeros((len(B), len(B)))]])
    # The second of three ranks owns nothing, and the last has rows of B for the unknowns of the first.
    rows = len(K) if COMM.size == 1 else [20, 0, len(K) - 20][COMM.rank]
    pc.setOperators(as_mat(K, (rows, rows)))
    system = Source(pc, Options(), InnerOptions(), Hints()).read()
    matrix, scale = system.augmented(lam := 7.0).matrix, whole(system.row_scale)[:, None]
    D = np.linalg.solve(gathered(system.constraint.M), scale[len(A) :] * B)
    np.testing.assert_allclose(gathered(matrix), scale[: len(A)] * (A + lam * Bt @ D), 0, 1e-13 * np.abs(A).max())
    assert (len(made), matrix in made) == (is_tried, flaw is None)
