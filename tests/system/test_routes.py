"""What a route makes of a matrix, with no solver."""

import numpy as np
import pytest
from dense import Saddle, gathered, local, relative, whole

from petsc_ipm.options import InnerOptions
from petsc_ipm.preconditioners import Penalty
from petsc_ipm.system.interface import Unsuitable


def diagonal_gram(saddle):
    saddle.M = np.diag(np.diag(saddle.M))
    return saddle


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("lam", [0.0, 7.0])
def test_inner_matrix_is_a_plus_lambda_p(lam):
    saddle = diagonal_gram(Saddle.random(0, "coercive"))
    penalised = saddle.system().augmented(lam)
    assert relative(gathered(penalised.matrix), saddle.penalised(lam)) < 1e-14


@pytest.mark.parallel([1, 3])
def test_penalty_that_would_fill_in_is_left_as_a_block_system():
    saddle = Saddle.random(0, n=20)
    saddle.A = np.diag(np.diag(saddle.A))
    system = saddle.system()
    shifted = np.block([[saddle.A, saddle.B.T], [saddle.B, -saddle.M / 7]])
    assert relative(gathered(system.shifted(7.0)), shifted) < 1e-14
    with pytest.raises(Unsuitable):
        Penalty.read(saddle.source())


@pytest.mark.parallel([1, 3])
def test_inner_solver_that_cannot_pivot_gets_the_penalty_eliminated():
    saddle = diagonal_gram(Saddle.random(0, n=20))
    saddle.A = np.diag(np.diag(saddle.A))
    penalised = Penalty.read(saddle.source(inner=InnerOptions(pc_type="jacobi"))).augmented(7.0)
    assert relative(gathered(penalised.matrix), saddle.penalised(7.0)) < 1e-14


@pytest.mark.parallel([1, 3])
def test_row_scale_makes_a_rescaled_system_symmetric_again():
    saddle, x = Saddle.random(1), np.random.default_rng(0).normal(size=19)
    rows = np.concatenate([-np.ones(14), [1e3, -2, 5, 1e-4, -1]])
    system = saddle.system(K=rows[:, None] * saddle.K)
    assert system.symmetric
    assert relative(whole(system.apply(local(x, system.K.mat))), saddle.K @ x) < 1e-13


@pytest.mark.parallel([1, 3])
def test_change_of_values_is_noticed_and_reassembly_is_not():
    system = (source := Saddle.random(2).source()).read()
    system.K.mat.assemble()
    assert not system.has_changed()
    system.K.mat.scale(1 + 1e-12)
    assert system.has_changed()
    source.outdate()
    assert not source.read().has_changed()
