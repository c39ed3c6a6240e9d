"""The glue's assembler against Firedrake's, and the products that it stands in for."""

import mixed
import numpy as np
import pytest
from firedrake import *
from firedrake.matrix_free.operators import ImplicitMatrixContext

from firedrake_glue.assembler import Assembler, can_assemble

IPM = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}


def stokes(mesh, viscosity=1):
    W = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = TrialFunctions(W), TestFunctions(W)
    return (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx, W


def slip():
    """So many cells that they take several runs, a condition on one component, and terms on parts of the boundary."""
    a, W = stokes(mesh := UnitSquareMesh(30, 20))
    u, v, x = TrialFunctions(W)[0], TestFunctions(W)[0], SpatialCoordinate(mesh)
    a += x[1] * u[0] * v[1] * ds((2, 4)) + inner(u, v) * ds
    return a, [DirichletBC(W.sub(0).sub(1), 0, 3), DirichletBC(W.sub(0), 0, 1), DirichletBC(W.sub(1), 0, 2)]


def periodic():
    """A cell holds some unknowns twice."""
    a, W = stokes(PeriodicRectangleMesh(4, 1, 1, 1, direction="both", quadrilateral=True))
    return a, []


def two_cells():
    """Some ranks own nothing."""
    a, W = stokes(UnitSquareMesh(1, 1))
    return a, [DirichletBC(W.sub(0), 0, 1)]


def facets():
    V = VectorFunctionSpace(UnitCubeMesh(2, 2, 2), "DG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    return inner(u, v) * dx + u[0]("+") * jump(v)[2] * dS, []


def rectangular():
    mesh = UnitSquareMesh(3, 3)
    return div(TrialFunction(VectorFunctionSpace(mesh, "CG", 2))) * TestFunction(FunctionSpace(mesh, "DG", 0)) * dx, []


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", [slip, periodic, two_cells, facets, rectangular])
def test_the_matrix_is_firedrakes(case):
    a, bcs = case()
    assert can_assemble(a, bcs)
    assembler, expected = Assembler(a, None, bcs), assemble(a, bcs=bcs, mat_type="aij").petscmat
    for _ in range(2):
        difference = assembler.assemble().duplicate(copy=True)
        difference.axpy(-1.0, expected)
        assert difference.norm() < 1e-14 * expected.norm()
        assert assembler.current().getBlockSizes() == expected.getBlockSizes()


@pytest.mark.parallel([1, 3])
def test_it_assembles_again_after_any_change_and_only_then():
    mesh = UnitSquareMesh(4, 4)
    field, number = Function(FunctionSpace(mesh, "CG", 1)).assign(1), Constant(1.0)
    (a, W), kept = stokes(mesh, field * number), field.dat.data
    assembler = Assembler(a, None, bcs := [DirichletBC(W.sub(0), 0, 1)])
    matrix = assembler.current()
    changes = [
        lambda: field.dat.data.__imul__(1 + (mesh.comm.rank == 0)),
        lambda: number.assign(3),
        lambda: mesh.coordinates.assign(2 * mesh.coordinates),
        lambda: matrix.scale(2),
        lambda: np.multiply(kept, 1 + (mesh.comm.size == 1), out=kept),  # PyOP2 cannot know of this one.
    ]
    for change in changes:
        change()
        assert assembler.current().norm() == pytest.approx(assemble(a, bcs=bcs, mat_type="aij").petscmat.norm(), 1e-13)
        state = matrix.stateGet()
        assert assembler.current().stateGet() == state


def solved_twice(change, condition=DirichletBC):
    """Return the residuals in the operator's own products, before and after a change of which PETSc is not told."""
    a, W = stokes(UnitSquareMesh(6, 6), viscosity := Constant(1.0))
    operator = assemble(a, bcs=condition(W.sub(0), 0, (1, 3, 4)), mat_type="matfree")
    solver, (x, b) = LinearSolver(operator, solver_parameters=IPM), operator.petscmat.createVecs()
    ksp, K = solver.ksp, operator.petscmat
    ksp.setOperators(K)
    b.setRandom()
    for _ in range(2):
        with solver.inserted_options():
            ksp.solve(b, x)
        yield (K * x - b).norm() / b.norm()
        change(viscosity, K.getPythonContext())


@pytest.mark.parallel([1, 3])
def test_products_follow_the_form():
    assert max(solved_twice(lambda viscosity, _: viscosity.assign(1.3))) < 1e-9


def test_an_operator_of_the_users_own_is_applied_as_it_is():
    class Scaled(ImplicitMatrixContext):
        def mult(self, mat, x, y):
            super().mult(mat, x, y)
            y.scale(1.001)

    assert max(solved_twice(lambda _, context: setattr(context, "__class__", Scaled))) < 1e-9


def test_a_condition_of_the_users_own_is_applied_as_it_is():
    class KeepingColumns(DirichletBC):
        def zero(self, r):
            pass

    assert max(solved_twice(lambda *_: None, KeepingColumns)) < 1e-9


@pytest.mark.parametrize(("options", "has_action"), [({}, False), ({"pc_ipm_rho": 1e6}, True)], ids=str)
def test_small_problem_with_a_broken_multiplier_needs_no_action_unless_it_is_steered(options, has_action, form_route):
    form_route.undo()
    problem = mixed.stokes(mixed.scott_vogelius(UnitSquareMesh(2, 2, diagonal="crossed")))
    PETSc.Log.begin()
    event = PETSc.Log.Event("firedrake.matrix_free.operators.ImplicitMatrixContext.mult")
    before = event.getPerfInfo()["count"]
    problem.solve({"mat_type": "matfree"} | options)
    assert (event.getPerfInfo()["count"] > before) == has_action and problem.errors()[0] < 1e-8
