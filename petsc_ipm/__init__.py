"""Solve saddle point systems in PETSc by the iterated penalty method.

Add ``-ksp_type preonly -pc_type python -pc_python_type petsc_ipm.IPMPC`` to a program's options.
"""

from petsc_ipm.basis_free import BasisFreeSolver
from petsc_ipm.errors import IPMError, IPMWarning
from petsc_ipm.ksp import IPMKSP
from petsc_ipm.pc import IPMPC

__all__ = ["IPMKSP", "IPMPC", "BasisFreeSolver", "IPMError", "IPMWarning"]
