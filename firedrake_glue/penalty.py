"""The penalty (Du, Dv), with D read off the user's off-diagonal block, and the field that shows its scale."""

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives


def l2_product(p: ufl.core.expr.Expr, q: ufl.core.expr.Expr) -> ufl.Form:
    """Return the L² inner product."""
    return ufl.inner(p, q) * ufl.dx(domain=ufl.domain.extract_unique_domain(q))


def derive_penalty(block: ufl.Form) -> ufl.Form | None:
    """Return (Du, Dv) for a block (Dv, p), or None if it has no such cell integrals.

    D is found by putting constants in place of p. That ignores derivatives of p and facet
    terms, and presumes DV ⊂ Q, so the caller must check the result against BᵀM⁻¹B.
    """
    v, p = block.arguments()
    u = fd.TrialFunction(v.function_space())
    units = np.eye(int(np.prod(p.ufl_shape))).reshape(-1, *p.ufl_shape)
    regions: dict[object, list[ufl.Integral]] = {}
    for integral in block.integrals_by_type("cell"):
        regions.setdefault(integral.subdomain_id(), []).append(integral)

    integrals = []
    for region in regions.values():
        integrand = sum(integral.integrand() for integral in region)
        parts = [expand_derivatives(ufl.replace(integrand, {p: _constant(unit, p)})) for unit in units]
        product = sum(ufl.replace(Dv, {v: u}) * Dv for Dv in parts if not isinstance(Dv, ufl.classes.Zero))
        if not isinstance(product, int):
            integrals.append(region[0].reconstruct(integrand=product))
    return ufl.Form(integrals) if integrals else None


def _constant(value: np.ndarray, like: fd.Argument) -> ufl.core.expr.Expr:
    """Return an expression with these entries, to stand in for an argument."""
    return ufl.as_tensor(value.tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def weighted(form: ufl.Form, weight: ufl.core.expr.Expr) -> ufl.Form:
    """Return the form with each integrand multiplied by a weight."""
    integrals = []
    for integral in form.integrals():
        factor = weight("+") if integral.integral_type().startswith("interior") else weight
        integrals.append(integral.reconstruct(integrand=factor * integral.integrand()))
    return ufl.Form(integrals)


def has_mass_term(a: ufl.Form) -> bool:
    """Return whether a cell integral of the form acts on a field itself, and not only on its derivatives."""
    trial = a.arguments()[1]
    uniform = {trial: _constant(np.ones(trial.ufl_shape), trial)}
    integrands = (expand_derivatives(ufl.replace(i.integrand(), uniform)) for i in a.integrals_by_type("cell"))
    return not all(isinstance(integrand, ufl.classes.Zero) for integrand in integrands)


def smooth_function(V: fd.FunctionSpace) -> fd.Function | None:
    """Return a field that varies on the scale of the domain, or None for an element with no interpolation."""
    mesh = V.mesh().unique()
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    low, high = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    V.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    V.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    x, v = fd.SpatialCoordinate(mesh) - fd.Constant((low + high) / 2), fd.Function(V)
    # The position has a divergence and, once sheared, a curl and a gradient too.
    for field in v.subfunctions:
        parts = [x[i % len(low)] + 0.5 * i * x[(i + 1) % len(low)] for i in range(field.function_space().value_size)]
        try:
            field.interpolate(ufl.as_tensor(np.reshape(parts, field.ufl_shape)) if field.ufl_shape else parts[0])
        except NotImplementedError:
            return None
    return v
