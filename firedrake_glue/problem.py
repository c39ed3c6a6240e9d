"""Algorithm 1: saddle point problems whose multiplier space Q = DV has no known basis."""

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.core.expr import Expr

import petscrc
from firedrake_glue.conditions import carried_over
from firedrake_glue.penalty import l2_product
from petsc_ipm import IPMPC, IPMError


class BasisFreeProblem:
    """Find u in V and p in Q = DV such that, for all v in V and q in Q,

        a(u, v) + (Dv, p)_Q = F(v),    (Du, q)_Q = G(q).

    `a` and `F` are forms on V, which may be mixed; F may also be 0 or a Cofunction. `D` applies D to a UFL
    expression, as ``div`` does. The Function `u` receives the solution, under the Dirichlet conditions `bcs`.
    `inner_product` is a function of (p, q), and `G` one of q, that returns the form. The first stage finds the
    representative of G in DV, unless that expression is given in its place, as `g`.
    """

    def __init__(
        self,
        a: ufl.Form,
        F: Any,
        D: Callable[[Expr], Expr],
        u: fd.Function,
        bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
        *,
        inner_product: Callable[[Expr, Expr], ufl.Form] = l2_product,
        G: Callable[[Expr], ufl.Form] | None = None,
        g: Expr | None = None,
        form_compiler_parameters: dict[str, Any] | None = None,
    ) -> None:
        if G is not None and g is not None:
            raise IPMError("Give either the functional G or its representative g, not both.")
        if G is not None and (isinstance(G, ufl.BaseForm) or not callable(G)):
            raise IPMError("G must be a function of q that returns a form, such as: lambda q: inner(f, q) * dx.")
        if not isinstance(a, ufl.Form) or [v.function_space() for v in a.arguments()] != 2 * [u.function_space()]:
            raise IPMError("a must be a bilinear form on the function space of u.")
        if g is not None and ufl.as_ufl(g).ufl_shape != D(u).ufl_shape:
            raise IPMError(f"g has shape {ufl.as_ufl(g).ufl_shape}, but Du has shape {D(u).ufl_shape}.")
        self.a, self.F, self.D, self.u = a, F, D, u
        self.bcs = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs or ())
        self.inner_product, self.G, self.g = inner_product, G, g
        self.form_compiler_parameters = form_compiler_parameters


