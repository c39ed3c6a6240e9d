"""Which blocks a mixed form has, in one pass: to cut each out would take longer than a small solve."""

from itertools import product

import numpy as np
import ufl
from ufl.classes import Argument, Division, FixedIndex, Grad, Indexed, Product, Restricted
from ufl.corealg.traversal import unique_post_traversal

from petsc_ipm.system.interface import Mask

Term = frozenset[tuple[int, int]]  # the number and the field of each argument in a product


def couplings(form: ufl.Form) -> Mask:
    """Return false for blocks that are zero, given a form whose derivatives and algebra have been expanded."""
    W = form.arguments()[1].function_space()
    field_of = np.repeat(range(len(W)), [V.value_size for V in W])
    terms: dict[ufl.core.expr.Expr, set[Term]] = {}
    found = np.zeros((len(W),) * 2, dtype=bool)
    for integral in form.integrals():
        for node in unique_post_traversal(integral.integrand()):
            parts = [terms[operand] for operand in node.ufl_operands if terms[operand]]
            if isinstance(node, Argument):
                terms[node] = {frozenset([(node.number(), field)]) for field in range(len(W))}
            elif component := _component(node):
                terms[node] = {frozenset([(component[0], field_of[component[1]])])}
            elif isinstance(node, Product | Division) and parts:
                terms[node] = {frozenset().union(*factors) for factors in product(*parts)}
            else:
                terms[node] = set().union(*parts)
        for fields in map(dict, terms[integral.integrand()]):
            found[fields.get(0, slice(None)), fields.get(1, slice(None))] = True  # An operator may hide an argument.
    return found


def _component(node: ufl.core.expr.Expr) -> tuple[int, int] | None:
    """Return the number of an argument and of its component, if the node is that or one of its derivatives."""
    if not isinstance(node, Indexed):
        return None
    operand, indices = node.ufl_operands
    while isinstance(operand, Grad | Restricted):
        (operand,) = operand.ufl_operands
    is_one = isinstance(operand, Argument) and len(operand.function_space()) > 1 and isinstance(indices[0], FixedIndex)
    return (operand.number(), int(indices[0])) if is_one else None
