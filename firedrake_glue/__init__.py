"""Firedrake's side of `petsc_ipm`: UFL forms in, PETSc operators out.

A mixed problem needs nothing from here but the solver's options. The public classes are for
problems whose multiplier space has no basis.
"""

from firedrake_glue.problem import BasisFreeProblem, BasisFreeSolver

__all__ = ["BasisFreeProblem", "BasisFreeSolver"]