class BasisFreeSolver:
    """Solves a `BasisFreeProblem` with `petsc_ipm.IPMPC`, whose options it takes in `solver_parameters`.

    Repeated solves share a factorisation until `a` changes. `plugin` is the `IPMPC`, with its estimates.

    Du is held as a broken polynomial, which takes no basis for its range: starting from zero, p
    never leaves DV. It is the paper's Dw − nρg, without the cancellation in that difference.
    """

    def __init__(
        self,
        problem: BasisFreeProblem,
        *,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: dict[str, Any] | None = None,
    ) -> None:
        self._problem = problem
        D, product, V = problem.D, problem.inner_product, problem.u.function_space()
        Q = _broken_space(V, D(fd.TestFunction(V)))
        W = fd.MixedFunctionSpace([*V, Q])
        (u, p), (v, q) = _parts(fd.TrialFunction(W), V), _parts(fd.TestFunction(W), V)
        test, trial = problem.a.arguments()
        K = ufl.replace(expand_derivatives(problem.a), {test: v, trial: u}) + product(p, D(v)) + product(D(u), q)

        self._rhs = fd.Cofunction(W.dual())
        G = problem.G if problem.g is None else lambda q: product(problem.g, q)
        self._data = None if G is None else G(fd.TestFunction(Q))
        self._x = fd.Function(W)
        self._bcs = [(bc, carried_over(bc, _same_part(bc, V, W))) for bc in problem.bcs]
        bcs, compiler = [bc for _, bc in self._bcs], problem.form_compiler_parameters
        mixed = fd.LinearVariationalProblem(K, self._rhs, self._x, bcs, form_compiler_parameters=compiler)
        hints = {
            "ipm_inner_product": product,
            "ipm_penalty": lambda u, v: product(D(u), D(v)),
            "ipm_penalty_is_tentative": True,
        }
        parameters = petscrc.parameters("direct") | petsctools.flatten_parameters(solver_parameters or {})
        parameters[f"{'ksp' if parameters['ksp_type'] == 'python' else 'pc'}_ipm_multiplier_fields"] = len(V)
        self._solver = fd.LinearVariationalSolver(
            mixed, solver_parameters=parameters, options_prefix=options_prefix, appctx=(appctx or {}) | hints
        )
        ksp = self._solver.snes.ksp
        self.plugin: IPMPC = (ksp if ksp.getType() == "python" else ksp.pc).getPythonContext()
        self.plugin.setFirstStage(None if self._data is None else problem.G is not None)
        self.p = fd.Function(Q, name="p")

    def solve(self) -> tuple[fd.Function, fd.Function]:
        """Return u and p. On failure, raise Firedrake's `ConvergenceError` and leave both as they were."""
        problem = self._problem
        *forces, data = self._rhs.subfunctions
        if isinstance(problem.F, ufl.BaseForm) and not problem.F.empty():
            assembled = fd.assemble(problem.F, form_compiler_parameters=problem.form_compiler_parameters)
            for force, part in zip(forces, assembled.subfunctions, strict=True):
                part.dat.copy(force.dat)
        if self._data is not None and not self._data.empty():
            fd.assemble(self._data, form_compiler_parameters=problem.form_compiler_parameters).dat.copy(data.dat)
        for given, bc in self._bcs:
            bc.function_arg = given._original_arg
        self._x.zero()
        try:
            self._solver.solve()
        except fd.ConvergenceError as error:
            raise fd.ConvergenceError(f"The iterated penalty method failed. {self.plugin.message}") from error
        for target, source in zip([*problem.u.subfunctions, self.p], self._x.subfunctions, strict=True):
            source.dat.copy(target.dat)
        return problem.u, self.p

    @property
    def steps(self) -> tuple[int, int]:
        """The inner solves of the first and of the second stage."""
        first = self.plugin.first_stage_iterations
        return first, self.plugin.iterations - first

    @property
    def histories(self) -> tuple[list[float], list[float]]:
        """‖Du − g‖ after each step of the first and of the second stage."""
        return self.plugin.first_stage_history, self.plugin.history


def _broken_space(V: fd.FunctionSpace, Dv: Expr) -> fd.FunctionSpace:
    """Return discontinuous polynomials that hold DV on affine cells, and determine its kernel on curved ones."""
    mesh = V.mesh().unique()
    degree = int(np.max(estimate_total_polynomial_degree(expand_derivatives(Dv))))
    geometry = int(np.max(mesh.ufl_coordinate_element().degree()))
    degree += (geometry - 1) * (mesh.topological_dimension - 1)
    # A macro element's derivatives are polynomials only on the pieces of a cell.
    variants = [field.ufl_element().variant() for field in V if field.finat_element.complex.is_macrocell()]
    if mesh.ufl_cell().is_simplex:
        element = fd.FiniteElement("DG", mesh.ufl_cell(), degree, variant=variants[0] if variants else None)
    else:
        element = fd.FunctionSpace(mesh, "DQ", degree).ufl_element()
    if len(Dv.ufl_shape) == 1:
        element = fd.VectorElement(element, dim=Dv.ufl_shape[0])
    elif Dv.ufl_shape:
        element = fd.TensorElement(element, shape=Dv.ufl_shape)
    return fd.FunctionSpace(mesh, element)


def _parts(argument: fd.Argument, V: fd.FunctionSpace) -> tuple[Expr, Expr]:
    """Split an argument on V × Q into one that is shaped like V's, and the multiplier."""
    *fields, multiplier = fd.split(argument)
    if len(V) == 1:
        return fields[0], multiplier
    return fd.as_vector([field[i] for field in fields for i in np.ndindex(field.ufl_shape)]), multiplier


def _same_part(bc: fd.DirichletBC, V: fd.FunctionSpace, W: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return the field or component of W that corresponds to the one on which a condition acts."""
    part = W if len(V) > 1 else W.sub(0)
    for index in bc._indices:
        part = part.sub(index)
    return part
