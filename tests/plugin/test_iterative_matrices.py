"""Multigrid on plain matrices, and what the ranking can learn of them and of the machine."""

import numpy as np
import pytest
import scipy.sparse as sparse
import scipy.sparse.linalg
from awkward import Awkward
from dense import KSP, Saddle, Solver, apply_only, as_mat, as_vec, gathered, local, relative, warns, whole
from grids import distributed, grid, saddle_matrix
from petsc4py import PETSc

from petsc_ipm.errors import SolveFailure, Trouble
from petsc_ipm.memory import memory_at_hand
from petsc_ipm.options import InnerOptions
from petsc_ipm.preconditioners.inquiries import Factorisation, has_single_precision
from petsc_ipm.preconditioners.ordering import Ordering
from petsc_ipm.system import sizes

ITERATIVE = {"pc_ipm_inner": "iterative"}


def nested(A, B):
    blocks = [[distributed(A, (2, 2)), distributed(B.T, (2, 1))], [distributed(B, (1, 2)), None]]
    K = PETSc.Mat().createNest(blocks)
    return K, np.argsort(np.concatenate([whole(rows.indices) for rows in K.getNestISs()[0]]))


def solved(K, order, A, B, transposed=False):
    """Return the plugin, having compared its solution with SuperLU's."""
    reference = saddle_matrix(A, B)[order][:, order]
    b, solver = np.random.default_rng(0).normal(size=reference.shape[0]), Solver(K, ITERATIVE)
    exact = scipy.sparse.linalg.spsolve((reference.T if transposed else reference).tocsc(), b)
    assert relative(solver(b, transposed=transposed), exact) < 1e-8
    plugin = solver.plugin
    plugin.keeps_alive = solver
    return plugin


def rigid_body_modes(cells):
    x, y = (axis.ravel() - (cells - 1) / 2 for axis in np.indices((cells, cells)))
    modes = [np.stack(parts, axis=1).ravel() for parts in ((1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x))]
    return [z / np.linalg.norm(z) for z in modes]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("has_mass", [False, True], ids=["stokes", "darcy"])
def test_iterations_hardly_depend_on_the_grid(has_mass):
    counts = []
    for A, B in grid(16), grid(64):
        A = sparse.eye(A.shape[0]) + 0.05 * A if has_mass else A
        counts.append(solved(*nested(A, B), A, B).iterations)
    assert counts[1] <= min(1.5 * counts[0], 70)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("attached_to", ["block", "index set", "whole", "nothing"])
def test_multigrid_gets_the_block_size_and_near_null_space(attached_to):
    A, B = grid(12)
    (K, order), modes = nested(A, B), rigid_body_modes(12)
    block = K.getNestSubMatrix(0, 0)
    null_space = PETSc.NullSpace().create(vectors=[as_vec(z, block.createVecRight()) for z in modes])
    if attached_to == "block":
        block.setNearNullSpace(null_space)
    elif attached_to == "index set":
        K.getNestISs()[0][0].compose("nearnullspace", null_space)
    elif attached_to == "whole":  # of a matrix with no fields
        K = distributed(saddle_matrix(A, B)[order][:, order], layout=K.getSizes())
        vectors = [as_vec(np.pad(z, (0, B.shape[0]))[order], K.createVecRight()) for z in modes]
        K.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    inner = solved(K, order, A, B)._controller.held.current.inner
    found = [gathered(z) for z in inner.matrix.getNearNullSpace().getVecs()]
    assert (inner.ksp.pc.getType(), inner.matrix.getBlockSize()) == ("gamg", 2)
    np.testing.assert_allclose(found, modes[: 2 if attached_to == "nothing" else 3], atol=1e-14)
    assert bool(block.getNearNullSpace()) == (attached_to == "block")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("transposed", [False, True])
def test_unsymmetric_matrix_in_any_order(transposed):
    A, B = grid(12)
    A = A + 0.2 * sparse.diags([-1.0, 1], [-2, 2], A.shape)
    order = np.random.default_rng(0).permutation(sum(B.shape))
    solved(distributed(saddle_matrix(A, B)[order][:, order]), order, A, B, transposed)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("options", [{}, {"pc_ipm_lambda": 0.1}, {"pc_ipm_rho": 0.2}], ids=str)
def test_small_system_with_more_null_multipliers_than_a_constant(options):
    saddle = Saddle.random(0, rank=3)
    u, p = saddle.split(saddle.solver(ITERATIVE | options)(saddle.b))
    expected_u, expected_p = saddle.solve()
    assert max(relative(u, expected_u), relative(saddle.B.T @ p, saddle.B.T @ expected_p)) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("size", [1e-3, 1e-6])
