"""Solve a system that your own code has saved in PETSc's binary format.

Save it by adding these options to that code, with an assembled matrix:

    -ksp_view_mat binary:matrix.dat -ksp_view_rhs binary:rhs.dat

Then:

    mpiexec -n 2 python examples/solve_binary.py -matrix matrix.dat -rhs rhs.dat [-solution x.dat] [PETSc options]

Without -rhs, the right-hand side is the vector after the matrix in its file, or else K times a random vector.
"""

import sys
from pathlib import Path

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

# What a file starts with, for 32-bit indices; a 64-bit build puts zeros first.
CLASS_IDS = {"matrix": (1211216).to_bytes(4, "big"), "vector": (1211214).to_bytes(4, "big")}


def open_binary(name: str, kind: str) -> PETSc.Viewer:
    """Return a viewer, or exit on every rank if the file does not start with an object of this kind."""
    if not Path(name).is_file():
        sys.exit(f"There is no file {name}.")
    width = PETSc.IntType().itemsize
    with open(name, "rb") as file:
        if file.read(width) != CLASS_IDS[kind].rjust(width, b"\0"):
            sys.exit(f"{name} is not a {kind} in PETSc's binary format with {8 * width}-bit indices.")
    return PETSc.Viewer().createBinary(name, "r")


def main() -> None:
    options = PETSc.Options()
    if not options.getString("matrix", ""):
        sys.exit(__doc__)
    viewer = open_binary(options["matrix"], "matrix")
    K = PETSc.Mat().load(viewer)
    x, b = K.createVecs()
    width = PETSc.IntType().itemsize
    matrix_bytes = width * (4 + K.getSize()[0]) + (width + 8) * K.getInfo()["nz_used"]
    if options.hasName("rhs"):
        b.load(open_binary(options["rhs"], "vector"))
    elif Path(options["matrix"]).stat().st_size > matrix_bytes:
        b.load(viewer)
    else:
        x.setRandom()
        K.mult(x, b)

    ksp = PETSc.KSP().create()
    ksp.setOperators(K)
    ksp.setType("preonly")
    ksp.pc.setType("python")
    ksp.pc.setPythonType("petsc_ipm.IPMPC")
    ksp.setFromOptions()
    start = PETSc.Log.getTime()
    ksp.solve(b, x)
    seconds = PETSc.Log.getTime() - start
    if ksp.getConvergedReason() < 0:
        sys.exit("The solver failed.")
    residual = (b - K @ x).norm() / (b.norm() or 1)
    PETSc.Sys.Print(f"{K.getSize()[0]} unknowns, {seconds:.2f} s, relative residual {residual:.1e}")
    if options.hasName("solution"):
        x.view(PETSc.Viewer().createBinary(options["solution"], "w"))


if __name__ == "__main__":
    main()
