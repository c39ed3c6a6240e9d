"""Matrix Market files, and plain columns of numbers. The ranks take turns at pieces, and SciPy reads each piece.

SciPy's reader stops at the first odd character of a number and keeps what it has, so it would take 1.5D+03 for 1.5, and
1,5 for 1. Hence every line is checked, and put in the usual form, first.
"""

import io
import re
from collections import ChainMap
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TextIO

import numpy as np
from mpi4py import MPI

from petsc_ipm.command.saved import (
    COMPLEX,
    MIRROR_SIGNS,
    NO_ENTRIES,
    Entries,
    Flaw,
    checked,
    decompressor,
    joined,
    mirrored,
    opened,
)
from petsc_ipm.errors import warn
from petsc_ipm.linalg.arrays import IS_COMPLEX, Array
from petscrc.text import decoded

PIECE, TAIL = 1 << 22, 500  # characters
LONGEST_DEFLATION = 1032  # the most bytes that gzip packs into one; numbers that differ pack far less in any format
FIELDS = "real", "complex", "integer", "double", "unsigned-integer"

_BANNER = re.compile(r"\s*%+\s*matrixmarket\b(.*)", re.IGNORECASE)
_COMMENT = re.compile("[%#].*")
_INDEX = r"\+?0*+[1-9]\d{0,16}+[ \t]++"
# Fortran writes D for E, and drops the letter from an exponent of three digits.
_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++|[-+]\d{3})?"
_BARE_EXPONENT = re.compile(r"[-+](?<=[\d.][-+])")
_FORM_OF_NUMBER = str.maketrans("123456789-", "000000000+")


