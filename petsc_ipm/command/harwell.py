"""Harwell–Boeing and Rutherford–Boeing files.

SciPy's ``hb_read`` takes no symmetric matrix, no right-hand side, no Fortran D and no numbers that touch. So the cards
are cut up here, and SciPy reads their numbers as it does those of a Matrix Market file.
"""

import re
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from scipy import sparse

from petsc_ipm.command.market import numbers_in
from petsc_ipm.command.saved import Entries, Flaw, mirrored, opened
from petsc_ipm.linalg.arrays import Array
from petscrc.text import decoded

SYMMETRIES = {"U": "general", "R": "general", "S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}
LONGEST_CARD = 1000  # characters, where the standard has 80
_COUNTS = re.compile(r"\s*\d+\s+(\d+)\s+(\d+)\s+(\d+)\s*(\d*)\s*")
_KIND = re.compile(r"\s*([RICPQ])([URSHZ])([AE])\s+(\d+)\s+(\d+)\s+(\d+)\s*\d*\s*", re.IGNORECASE)
_LOADS = re.compile(r"\s*([FM])[A-Z ]{0,2}\s+(\d+).*\s*", re.IGNORECASE)
_WIDTH = re.compile(r"\([^()]*?[IEDFG]S?(\d+)[^()]*\)", re.IGNORECASE)


def _section(text: TextIO, lines: int, width: int, count: int, name: str, is_last: bool = False) -> Array:
    """Return the first `count` numbers on some cards: by the spaces between them or, if they touch, by their width."""
    cards = list(islice(text, lines))
    if len(cards) < lines or not "".join(cards[-1:]).endswith("\n") and 0 < len(cards[-1]) % width < width - 1:
        raise Flaw(f"is truncated within its {name}")
    words = "".join(cards).split()
    if len(words) < count or max(map(len, words), default=0) > width:
        words = list(filter(str.strip, re.findall(f".{{1,{width}}}", "".join(cards))))
    if len(words) < count or (len(words) > count and not is_last):
        raise Flaw(f"has {len(words)} {name}, and its header calls for {count}")
    try:
        return numbers_in(words[:count])
    except Flaw as flaw:
        raise Flaw(f"is damaged: the list of its {name}, at one a line, {flaw}") from None


def load(path: Path) -> dict[str, Any] | None:
    """Return the matrix and any right-hand sides, or None for a file of another format."""
    with decoded(opened(path)) as text:
        _, counts, kind, formats = (text.readline(LONGEST_CARD) for _ in range(4))
        if not ((lines := _COUNTS.fullmatch(counts)) and (header := _KIND.fullmatch(kind.upper()))):
            return None
        (field, symmetry, storage), (height, width, count) = header.groups()[:3], map(int, header.groups()[3:])
        if field in "PQ" or storage == "E":
            raise Flaw("holds only a pattern, with no values" if field in "PQ" else "holds unassembled elements")
        cards, widths = [int(n or 0) for n in lines.groups()], list(map(int, _WIDTH.findall(formats)))
        loads = _LOADS.fullmatch(text.readline(LONGEST_CARD)) if cards[3] else None
        if len(widths) < 3 + bool(cards[3]) or not all(widths) or (cards[3] and not loads):
            raise Flaw("is damaged: its header lacks one of Fortran's formats, or the line on its right-hand sides")
        scalar, parts = (complex, 2) if field == "C" else (float, 1)
        starts = _section(text, cards[0], widths[0], width + 1, "column pointers").astype(int) - 1
        rows = _section(text, cards[1], widths[1], count, "row indices").astype(int) - 1
        values = _section(text, cards[2], widths[2], parts * count, "values").view(scalar)
        if starts[0] or starts[-1] != count or np.any(np.diff(starts) < 0) or np.any((rows < 0) | (rows >= height)):
            raise Flaw("is damaged: its column pointers or row indices are out of range")
        entries = Entries(rows, np.repeat(np.arange(width), np.diff(starts)), values)
        if symmetry in "SHZ" and (height != width or np.any(rows < entries.columns) and np.any(rows > entries.columns)):
            raise Flaw(f"holds more than a triangle, so its type cannot be {field}{symmetry}A")
        rows, columns, values = mirrored(entries, SYMMETRIES[symmetry])
        found = {"matrix": sparse.coo_array((values, (rows, columns)), (height, width))}
        if loads and loads[1].upper() == "F":  # Guesses and solutions may follow them.
            b = _section(text, cards[3], widths[3], parts * height * int(loads[2]), "right-hand sides", is_last=True)
            found["rhs"] = b.view(scalar).reshape(-1, height).T
    return found
