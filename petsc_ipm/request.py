"""Everything that decides how a system is represented."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from petsc_ipm.arrays import Array
from petsc_ipm.inner import InnerKind
from petsc_ipm.options import Options


@dataclass(frozen=True)
class Hints:
    """What the user has said in code."""

    multipliers: PETSc.IS | None = None
    gram: PETSc.Mat | None = None
    penalty: tuple[PETSc.Mat, PETSc.Mat] | None = None  # A and P
    penalty_form: Callable[[Any, Any], Any] | None = None
    inner_product: Callable[[Any, Any], Any] | None = None


@dataclass(frozen=True)
class Request:
    """A system to represent. It holds the user's DM, so it must not outlive the set-up."""

    K: PETSc.Mat
    preconditioning: PETSc.Mat
    dm: PETSc.DM | None
    options: Options
    hints: Hints
    inner: InnerKind
    null_vectors: list[Array]  # the user's null space of K
