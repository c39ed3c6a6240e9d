"""What the pattern of a matrix says of its factorisation: the package, the ordering, and the size of the factors."""

from dataclasses import replace

from petsc4py import PETSc

from petsc_ipm.linalg import matrices
from petsc_ipm.linalg.arrays import largest
from petsc_ipm.options import InnerOptions, overridden
from petsc_ipm.preconditioners.factorisation import Factorisation

# Nested dissection takes a third of AMD's operations on a large mesh. But PORD aborts on a full matrix, and on a
# five-point stencil it takes longer than the factorisation.
DISSECTION_ROWS, DISSECTION_ROW_LENGTH, DISSECTION_DENSITY = 5000, 6, 0.1
DENSE_ROW = 10  # times the root of the rows, as in Amestoy, Davis and Duff's AMD: other orderings take quadratic time
SHORT_ROWS = 8  # entries: MUMPS's fronts are then so small that its solves take four to ten times as long as CHOLMOD's
DISSECTION_GAIN = 0.7  # nested dissection's flops and entries over AMF's, in 3D at the sizes where multigrid is close


def _mean_length(matrix: PETSc.Mat) -> float:
    return matrix.getInfo()["nz_used"] / matrix.getSize()[0]


def ordering(matrix: PETSc.Mat) -> tuple[str, str]:
    """Return MUMPS's ordering for a matrix, and the reason."""
    rows, length = matrix.getSize()[0], _mean_length(matrix)
    if matrix.getType() in ("seqaij", "mpiaij") and rows > DISSECTION_ROWS:
        longest = largest(matrix.comm.tompi4py(), matrices.row_lengths(matrix))
        if longest > DENSE_ROW * max(rows**0.5, length):
            return "QAMD", f"one of the matrix's {rows} rows has {longest:.0f} entries"
    is_mesh = rows > DISSECTION_ROWS and DISSECTION_ROW_LENGTH < length < DISSECTION_DENSITY * rows
    return "PORD" if is_mesh else "AMD", f"the matrix has {rows} rows of {length:.0f} entries"


def for_definite(matrix: PETSc.Mat, options: InnerOptions) -> InnerOptions:
    """Return the options for a matrix that is symmetric and needs no pivoting: with CHOLMOD where that is faster."""
    is_free = options.by_mumps and not options.given and PETSc.Sys.hasExternalPackage("cholmod")
    suits = matrix.getType() == "seqaij" and matrix.getSize()[0] > DISSECTION_ROWS and _mean_length(matrix) < SHORT_ROWS
    return replace(options, pc_factor_mat_solver_type="cholmod") if is_free and suits else options


def analysed(K: PETSc.Mat) -> tuple[float, float]:
    """Return the flops and the entries of one triangular factor, from an ordering that costs little."""
    settings = {"mat_mumps_icntl_6": 0, "mat_mumps_icntl_12": 1}  # The values play no part.
    with overridden(prefix := "ipm_private_", settings):
        solver = Factorisation(K, InnerOptions(prefix), "cholesky", "QAMD" if ordering(K)[0] == "QAMD" else "AMF")
        found = solver.analyse()
    solver.destroy()
    return DISSECTION_GAIN * found.flops, DISSECTION_GAIN * found.entries