def test_incompatible_data_do_not_blow_those_null_multipliers_up(size):
    saddle = Saddle.random(6, n=60, m=20, rank=17)
    saddle.G += size * np.random.default_rng(0).normal(size=20)
    with warns("Incompatible data.*nearest compatible"):
        (u, p), (exact_u, exact_p) = saddle.split(saddle.solver(ITERATIVE)(saddle.b)), saddle.solve()
    assert max(relative(u, exact_u), relative(saddle.B.T @ p, saddle.B.T @ exact_p)) < 1e-8
    assert relative(p, exact_p) < 0.5  # Its null part is that of another inner product.


@pytest.mark.parametrize("seeds", [range(60), [2798]], ids=["any", "a slow mode that seems null"])
def test_leaning_to_multigrid_loses_no_accuracy_on_awkward_systems(seeds, dear_factors, monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.costs.DENSE_FLOP", 1000)
    for seed in seeds:
        assert Awkward.draw(seed).error() < 1e-6, seed


def test_multigrid_alone_does_not_blame_the_data_of_a_badly_scaled_system(monkeypatch):
    monkeypatch.setitem(KSP, "ksp_ipm_inner", "iterative")
    assert "cannot tell incompatible data from slow modes" in Awkward.draw(62).error()


def with_a_hole():
    """A system with an unknown that only the constraints hold."""
    saddle = Saddle.random(0)
    saddle.A[3], saddle.A[:, 3] = 0, 0
    return saddle


@pytest.mark.parallel([1, 3])
def test_unknown_with_no_stiffness_of_its_own():
    saddle = with_a_hole()
    assert relative(Solver(distributed(saddle.K), ITERATIVE)(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-8


def supplied(saddle):
    solver = Solver(apply_only(as_mat(saddle.K)), ITERATIVE)
    solver.plugin.setMultiplierIS(PETSc.IS().createStride(5, 14, 1))
    solver.plugin.setPenaltyOperator(as_mat(saddle.A), as_mat(saddle.B.T @ saddle.B))
    return solver


def test_supplied_penalty_operator():
    with warns("zero on its diagonal"):
        supplied(saddle := with_a_hole())(saddle.b)
    solver = supplied(saddle := Saddle.random(0))
    assert relative(solver(saddle.b), np.linalg.solve(saddle.K, saddle.b)) < 1e-8
    assert solver.plugin._controller.held.current.inner.ksp.pc.getType() == "gamg"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("cells", "dimension"), [(90, 2), (24, 3)])
def test_graph_shows_the_dimension_despite_a_dense_row(cells, dimension):
    A, B = grid(cells, dimension)
    mean = np.ones((B.shape[0], 1))
    K = distributed(sparse.bmat([[A, B.T, None], [B, None, mean], [None, mean.T, None]]))
    found = sizes.of_entries(K, local(np.arange(K.size[0]) >= A.shape[0], K))
    assert (found.dimension, found.augmented.rows) == (dimension, (dimension + 1) * cells**dimension + 1)


@pytest.mark.parallel([1, 3])
def test_estimate_sees_a_plane_from_inside_a_cell_and_leaves_out_multipliers_that_are_eliminated():
    A, B = grid(90)
    inside = sparse.eye(B.shape[0])
    K = distributed(sparse.bmat([[A, None, B.T], [None, inside, inside], [B, inside, None]]))
    found = sizes.of_entries(K, local(np.arange(K.size[0]) >= 3 * 90**2, K))
    assert (found.dimension, *found.augmented) == (2, 3 * 90**2, A.count_nonzero() + 90**2)


@pytest.mark.parallel([1, 3])
def test_mumps_says_whether_its_factors_fit_before_it_makes_them():
    A = grid(16, 3)[0]
    mat, b = distributed(A), np.ones(A.shape[0])
    solver = Factorisation(mat, InnerOptions("alone_"), "cholesky", Ordering("AMD"))
    with pytest.raises(SolveFailure, match="MUMPS needs 0.0\\d+ GB for the factors, and 0.002 GB is at hand") as caught:
        solver.factor(True, [], 0.0, most_bytes=2e6)
    assert caught.value.trouble is Trouble.NO_MEMORY
    solver.factor(True, [], 0.0, most_bytes=1e9)
    assert relative(A @ whole(solver.solve(local(b, mat), False)), b) < 1e-12


@pytest.mark.parallel([1, 3])
def test_all_ranks_agree_on_the_machine():
    comm = PETSc.COMM_WORLD.tompi4py()
    with open("/proc/meminfo") as file:
        totals = [1024 * int(line.split()[1]) for line in file if line.startswith("MemTotal")]
    (memory,) = set(comm.allgather(memory_at_hand(comm)))
    assert 1e8 < memory < sum(totals)


@pytest.mark.recent_petsc
def test_mumps_can_factor_in_single_precision():
    assert has_single_precision()
