"""What the glue cannot read in full: other elements, and a Firedrake whose private names have moved."""

import sys

import numpy as np
import pytest
from dense import PC, attempts_of, refuses, warns
from firedrake import *
from mixed import scott_vogelius, stokes

from petsc_ipm import IPMPC

MOVED = "The forms cannot be read in this release of Firedrake.*works from the entries"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
@pytest.mark.parametrize(
    "name",
    [
        "firedrake.assemble._GlobalKernelBuilder",  # missed at import
        "firedrake.formmanipulation.ExtractSubBlock",
        "firedrake_glue.loops.LoopBuilder.into",  # in the set-up
        "firedrake_glue.discretisation.nearest_singular",  # at the end of a solve
    ],
)
def test_name_that_has_moved_costs_one_warning(name, mat_type, monkeypatch):
    problem = stokes(scott_vogelius(UnitSquareMesh(3, 3)))
    problem.solve({"mat_type": mat_type})
    if name.startswith("firedrake."):
        module, _, name = name.rpartition(".")
        for glue in "loops", "assembler", "cells", "forms", "linear", "ridges", "discretisation":
            monkeypatch.delitem(sys.modules, f"firedrake_glue.{glue}")
        # Firedrake itself would know the new name, so only an import misses the old one.
        renamed = type(sys)(module)
        vars(renamed).update({key: value for key, value in vars(sys.modules[module]).items() if key != name})
        monkeypatch.setitem(sys.modules, module, renamed)
    else:
        monkeypatch.delattr(name)
    with warns(MOVED):
        plugin = problem.solve({"mat_type": mat_type})
        problem.last.solve()
    assert plugin._controller.held.current.system.route.startswith("algebraic") and max(problem.errors()) < 1e-8


class Careless(IPMPC):
    def penalty_form(self, u, v):
        return u.divergence


def test_error_in_a_function_of_the_users_is_not_blamed_on_firedrake():
    with refuses("The penalty that was given raised AttributeError"):
        stokes(scott_vogelius(UnitSquareMesh(3, 3))).solve(base=PC | {"pc_python_type": f"{__name__}.Careless"})


def test_element_that_fiat_cannot_tabulate_has_no_constant():
    from firedrake_glue.linear import linear_space, unit

    Q = FunctionSpace(ExtrudedMesh(UnitSquareMesh(1, 1, quadrilateral=True), 1), "DPC", 1)
    assert unit(Q) is None and linear_space(Q) is None


@pytest.mark.parallel([1, 3])
def test_matrix_free_operator_has_the_direct_fallback(monkeypatch):
    monkeypatch.setattr("petsc_ipm.preconditioners.factored.USABLE_ERROR", -1)
    problem = stokes(W := scott_vogelius(UnitSquareMesh(3, 3)))
    problem.bcs = [DirichletBC(W.sub(0), 0, 1)]
    assert attempts_of(problem.solve())[-1] == ("LU of the whole system", None)
    assert np.max(problem.errors()) < 1e-8
