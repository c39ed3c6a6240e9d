"""Finding the multipliers from the values, where no zero block gives them away."""

import numpy as np
import pytest
import scipy.linalg
from awkward import staggered, tridiagonal
from dense import Solver, as_mat, nest, relative, warns, whole

from petsc_ipm.options import Options
from petsc_ipm.system.fields import known_fields, multiplier_rows

A, B = staggered(5)
LINE = tridiagonal(25, -1, 2, -1) - np.diag(np.isin(np.arange(25), (0, 24)))  # a singular stabilisation


def found(K):
    return whole(multiplier_rows(K, known_fields(K, None), Options()))


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("signs", [(1, 1, -1), (-1, 1, 1), (1, -1, 1), (-1, -1, -1)], ids=str)
@pytest.mark.parametrize("C", [1e-3 * np.eye(25), 0.1 * LINE], ids=["mass", "laplacian"])
@pytest.mark.parallel([1, 3])
def test_stabilised_system_is_split_in_any_signs_order_and_units(C, signs, decades):
    rng = np.random.default_rng(0)
    order, exact, (rows, columns) = rng.permutation(75), rng.normal(size=75), 10 ** rng.uniform(0, decades, (2, 75))
    K = np.block([[A, signs[0] * B.T], [signs[1] * B, signs[2] * C]])[order][:, order]
    solver = Solver(rows[:, None] * K * columns)
    np.testing.assert_array_equal(found(solver.K), order >= 50)
    assert relative(columns * solver(rows * (K @ exact)), exact) < 1e-10


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parallel([1, 3])
def test_split_survives_rounding_in_the_zeros_and_a_pressure_that_meets_no_velocity(sign):
    cornered = B * (np.arange(25) > 0)[:, None]
    K = np.block([[A, sign * cornered.T], [cornered, -sign * 0.1 * LINE]])
    K += (K == 0) * np.random.default_rng(0).normal(0, 1e-17, K.shape)
    np.testing.assert_array_equal(found(as_mat(K)), np.arange(75) >= 50)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parallel([1, 3])
def test_pressure_is_found_among_components_of_its_own_size(place, sign):
    K = np.block([[A, sign * B.T], [B, -sign * 0.1 * LINE]])
    fields = np.insert(np.arange(50).reshape(2, 25), place, 50 + np.arange(25), axis=0)
    mat, order = nest([[K[i][:, j] if K[i][:, j].any() else None for j in fields] for i in fields])
    np.testing.assert_array_equal(found(mat), fields.ravel()[order] >= 50)


@pytest.mark.parametrize("C", [0 * LINE, 0.01 * LINE], ids=["stable", "stabilised"])
@pytest.mark.parametrize("dt", [1e-1, 1e-8])
@pytest.mark.parallel([1, 3])
def test_each_runge_kutta_stage_has_its_multiplier(dt, C):
    mass, stiffness = np.diag(1.0 * (np.arange(75) < 50)), np.block([[A, B.T], [B, -dt * C]])
    K = np.kron(np.eye(2), mass) + dt * np.kron([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], stiffness)
    fields = np.split(np.arange(150), [50, 75, 125])
    mat, order = nest([[K[i][:, j] for j in fields] for i in fields])
    np.testing.assert_array_equal(found(mat), order % 75 >= 50)
    exact = np.cos(np.arange(150)) / np.where(order % 75 < 50, 1, dt)
    x = Solver(mat)(K[order][:, order] @ exact)
    assert max(relative(x[part], exact[part]) for part in (order % 75 < 50, order % 75 >= 50)) < 1e-10


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("defect", [0, 1e-11])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parallel([1, 3])
def test_unequal_blocks_with_a_singular_stabilisation(nested, defect, transposed):
    closed, rng = B - B.mean(axis=0), np.random.default_rng(1)
    upper, lower = (closed + rng.uniform(-1, 1, 50) * np.roll(closed, 1, axis=1) for _ in range(2))
    blocks = [[A + tridiagonal(50, -3, 0, 3), -upper.T], [lower, 0.1 * LINE]]
    mat, order = nest(blocks) if nested else (as_mat(np.block(blocks)), np.arange(75))
    K, is_p = np.block(blocks)[order][:, order], order >= 50
    K = K.T if transposed else K
    b = K @ rng.normal(size=75)
    x = Solver(mat)(b + defect * is_p, transposed=transposed)
    assert relative(x - is_p * x[is_p].mean(), scipy.linalg.pinv(K) @ b) < 1e-8


@pytest.mark.parallel([1, 3])
def test_definite_matrix_is_no_saddle_in_any_units():
    rows, columns = 10 ** np.random.default_rng(2).uniform(-6, 6, (2, 50))
    with warns("No multipliers were found"):
        x = Solver(rows[:, None] * A * columns)(rows)
    assert relative(columns * x, np.linalg.solve(A, np.ones(50))) < 1e-9


@pytest.mark.parametrize("buoyancy", [1e-3, 10.0])
@pytest.mark.parallel([1, 3])
def test_temperature_is_no_multiplier_although_its_couplings_have_opposite_signs(buoyancy):
    lift, carried = buoyancy * np.eye(50, 25), -np.eye(25, 50) * np.linspace(0.1, 2, 50)
    blocks = [[A, B.T, lift], [B, -1e-8 * np.eye(25), None], [carried, None, A[:25, :25]]]
    mat, order = nest(blocks)
    np.testing.assert_array_equal(found(mat), (order >= 50) & (order < 75))
