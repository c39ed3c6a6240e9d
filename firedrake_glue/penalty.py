"""The penalty (Du, Dv), with D read off the user's off-diagonal block."""

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives


def is_broken(Q: fd.FunctionSpace) -> bool:
    """Return whether each unknown of a one-field space belongs to a single cell."""
    if Q.ufl_element().family() == "Real":
        return False
    element = Q.finat_element
    interior = element.entity_dofs()[element.cell.get_dimension()]
    return sum(map(len, interior.values())) == element.space_dimension()


def l2_product(p: ufl.core.expr.Expr, q: ufl.core.expr.Expr) -> ufl.Form:
    """Return the L² inner product."""
    return ufl.inner(p, q) * ufl.dx(domain=ufl.domain.extract_unique_domain(q))


def derive_penalty(block: ufl.Form, weight: ufl.core.expr.Expr) -> ufl.Form | None:
    """Return weight · (Du, Dv) for a block (Dv, p), or None if it has no such cell integrals.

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
        parts = [expand_derivatives(ufl.replace(integrand, {p: constant(unit, p)})) for unit in units]
        product = sum(ufl.replace(Dv, {v: u}) * Dv for Dv in parts if not isinstance(Dv, ufl.classes.Zero))
        if not isinstance(product, int):
            integrals.append(region[0].reconstruct(integrand=weight * product))
    return ufl.Form(integrals) if integrals else None


def constant(value: np.ndarray, like: fd.Argument) -> ufl.core.expr.Expr:
    """Return an expression with these entries, to stand in for an argument."""
    return ufl.as_tensor(value.tolist()) if like.ufl_shape else ufl.as_ufl(1.0)


def weighted(form: ufl.Form, weight: ufl.core.expr.Expr) -> ufl.Form:
    """Return the form with each integrand multiplied by a weight."""
    integrals = []
    for integral in form.integrals():
        factor = weight("+") if integral.integral_type().startswith("interior") else weight
        integrals.append(integral.reconstruct(integrand=factor * integral.integrand()))
    return ufl.Form(integrals)
