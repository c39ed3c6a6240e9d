"""The null multipliers, such as the constant pressure of an enclosed flow. Bases are orthonormal in Q."""

import numpy as np

from petsc_ipm.linalg.arrays import Array, dot, probe
from petsc_ipm.preconditioners.base import Preconditioner
from petsc_ipm.system.saddle import System

FEW = 4  # are worth a basis: the constant, and one for each singular corner of a box
MOST_STEPS = 8  # for one to stand out from the rest
LEAST_SHARE = 1e-9  # of a null multiplier in a random p


def part(system: System, basis: list[Array], functional: Array) -> Array:
    """Return the projection of M⁻¹ · functional onto a basis."""
    return sum((dot(system.comm, z, functional) * z for z in basis), np.zeros(len(functional)))


def orthonormal(system: System, multipliers: list[Array]) -> list[Array]:
    """Return a basis of their span."""
    basis: list[Array] = []
    for p in multipliers:
        p = p - part(system, basis, system.gram.mult(p))
        basis.append(p / system.length(p))
    return basis


def search(exact: Preconditioner, transposed: bool) -> list[Array] | None:
    """Return a basis, or None if there are many or some other multiplier is nearly null.

    They are what exact steps with ρ = λ leave of an error in p.
    """
    system, basis = exact.system, list[Array]()
    if exact.traits.inf_sup:  # Its set-up has shown that there are none.
        return basis
    for seed in range(FEW + 1):
        p = probe(system.comm, len(diagonal := system.gram.diagonal()), 30 + seed) / diagonal**0.5
        p /= system.length(p)
        for _ in range(MOST_STEPS):
            p = -exact.apply(system.join(0, system.gram.mult(p)), transposed)[system.p] / exact.rho
            p -= part(system, basis, system.gram.mult(p))
            if (length := system.length(p)) < LEAST_SHARE:
                return basis
            if system.is_null(p, transposed):
                basis.append(p / length)
                break
        else:
            return None
    return None
