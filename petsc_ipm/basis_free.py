"""Algorithm 1 for users who have matrices, but no basis for Q = DV."""

from copy import copy
from typing import Any

import numpy as np
import petsctools
from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import MatAction, anywhere, values
from petsc_ipm.linalg.entries import to_aij
from petsc_ipm.linalg.library import Database
from petsc_ipm.pc import IPMPC

_PARAMETERS = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "petsc_ipm.IPMPC"}


class BasisFreeSolver:
    """Solves A u + DᵀM p = F and D u = g, for u and for p in the range of D.

    D maps V into any space that holds DV, such as the values at quadrature points, and need
    not be onto. M is the Gram matrix of that space, which is real, and by default the identity.
    For a complex D, read Dᴴ. The penalty DᵀMD
    alone would not do: ‖Du‖ computed from it has only half the digits.

    `plugin` is the `IPMPC` that does the work, and has the step counts, histories and estimates.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        D: PETSc.Mat,
        M: PETSc.Mat | None = None,
        *,
        solver_parameters: dict[str, Any] | None = None,
        options_prefix: str | None = None,
    ) -> None:
        (values_here, unknowns_here), comm = D.getLocalSize(), A.comm.tompi4py()
        M = to_aij(M) if M else matrices.diagonal_matrix(np.ones(values_here), comm)
        if A.getSize() != (D.getSize()[1],) * 2 or M.getSize() != (D.getSize()[0],) * 2:
            raise IPMError(f"The sizes of A {A.getSize()}, D {D.getSize()} and M {M.getSize()} do not fit together.")
        sizes = A.getLocalSize() + M.getLocalSize()
        if anywhere(comm, sizes != (unknowns_here,) * 2 + (values_here,) * 2):
            raise IPMError("A and M must be split between ranks as the columns and the rows of D are.")
        D = to_aij(D)
        B = M.matMult(D)
        Bt = matrices.transposed(B).conjugate()
        K = PETSc.Mat().createNest([[A, Bt], [B, None]], comm=comm)
        self._gram, self._split = MatAction(copy(M)), unknowns_here
        self._x, self._b = K.createVecs()
        parameters = _PARAMETERS | petsctools.flatten_parameters(solver_parameters or {})
        self._options = petsctools.OptionsManager(parameters, options_prefix)
        self._options.options_object = Database()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(K)
        self._options.set_from_options(self.ksp)
        self.plugin: IPMPC = (self.ksp if self.ksp.getType() == "python" else self.ksp.pc).getPythonContext()
        self.plugin.setMultiplierIS(K.getNestISs()[0][1])
        self.plugin.setGramMatrix(M)
        self.plugin.setPenaltyOperator(A, Bt.matMult(D))

    def solve(
        self, F: PETSc.Vec, u: PETSc.Vec, p: PETSc.Vec, *, G: PETSc.Vec | None = None, g: PETSc.Vec | None = None
    ) -> None:
        """Solve into u and p, and raise `RuntimeError` on failure.

        Give either `g`, which must be in the range of D, or the functional `G`, which the first stage projects.
        """
        if G and g:
            raise IPMError("Give either the functional G or its representative g, not both.")
        sizes = [vec.getLocalSize() for vec in (F, u, p, G or g or p)]
        if anywhere(F.comm.tompi4py(), sizes != [self._split] * 2 + [self._x.getLocalSize() - self._split] * 2):
            raise IPMError("F and u must be split between ranks as the columns of D are, and p, G and g as its rows.")
        data = self._gram(values(g)) if g else values(G) if G else np.zeros(p.getLocalSize())
        self._b.setArray(np.concatenate([values(F), data]))
        self.plugin.setFirstStage(bool(G))
        with self._options.inserted_options():
            self.ksp.solve(self._b, self._x)
        if self.ksp.getConvergedReason() < 0:
            raise RuntimeError(f"The iterated penalty method failed. {self.plugin.message}")
        x = values(self._x)
        u.setArray(x[: self._split])
        p.setArray(x[self._split :])
