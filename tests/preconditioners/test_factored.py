"""The choice of λ, ρ and the factorisation, and the repairs that a poor one offers."""

import numpy as np
import pytest
import scipy.sparse as sparse
from dense import Saddle
from petsc4py import PETSc

from petsc_ipm.errors import PIVOTING, SMALLER_RHO, SolveFailure
from petsc_ipm.options import InnerOptions, Options, overridden
from petsc_ipm.preconditioners import Penalty
from petsc_ipm.preconditioners.base import Plan
from petsc_ipm.preconditioners.ordering import ordering


def built(saddle=None, plan=None, inner=None, smooth_scale=0.0, **given):
    with overridden("alone_", inner or {}):
        source = (saddle or Saddle.random(0)).source(Options(**given), InnerOptions.read("alone_"))
        system, pc = Penalty.read(source), Penalty(source.options, source.inner)
        system.smooth_scale = smooth_scale * system.scale
        pc.set_up(system, plan or Plan(Penalty))
    return pc


@pytest.mark.parametrize(
    ("inner", "ratio"), [({}, 1e6), ({"pc_type": "jacobi"}, 1e4), ({"pc_precision": "single"}, 1e3)]
)
def test_default_rho_is_a_multiple_of_its_natural_size_that_suits_the_inner_solver(inner, ratio):
    pc = built(inner=inner)
    assert pc.lam == pc.rho == pytest.approx(ratio * pc.system.scale)


@pytest.mark.parametrize(("smooth", "ratio"), [(10.0, 1e6), (1e4, 1e8), (1e9, 1e10)])
def test_mass_term_raises_rho_up_to_a_limit(smooth, ratio):
    assert built(smooth_scale=smooth).traits.ratio == pytest.approx(ratio)


@pytest.mark.parametrize(
    ("given", "lam", "rho"),
    [({"rho": 5.0}, 5, 5), ({"lam": 7.0}, 7, 7), ({"rho": 5.0, "lam": 7.0}, 7, 5), ({"rho": 5.0, "lam": 0.0}, 0, 5)],
)
def test_given_parameters_are_never_changed(given, lam, rho):
    assert built(plan=Plan(Penalty, sequence=100), **given).traits[:2] == (lam, rho)


def test_uzawas_rho_is_half_its_natural_size():
    pc = built(lam=0.0, smooth_scale=1e4)
    assert (pc.lam, pc.rho) == (0, pc.system.scale / 2)


def test_repairs_lower_rho_and_turn_pivoting_on():
    pc = built(plan=Plan(Penalty, repairs=(PIVOTING, SMALLER_RHO)))
    assert pc.traits.ratio == pytest.approx(1e2)
    assert pc.decisions["pivoting"] == "yes, as the factorisation failed without it"


@pytest.mark.parametrize(
    ("given", "repairs", "message"),
    [
        ({}, (PIVOTING, SMALLER_RHO), "no unique u"),
        ({"rho": 10.0}, (PIVOTING,), "this λ"),
        ({"lam": 0.0}, (PIVOTING,), "λ must be positive"),
    ],
)
def test_singular_matrix_offers_the_repairs_that_the_options_leave(given, repairs, message):
    saddle, centre = Saddle.random(3), np.eye(14) - 1 / 14
    saddle.A, saddle.B = centre @ saddle.A @ centre, saddle.B @ centre
    with pytest.raises(SolveFailure, match=message) as caught:
        built(saddle, **given)
    assert caught.value.repairs == repairs


@pytest.mark.parametrize(
    ("kind", "inner", "method", "pivots"),
    [
        ("definite", {"given": ("pc_factor_mat_solver_type",)}, "cholesky", "no"),
        ("coercive", {}, "lu", "no"),
        pytest.param("definite", {"pc_factor_mat_solver_type": "umfpack"}, "lu", "", marks=pytest.mark.suitesparse),
    ],
)
def test_factorisation_suits_the_operator(kind, inner, method, pivots):
    pc = built(Saddle.random(0, kind), inner=inner)
    assert (pc.inner.ksp.pc.getType(), pc.decisions.get("pivoting", "").partition(",")[0]) == (method, pivots)


def test_lu_is_kept_once_it_was_needed():
    pc = built(Saddle.random(0, "coercive"))
    pc.set_up(Saddle.random(0).system(), Plan(Penalty))
    assert pc.inner.ksp.pc.getType() == "lu"


@pytest.mark.parametrize(("rows", "length", "may"), [(10**4, 41, True), (3000, 41, False), (5001, 601, False)])
def test_matrix_that_is_small_or_nearly_full_is_never_dissected(rows, length, may):
    band = sparse.diags(np.ones(length), np.arange(length) - length // 2, (rows, rows), "csr")
    found = ordering(PETSc.Mat().createAIJ(band.shape, csr=(band.indptr, band.indices, band.data)))
    assert (found.most_flops < np.inf) == may