@dataclass(frozen=True)
class Table:
    """A matrix in a text file."""

    path: Path
    shape: tuple[int, int]
    entries: int  # according to the header
    header_lines: int = 0
    is_sparse: bool = False
    symmetry: str = "general"
    is_complex: bool = False
    has_header: bool = True  # if not, each line is a row

    @property
    def mirror_sign(self) -> int:
        """That of the entries across the diagonal, if the file leaves those out."""
        return MIRROR_SIGNS[self.symmetry]

    @property
    def count(self) -> int:
        return self.entries * (2 if self.mirror_sign else 1)

    @property
    def _width(self) -> int:
        """The entries on a line."""
        return 1 if self.has_header else self.shape[1]

    def read(self, comm: MPI.Comm) -> Entries:
        with checked(self.path, comm), decoded(opened(self.path)) as text:
            pieces, tail = self._pieces(text, comm)
        lengths = ChainMap(*comm.allgather({number: len(piece.values) for number, piece in pieces.items()}))
        *starts, total = np.cumsum([0, *(lengths[n] for n in sorted(lengths))]).tolist()
        with checked(self.path, comm):
            self._require_total(total)
            last_word = _open_end(tail)
        if last_word:
            warn(comm, f"{self.path} has no line end after its last number, {last_word}. Was it truncated there?")
        parts = [piece if self.is_sparse else self._placed(piece.values, starts[n]) for n, piece in pieces.items()]
        entries = joined(parts)
        if self.mirror_sign:
            self._require_triangle(entries, comm)
        return mirrored(entries, self.symmetry)

    def _pieces(self, text: TextIO, comm: MPI.Comm) -> tuple[dict[int, Entries], str]:
        """Return this rank's pieces by number, and the last few lines of the file."""
        for _ in range(self.header_lines):
            text.readline()
        pieces, line, tail = dict[int, Entries](), self.header_lines + 1, ""
        for number, piece in enumerate(iter(lambda: text.read(PIECE) + text.readline(PIECE * self._width), "")):
            if number % comm.size == comm.rank:
                pieces[number] = _parse(piece, line, self.is_sparse, self.is_complex, self._width)
                if self.has_header and sum(len(part.values) for part in pieces.values()) > self.entries:
                    raise Flaw(f"has more than the {self.entries} entries that its header calls for")
            line, tail = line + piece.count("\n"), (tail + piece[-TAIL:])[-TAIL:]
        return pieces, tail

    def _require_total(self, total: int) -> None:
        if total != self.entries and not self.has_header:
            raise wrong_length(total if 1 in self.shape else total // self.shape[1], max(self.shape))
        if total != self.entries:
            verdict = "is truncated: it has" if total < self.entries else "has"
            raise Flaw(f"{verdict} {total} entries, and its header calls for {self.entries}")

    def _placed(self, values: np.ndarray, first: int) -> Entries:
        """Return those of an array's values, from this one on, that are not zero. It lists them column by column."""
        (height, width), places = self.shape, first + np.flatnonzero(values)
        if not self.has_header:
            return Entries(places // width, places % width, values[values != 0])
        tops = np.arange(width) + (self.mirror_sign < 0) if self.mirror_sign else np.zeros(width, int)
        ends = np.cumsum(height - tops)
        columns = np.searchsorted(ends, places, side="right")
        return Entries(height - (ends[columns] - places), columns, values[values != 0])

    def _require_triangle(self, entries: Entries, comm: MPI.Comm) -> None:
        rows, columns, _ = entries
        sides = [comm.allreduce(bool(np.any(side)), MPI.LOR) for side in (rows < columns, rows > columns)]
        with checked(self.path, comm):
            if all(sides):
                raise Flaw("has entries on both sides of the diagonal, so its header must say 'general'")


def _parse(piece: str, first_line: int, is_sparse: bool, is_complex: bool = False, width: int = 1) -> Entries:
    """Return the entries in some whole lines, each with so many. Those of an array have no rows and columns yet."""
    from scipy.io import mmread  # which takes longer to import than a small binary file takes to solve

    body, numbers = _COMMENT.sub("", piece) if "%" in piece or "#" in piece else piece, width * (1 + is_complex)
    entry = rf"{2 * is_sparse * _INDEX}{_NUMBER}" + rf"(?:[ \t]++{_NUMBER}){{{numbers - 1}}}" * (numbers > 1)
    good = re.match(rf"(?:[ \t]*+(?:{entry}[ \t]*+)?\n)*+", body + "\n", re.ASCII)
    if (end := good.end() if good else 0) < len(body):
        line, (content, line_end, _) = first_line + body.count("\n", 0, end), body[end:].partition("\n")
        expected = f"{numbers} finite numbers" if numbers > 1 else "one finite number"
        expected = f"a row and a column, counted from 1, and {expected}" if is_sparse else expected
        verdict = "should have" if line_end else "is truncated, or should have"
        raise Flaw(f"{verdict} {expected} on line {line}, which reads {content.strip()[:60]!a}")
    if not (size := len(body.split()) // (2 * is_sparse + 1 + is_complex)):
        return NO_ENTRIES
    kind, body = f"{'complex' if is_complex else 'real'} general", "\n".join(body.split()) if width > 1 else body
    header = f"coordinate {kind}\n{10**18} {10**18} {size}" if is_sparse else f"array {kind}\n{size} 1"
    body = _BARE_EXPONENT.sub(r"e\g<0>", body).replace("+", "").replace("d", "e").replace("D", "e")
    found = mmread(io.BytesIO(f"%%MatrixMarket matrix {header}\n{body}\n".encode()), spmatrix=False)
    return Entries(found.row, found.col, found.data) if is_sparse else NO_ENTRIES._replace(values=found.ravel())


def numbers_in(words: list[str]) -> Array:
    """Return the real number in each word."""
    return _parse("\n".join([*words, ""]), 1, is_sparse=False).values


def _open_end(tail: str) -> str | None:
    """Return a file's last number if nothing follows it. It is truncated if the others show a longer, fixed form."""
    if not tail[-1:].strip() or _COMMENT.search(tail.rpartition("\n")[2]):
        return None
    numbers = [line.split()[-1] for line in _COMMENT.sub("", tail).splitlines() if line.strip()]
    *others, last = (number.lstrip("+-").translate(_FORM_OF_NUMBER) for number in numbers[-6:])
    is_fixed = len(others) > 2 and len(set(others)) == 1 and re.fullmatch(r"0?\.000+[eEdD]\+00", others[0])
    if is_fixed and last != others[0] and others[0].startswith(last):
        raise Flaw(f"is truncated within its last number, {numbers[-1]}")
    return numbers[-1]


def wrong_length(length: int, rows: int) -> Flaw:
    return Flaw(f"has {length} numbers, but the matrix has {rows} rows")


def columns(path: Path, length: int) -> Table:
    """Return a file with no header, which should have columns of this length, or one such row."""
    with decoded(opened(path)) as text:
        width = len(next(filter(None, (_COMMENT.sub("", line).split() for line in text)), [0]))
    height = 1 if width == length else length
    return Table(path, (height, width), height * width, has_header=False)


def table(path: Path) -> Table | None:
    """Return what the header of a Matrix Market file says, or None if it has no such header."""
    with decoded(opened(path)) as text:
        banner = None
        for header_lines in count(1):
            line = text.readline(PIECE)
            banner, sizes = banner or _BANNER.match(line), _COMMENT.sub("", line).split()
            if sizes or not line:
                return banner and _described(path, banner[1].lower().split(), sizes, header_lines)
    return None


def _described(path: Path, words: list[str], sizes: list[str], header_lines: int) -> Table:
    if "complex" in words and not IS_COMPLEX:
        raise Flaw(COMPLEX)
    if "pattern" in words:
        raise Flaw("holds only a pattern, with no values")
    allowed = ["matrix"], ["coordinate", "array"], FIELDS, MIRROR_SIGNS
    if len(words) != len(allowed) or any(word not in choices for word, choices in zip(words, allowed, strict=True)):
        raise Flaw(
            f"has the header {' '.join(words)[:60]!a}, where one like 'matrix coordinate real general' is needed"
        )
    is_sparse, sign = words[1] == "coordinate", MIRROR_SIGNS[words[3]]
    if not sizes:
        raise Flaw("is truncated within its header")
    if len(sizes) != 2 + is_sparse or not all(re.fullmatch("[0-9]{1,40}", size) for size in sizes):
        expected = "rows, columns and entries" if is_sparse else "rows and columns"
        raise Flaw(
            f"should give its numbers of {expected} on line {header_lines}, which reads {' '.join(sizes)[:60]!a}"
        )
    height, width, *given = map(int, sizes)
    if sign and height != width:
        raise Flaw(f"is not square, so it cannot be {words[3]}: it has {height} rows and {width} columns")
    lines = given[0] if is_sparse else height * (height + sign) // 2 if sign else height * width
    room = path.stat().st_size * (LONGEST_DEFLATION if decompressor(path) else 1)
    if lines * len("1 1 1\n" if is_sparse else "1\n") > room:
        raise Flaw(
            f"is truncated: its header calls for {lines} entries, which its {path.stat().st_size} bytes cannot hold"
        )
    return Table(path, (height, width), lines, header_lines, is_sparse, words[3], words[2] == "complex")
