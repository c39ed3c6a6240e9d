"""The rows that ``--multipliers`` names."""

import re
from pathlib import Path

import numpy as np
from petsc4py import PETSc

from petsc_ipm.command.market import numbers_in
from petsc_ipm.command.saved import Flaw, checked, opened
from petsc_ipm.linalg import matrices
from petscrc.text import decoded

_RANGE = re.compile(r"(?<![\w.+-])(\d+)-(\d*)(?:/([1-9]\d*))?(?![\w.+-])")


def named_rows(argument: str, K: PETSc.Mat) -> PETSc.IS:
    """Return them, or raise an `IPMError` on every rank."""
    size, owned, is_file = K.getSize()[0], np.arange(*K.getOwnershipRange()) + 1, Path(argument).is_file()
    with checked(Path(argument) if is_file else f"--multipliers {argument}", K.comm.tompi4py()):
        text = argument
        if is_file:
            with decoded(opened(Path(argument))) as file:
                text = re.sub("[%#].*", "", file.read())
        ranges = [(int(first), int(last or size), int(step or 1)) for first, last, step in _RANGE.findall(text)]
        try:
            singles = numbers_in(_RANGE.sub("", text).replace(",", " ").split())
        except Flaw:
            raise Flaw("is no list of rows, such as 5,11-20,801-" + ", and no file" * (not is_file)) from None
        is_backward = any(not 1 <= first <= last <= size for first, last, _ in ranges)
        if (
            is_backward
            or np.any((singles < 1) | (singles > size) | (singles % 1 != 0))
            or not len(singles) + len(ranges)
        ):
            raise Flaw(f"must name rows from 1 to {size}, and each range from its first row to its last")
    rows = np.isin(owned, singles)
    for first, last, step in ranges:
        rows |= (owned >= first) & (owned <= last) & ((owned - first) % step == 0)
    return matrices.index_set(K, rows)
