"""Distributed vectors held as each rank's own numpy array.

The iteration works on arrays, not Vecs, because petsc4py frees a parallel Vec only at a
collective clean-up: temporaries would pile up over many solves.

Unknowns and residuals have PETSc's scalars, which may be complex. Sizes and weights are real.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

Array = NDArray[Any]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
Action = Callable[[Array], Array]

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"
EPS = float(np.finfo(float).eps)
DEPENDENT = 1e-8  # a unit vector with less than this outside the span of the others adds only rounding to it
_EXPONENT = 1000  # of two, short of overflow


class MatAction:
    """A Mat that is applied to arrays."""

    def __init__(self, mat: PETSc.Mat) -> None:
        self.mat = mat
        self._right, self._left = mat.createVecs()

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        return self.of(self.mat, x, transposed)

    def of(self, mat: PETSc.Mat, x: Array, transposed: bool) -> Array:
        """Return the product with a matrix of the same layout."""
        source, target = (self._left, self._right) if transposed else (self._right, self._left)
        source.setArray(x)
        (mat.multTranspose if transposed else mat.mult)(source, target)
        return values(target)


class RealAction(MatAction):
    """The same for a Mat of sizes or weights."""

    def __call__(self, x: Array, transposed: bool = False) -> Array:
        return super().__call__(x, transposed).real


def zeros(size: int) -> Array:
    """Return a vector of PETSc's scalars."""
    return np.zeros(size, SCALAR)


def by_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function to vectors, or to the rows of arrays that hold several."""
    return function(*arrays) if arrays[0].ndim == 1 else np.array(list(map(function, *arrays)))


def values(vec: PETSc.Vec) -> Array:
    """Return a copy of this rank's entries."""
    with vec.getBuffer(readonly=True) as array:
        return array.copy()


def as_vec(x: NDArray, comm: MPI.Comm) -> PETSc.Vec:
    """Return a new Vec with these local entries."""
    return PETSc.Vec().createWithArray(np.array(x, dtype=SCALAR), size=(len(x), None), comm=comm)


def sums(comm: MPI.Comm, *terms: ArrayLike) -> list[float]:
    """Add up several real numbers over the ranks in one reduction."""
    return _totals(comm, np.array(terms, dtype=float))


def scalar_sums(comm: MPI.Comm, *terms: ArrayLike) -> list[complex]:
    """The same for PETSc's scalars."""
    return _totals(comm, np.array(terms, dtype=SCALAR))


def _totals(comm: MPI.Comm, terms: Array) -> list:
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, terms)
    return terms.tolist()


def _highest(comm: MPI.Comm, value: float) -> float:
    if comm.size == 1:
        return value
    comm.Allreduce(MPI.IN_PLACE, buffer := np.array(value, float), MPI.MAX)
    return float(buffer)


def count(comm: MPI.Comm, mask: Mask) -> int:
    """Return how many entries are true, over all ranks."""
    return comm.allreduce(int(np.count_nonzero(mask)))


def first_row(comm: MPI.Comm, size: int) -> int:
    """Return the global number of this rank's first entry."""
    return MPI.Intracomm(comm).scan(size) - size


def inner(x: Array, y: Array) -> float:
    """Return this rank's share of a product xᴴy that is real, such as a squared norm."""
    return float(np.vdot(x, y).real)


def squared(x: Array) -> Array:
    """Return the squares of the magnitudes."""
    return (x * x.conj()).real if np.iscomplexobj(x) else x * x


def phase(x: Array) -> Array:
    """Return each entry over its magnitude, or one for zero."""
    return np.divide(x, np.abs(x), out=np.ones_like(x), where=x != 0) if np.iscomplexobj(x) else np.copysign(1.0, x)


def dot(comm: MPI.Comm, x: Array, y: Array) -> complex:
    """Return the Euclidean inner product xᴴy."""
    return scalar_sums(comm, np.vdot(x, y))[0]


def norm(comm: MPI.Comm, x: Array) -> float:
    """Return the Euclidean norm."""
    return sums(comm, inner(x, x))[0] ** 0.5


def outside(comm: MPI.Comm, basis: list[Array], x: Array) -> Array:
    """Return the part of x that is orthogonal to an orthonormal basis."""
    for z in basis:
        x = x - dot(comm, z, x) * z
    return x


def orthonormal(comm: MPI.Comm, vectors: list[Array]) -> list[Array]:
    """Return a basis of the span of vectors whose length is about one, or more."""
    basis: list[Array] = []
    for z in vectors:
        if (length := norm(comm, z := outside(comm, basis, z))) > DEPENDENT:
            basis.append(z / length)
    return basis


def attached_vectors(null_space: PETSc.NullSpace | None, size: int) -> list[Array]:
    """Return those of a null space, of which this rank has `size` entries."""
    if not null_space:
        return []
    constant = [np.full(size, sums(null_space.comm.tompi4py(), size)[0] ** -0.5)] if null_space.hasConstant() else []
    return constant + [values(vec) for vec in null_space.getVecs()]


def largest(comm: MPI.Comm, x: NDArray) -> float:
    """Return the largest magnitude of an entry, or zero if there is none. NaN counts as infinity."""
    size = float(np.abs(x).max(initial=0))
    return _highest(comm, math.inf if math.isnan(size) else size)


def spread(comm: MPI.Comm, x: Array) -> float:
    """Return the ratio of the largest entry to the smallest, where all are positive."""
    return largest(comm, x) * largest(comm, 1 / x)


def anywhere(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Return whether a condition, or any entry of an array of them, holds on some rank."""
    return _highest(comm, int(np.count_nonzero(condition))) > 0


def typical(comm: MPI.Comm, x: Array) -> float:
    """Return the geometric mean of the positive entries, or one if there is none."""
    logs = np.log(x[x > 0])
    total, count = sums(comm, logs.sum(), logs.size)
    return float(np.exp(total / max(count, 1)))


def fill_zeros(comm: MPI.Comm, x: Array) -> Array:
    """Return x with its typical size in place of each entry that is not positive."""
    return np.where(x > 0, x, typical(comm, x))


def inverse(x: Array) -> Array:
    """Return the reciprocals, with zero for zero."""
    return np.divide(1, x, out=np.zeros(len(x), np.result_type(x, float)), where=x != 0)


def power_of_two(x: ArrayLike) -> Array:
    """Return a power of two near each entry, or one for zero. Scaling by it rounds nothing."""
    return np.ldexp(1.0, np.minimum(np.maximum(np.frexp(x)[1], -_EXPONENT), _EXPONENT))


def unit_of(comm: MPI.Comm, x: Array) -> float:
    """Return such a power for the largest entry."""
    return math.ldexp(1.0, min(max(math.frexp(largest(comm, x))[1], -_EXPONENT), _EXPONENT))


def probe(comm: MPI.Comm, size: int, seed: int) -> Array:
    """Return a repeatable random vector whose entries have mean 0 and variance 1."""
    return np.random.default_rng([seed, comm.rank]).uniform(-(3**0.5), 3**0.5, size)
