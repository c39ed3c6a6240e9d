"""How constants and continuous piecewise linear functions lie in an element, from its basis on the reference cell."""

from contextlib import suppress

import firedrake as fd
import numpy as np
from FIAT.quadrature_schemes import create_quadrature
from finat.physically_mapped import PhysicallyMappedElement
from finat.point_set import PointSet
from gem.interpreter import evaluate

from firedrake_glue.cells import FieldCells
from petsc_ipm.system.interface import Array, Cells

EXACT = 1e-9  # a misfit or a coefficient below this is rounding
NO_BASIS = "Real", "HDiv Trace", "Quadrature", "Boundary Quadrature"  # families with no values throughout a cell


class _Basis:
    """The basis of a space's scalar element, or its H(div) element, at the points of a quadrature rule."""

    def __init__(self, V: fd.FunctionSpace) -> None:
        self.finat = getattr(V.finat_element, "base_element", V.finat_element)
        has_table = not isinstance(self.finat, PhysicallyMappedElement) and V.ufl_element().family() not in NO_BASIS
        self.mapping = None  # unless the basis can be tabulated
        with suppress(NotImplementedError, TypeError, ValueError):  # FIAT has no one error for what it lacks.
            if has_table:
                rule = create_quadrature(self.finat.complex, 2 * int(np.max(self.finat.degree)) + 2)
                self.rule: tuple[Array, Array] = rule.get_points(), rule.get_weights()
                self.values, self.derivatives = self.at(self.rule[0])
                self.mapping = self.finat.mapping

    def at(self, points: Array) -> tuple[Array, list[Array]]:
        """Return the values and the derivatives, with a row for each function and the points last."""
        point_set, units = PointSet(points), np.eye(points.shape[1], dtype=int)
        tables = self.finat.basis_evaluation(1, point_set)
        results = evaluate([tables[tuple(order)] for order in (0 * units[0], *units)])
        arrays = (np.moveaxis(result.broadcast(point_set.indices), 0, -1) for result in results)
        shape = self.finat.space_dimension(), *self.finat.value_shape
        values, *derivatives = (np.broadcast_to(x.reshape(*shape, -1), (*shape, len(points))) for x in arrays)
        return values, derivatives

    def fit(self, values: Array) -> Array | None:
        """Return the coefficients of functions with these values at the rule's points, if the element holds them."""
        table = self.values
        coefficients = np.linalg.lstsq(table.T, values.T, rcond=None)[0]
        is_exact = np.abs(coefficients.T @ table - values).max() < EXACT
        return coefficients * (np.abs(coefficients) > EXACT) if is_exact else None


def unit(Q: fd.FunctionSpace) -> Array | None:
    """Return the coefficients of the function 1 on a cell, if Q is a scalar space that holds it."""
    basis = _Basis(Q)
    if Q.value_shape or basis.mapping != "affine":
        return None
    ones = basis.fit(np.ones((1, len(basis.rule[0]))))
    return None if ones is None else ones[:, 0]


class LinearFunctions:
    """The `LinearSpace` under a field."""

    def __init__(self, P1: fd.FunctionSpace, embedding: Array, outward: Array | None, is_split: bool) -> None:
        self._P1, self.embedding, self.outward, self.is_split = P1, embedding, outward, is_split

    def cells(self) -> Cells:
        return FieldCells(self._P1)

    def points(self) -> Array:
        mesh = self._P1.mesh()
        x, space = mesh.coordinates, fd.VectorFunctionSpace(mesh, "CG", 1)
        x = x if x.ufl_element() == space.ufl_element() else fd.Function(space).interpolate(x)
        return x.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def linear_space(V: fd.FunctionSpace) -> LinearFunctions | None:
    """Return P1 under a space that holds it or, for H(div), under the multipliers of its hybridisation."""
    basis = _Basis(V)
    is_flux = basis.mapping == "contravariant piola" and V.block_size == 1 and not basis.finat.complex.is_macrocell()
    if not (is_flux or (basis.mapping == "affine" and not basis.finat.value_shape)):
        return None
    P1, (points, weights) = fd.FunctionSpace(V.mesh(), "CG", 1), basis.rule
    hats, slopes = _Basis(P1).at(points)
    if not is_flux:
        # Alfeld's split has one new vertex, which is inside the cell.
        pieces, cell = basis.finat.complex, basis.finat.cell
        is_split = pieces.is_macrocell() and len(pieces.get_vertices()) == len(cell.get_vertices()) + 1
        embedding = basis.fit(hats)
        return None if embedding is None else LinearFunctions(P1, embedding, None, is_split)
    # By Gauss's theorem, the flux of each hat function times each basis function.
    values, derivatives = basis.values, basis.derivatives
    fluxes = np.einsum("inip,vp,p->nv", derivatives, hats, weights)
    fluxes += np.einsum("nip,ivp,p->nv", values, slopes, weights)
    outward = np.zeros(len(values))
    for dimension, entities in basis.finat.entity_dofs().items():
        for nodes in entities.values() if np.sum(dimension) == len(slopes) - 1 else ():
            totals = fluxes[nodes].sum(axis=1)
            outward[nodes] = np.sign(totals[np.abs(totals).argmax()]) if nodes else 0
    return LinearFunctions(P1, outward[:, None] * fluxes * (np.abs(fluxes) > EXACT), outward, False)
