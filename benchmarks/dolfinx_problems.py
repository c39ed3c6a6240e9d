"""Problems as a user of DOLFINx writes them, for the checks and the benchmark. Each takes the solver's options."""

from itertools import count
from typing import Any

from mpi4py import MPI

# isort: split
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, assemble_matrix
from petsc4py import PETSc
from ufl import div, dot, dx, grad, inner
from ufl.core.expr import Expr

IPM = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}
# With room for the pivots that a zero block delays, and with null pivots detected.
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
LU |= {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_24": 1}
_prefixes = (f"problem_{number}_" for number in count())


def box(dimension: int, cells: int) -> mesh.Mesh:
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    return create(MPI.COMM_WORLD, *dimension * [cells])


class Flow:
    """A velocity and a pressure in one of DOLFINx's three layouts: "mixed", "blocked" or "nested".

    The velocity is zero on the boundary, but for the top if that is open.
    """

    def __init__(self, domain: mesh.Mesh, layout: str, elements: tuple, is_open: bool = True) -> None:
        self.is_mixed, self.x = layout == "mixed", ufl.SpatialCoordinate(domain)
        self.kind = {"mixed": None, "blocked": "mpi", "nested": "nest"}[layout]
        elements = [element(one[0], domain.basix_cell(), one[1], shape=one[2:] or None) for one in elements]
        if self.is_mixed:
            self.W = fem.functionspace(domain, mixed_element(elements))
            V, self.w = self.W.sub(0).collapse()[0], fem.Function(self.W)
        else:
            self.W = ufl.MixedFunctionSpace(*(fem.functionspace(domain, one) for one in elements))
            V, self.w = self.W.ufl_sub_space(0), [fem.Function(space) for space in self.W.ufl_sub_spaces()]
        side = domain.topology.dim - 1
        walls = mesh.locate_entities_boundary(domain, side, lambda x: np.full(x.shape[1], True))
        if is_open:
            walls = np.setdiff1d(walls, mesh.locate_entities_boundary(domain, side, lambda x: np.isclose(x[side], 1)))
        whole = [self.W.sub(0)] if self.is_mixed else []
        nodes = fem.locate_dofs_topological((*whole, V) if whole else V, side, walls)
        self.bcs = [fem.dirichletbc(fem.Function(V), nodes, *whole)]
        self.force = ufl.as_vector([ufl.sin(3 * self.x[1])] + side * [self.x[0] ** 2])

    @property
    def fields(self) -> Any:
        return ufl.split(self.w) if self.is_mixed else self.w

    def problem(self, cls: type, forms: Any, options: dict) -> LinearProblem | NonlinearProblem:
        forms = forms if self.is_mixed else map(ufl.extract_blocks, forms)
        options = options | {"ksp_error_if_not_converged": True}
        keywords = {"bcs": self.bcs, "kind": self.kind, "petsc_options": options}
        return cls(*forms, u=self.w, petsc_options_prefix=next(_prefixes), **keywords)


Posed = tuple[Flow, LinearProblem | NonlinearProblem]


def lagrange(domain: mesh.Mesh, degree: int = 2) -> tuple:
    return ("Lagrange", degree, domain.geometry.dim), ("Lagrange", 1)


def stokes_form(u: Expr, p: Expr, v: Expr, q: Expr) -> ufl.Form:
    return (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx


def stokes(
    domain: mesh.Mesh,
    options: dict,
    layout: str = "mixed",
    elements: tuple | None = None,
    is_open: bool = True,
    stabilisation: float = 0.0,
    sign: int = 1,
) -> Posed:
    """Taylor–Hood elements by default. The stabilisation is Brezzi and Pitkäranta's, and `sign` is on q's rows."""
    flow = Flow(domain, layout, elements or lagrange(domain), is_open)
    (u, p), (v, q) = ufl.TrialFunctions(flow.W), ufl.TestFunctions(flow.W)
    q = q if sign == 1 else sign * q
    a, L = stokes_form(u, p, v, q), (inner(flow.force, v) + inner(fem.Constant(domain, PETSc.ScalarType(0)), q)) * dx
    if stabilisation:
        a -= stabilisation * ufl.CellDiameter(domain) ** 2 * inner(grad(p), grad(q)) * dx
    return flow, flow.problem(LinearProblem, (a, L), options)


def stabilised(domain: mesh.Mesh, options: dict, layout: str = "mixed", sign: int = 1) -> Posed:
    return stokes(domain, options, layout, lagrange(domain, 1), stabilisation=0.1, sign=sign)


def scott_vogelius(domain: mesh.Mesh, options: dict, layout: str = "mixed") -> Posed:
    return stokes(domain, options, layout, (("Lagrange", 4, 2), ("DG", 3)))


def darcy(domain: mesh.Mesh, options: dict, layout: str = "mixed", degree: int = 1) -> Posed:
    """The permeability varies by a factor of 10⁴."""
    flow = Flow(domain, layout, (("RT", degree), ("DG", degree - 1)))
    (u, p), (v, q), x = ufl.TrialFunctions(flow.W), ufl.TestFunctions(flow.W), flow.x
    a = (100 ** (ufl.sin(5 * x[0]) * ufl.cos(4 * x[1])) * inner(u, v) - p * div(v) - q * div(u)) * dx(degree=2 * degree)
    return flow, flow.problem(LinearProblem, (a, (inner(flow.force, v) + x[0] * q) * dx(degree=2 * degree)), options)


def navier_stokes(domain: mesh.Mesh, options: dict, layout: str = "mixed") -> Posed:
    flow = Flow(domain, layout, lagrange(domain))
    (u, p), (v, q) = flow.fields, ufl.TestFunctions(flow.W)
    F = stokes_form(u, p, v, q) + inner(dot(grad(u), u) - 3000 * flow.force, v) * dx
    options = options | {"snes_rtol": 1e-11, "snes_stol": 0, "snes_error_if_not_converged": True}
    return flow, flow.problem(NonlinearProblem, (F,), options)


def stokes_eigenvalues(domain: mesh.Mesh, options: dict, number: int) -> tuple[np.ndarray, PETSc.KSP]:
    """Return the least eigenvalues in a closed box, by SLEPc's shift-and-invert."""
    from slepc4py import SLEPc

    flow = Flow(domain, "mixed", lagrange(domain), is_open=False)
    (u, p), (v, q) = ufl.TrialFunctions(flow.W), ufl.TestFunctions(flow.W)
    K = assemble_matrix(fem.form(stokes_form(u, p, v, q)), flow.bcs)
    M = assemble_matrix(fem.form(inner(u, v) * dx), flow.bcs, diag=0.0)
    K.assemble()
    M.assemble()
    eps, prefix = SLEPc.EPS().create(domain.comm), next(_prefixes)
    settings = {
        "eps_gen_non_hermitian": None,
        "eps_nev": number,
        "eps_target": 10,
        "eps_tol": 1e-10,
        "st_type": "sinvert",
    }
    for name, value in (settings | {f"st_{name}": value for name, value in options.items()}).items():
        PETSc.Options(prefix)[name] = value
    eps.setOptionsPrefix(prefix)
    eps.setOperators(K, M)
    eps.setFromOptions()
    eps.solve()
    assert eps.getConverged() >= number
    return np.array([eps.getEigenvalue(i) for i in range(number)]), eps.getST().getKSP()


def integral(form: ufl.Form) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))
