"""The solver inside DOLFINx, against MUMPS LU."""

import sys

import dolfinx_problems as problems
import numpy as np
import pytest
from dolfinx_problems import IPM, LU, box, integral
from programs import number, run, run_alone
from ufl import dx, inner

ON_ALL = pytest.mark.parallel([1, 2])
LAYOUTS = pytest.mark.parametrize("layout", ["mixed", "blocked", "nested"])


def against_lu(create, domain, layout, options=None, **keywords):
    """Return the solver's context, having checked both fields. In a closed box, p has any constant."""
    (ours, problem), (theirs, peer) = (create(domain, one, layout, **keywords) for one in (IPM | (options or {}), LU))
    problem.solve()
    peer.solve()
    (u, p), (v, q) = ours.fields, theirs.fields
    shift = 0 if keywords.get("is_open", True) else integral((p - q) * dx)
    for error, exact in (u - v, v), (p - q - shift, q):
        assert integral(inner(error, error) * dx) < 1e-8**2 * integral(inner(exact, exact) * dx)
    ksp = getattr(problem.solver, "ksp", problem.solver)
    return ksp.pc.getPythonContext(), problem, peer


@ON_ALL
@LAYOUTS
@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize(("dimension", "cells"), [(2, 24), (3, 5)])
def test_taylor_hood_stokes(dimension, cells, is_open, layout):
    assert against_lu(problems.stokes, box(dimension, cells), layout, is_open=is_open)[0].iterations <= 3


@ON_ALL
@LAYOUTS
def test_navier_stokes_takes_newtons_steps(layout):
    _, problem, peer = against_lu(problems.navier_stokes, box(2, 24), layout)
    assert 4 <= problem.solver.getIterationNumber() == peer.solver.getIterationNumber()


@ON_ALL
@LAYOUTS
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("dimension", "cells"), [(2, 40), (3, 8)])
def test_stabilised_equal_orders_are_split_exactly(dimension, cells, sign, layout):
    plugin, *_problems = against_lu(problems.stabilised, box(dimension, cells), layout, sign=sign)
    assert plugin.iterations <= 3 and plugin._controller.held.current.system.sizes[1] == (cells + 1) ** dimension


@ON_ALL
@LAYOUTS
@pytest.mark.parametrize("degree", [1, 2])
def test_darcy(degree, layout):
    assert against_lu(problems.darcy, box(2, 24), layout, degree=degree)[0].iterations <= 8


@ON_ALL
@pytest.mark.parametrize(
    ("create", "most"), [(problems.stokes, 120), (problems.stabilised, 120), (problems.darcy, 120)]
)
def test_multigrid_needs_no_hypre(create, most):
    assert against_lu(create, box(3, 6), "blocked", {"pc_ipm_inner": "iterative"})[0].iterations <= most


@ON_ALL
@LAYOUTS
@pytest.mark.parametrize(("dimension", "cells"), [(2, 24), (3, 6)])
def test_monolithic_cycle_finds_its_levels_in_each_layout(dimension, cells, layout):
    plugin, *_problems = against_lu(
        problems.navier_stokes, box(dimension, cells), layout, {"pc_ipm_inner": "iterative"}
    )
    found = plugin._controller.held.current.decisions["coarser levels"]
    assert f"{dimension} primal components and {(cells + 1) ** dimension} vertices" in found and plugin.iterations <= 45


@ON_ALL
@pytest.mark.parametrize(("create", "cells"), [(problems.scott_vogelius, 64), (problems.stabilised, 32)])
def test_default_factors_in_a_plane_and_iterates_in_space(create, cells):
    is_plane = create is problems.scott_vogelius
    _, problem = create(box(2 if is_plane else 3, cells), IPM, "blocked")
    problem.solve()
    assert (problem.solver.pc.getPythonContext().iterations < 10) == is_plane


@ON_ALL
def test_inner_options_in_petsc_options_take_effect():
    options = {"ipm_pc_type": "lu", "ipm_pc_factor_mat_solver_type": "superlu_dist"}
    plugin, *_problems = against_lu(problems.darcy, box(2, 24), "blocked", options)
    assert plugin._controller.held.current.inner.ksp.pc.getFactorSolverType() == "superlu_dist"


@ON_ALL
def test_stokes_eigenvalues_by_shift_and_invert():
    domain = box(2, 24)
    (ours, ksp), (theirs, _) = (problems.stokes_eigenvalues(domain, options, 4) for options in (IPM, LU))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    assert ours[0] == pytest.approx(52.344691168, rel=1e-4)  # the reference value that fem4m lists
    assert ksp.pc.getPythonContext().factorisations <= 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_example_alone_and_its_saved_system(ranks, tmp_path):
    words = "--cells 5 -stokes_ksp_view_mat binary:K.dat -stokes_ksp_view_rhs binary:b.dat"
    ours = run_alone("dolfinx_stokes.py", *words.split(), cwd=tmp_path, ranks=ranks)
    theirs = run_alone("dolfinx_stokes.py", "--cells", 5, "--lu", cwd=tmp_path, ranks=ranks)
    assert "IPM stokes_ solve converged" in ours and "IPM" not in theirs
    assert number(ours, "kinetic energy") == pytest.approx(number(theirs, "kinetic energy"), rel=1e-7)
    output = run(sys.executable, "-m", "petsc_ipm", "K.dat", "b.dat", "--compare", cwd=tmp_path, ranks=ranks)
    assert f"split: {3 * 11**3} primal unknowns and {6**3} multipliers" in output
    assert number(output, "relative difference from LU:") < 1e-8
