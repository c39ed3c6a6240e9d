"""The entries that are read are those that the matrix applies."""

import numpy as np
import pytest
from dense import apply_only, as_mat, as_vec, gathered
from petsc4py import PETSc

from petsc_ipm.linalg.entries import has_entries, to_aij
from petsc_ipm.linalg.matrices import lazy_sum

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 60, 60)) * (RNG.random((2, 60, 60)) < 0.08)
D = 10 ** RNG.uniform(-6, 6, 60)

LAZY = {
    "transpose": lambda: (PETSc.Mat().createTranspose(as_mat(X)), X.T),
    "transposed nest": lambda: (PETSc.Mat().createHermitianTranspose(PETSc.Mat().createNest([[as_mat(X)]])), X.T),
    "sum": lambda: (PETSc.Mat().createComposite([as_mat(X), PETSc.Mat().createTranspose(as_mat(Y))]), X + Y.T),
}
CHANGES = {
    "scaled": (lambda mat, _: mat.scale(-3), lambda dense: -3 * dense),
    "shifted": (lambda mat, _: mat.shift(2), lambda dense: dense + 2 * np.eye(60)),
    "scaled by vectors": (lambda mat, d: mat.diagonalScale(d, d), lambda dense: D[:, None] * dense * D),
    "shifted by a vector": (lambda mat, d: mat.setDiagonal(d, addv=True), lambda dense: dense + np.diag(D)),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", LAZY)
@pytest.mark.parallel([1, 3])
@pytest.mark.recent_petsc
def test_lazy_matrix_is_read_as_it_acts(kind, change):
    (mat, dense), (lazily, in_full) = LAZY[kind](), CHANGES[change]
    lazily(mat, as_vec(D, mat.createVecLeft()))
    assert has_entries(mat)
    np.testing.assert_allclose(gathered(to_aij(PETSc.Mat().createNest([[mat]]))), in_full(dense), rtol=1e-13)


@pytest.mark.parallel([1, 3])
def test_wrapper_of_a_matrix_that_can_only_be_applied_has_no_entries():
    shell = apply_only(as_mat(X))
    assert not has_entries(PETSc.Mat().createTranspose(shell))
    assert not has_entries(lazy_sum([as_mat(Y), shell]))
