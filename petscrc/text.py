"""Text files as editors save them: with a byte-order mark, in UTF-16, or with any line ends."""

import codecs
import io
import tempfile
from functools import cache
from pathlib import Path
from typing import BinaryIO


def decoded(file: BinaryIO) -> io.TextIOWrapper:
    """Return the text of an open file, with plain line ends. Bytes that are no UTF-8 pass as surrogates."""
    is_wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    file.seek(0)
    return io.TextIOWrapper(file, *(("utf-16", "replace") if is_wide else ("utf-8-sig", "surrogateescape")))


def plain(content: bytes) -> bytes:
    """Return a text in the one form that PETSc reads."""
    return decoded(io.BytesIO(content)).read().encode(errors="surrogateescape")


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


def stand_in(name: str, content: bytes) -> Path:
    """Return a file with this name and content, which lasts as long as the process."""
    path = Path(tempfile.mkdtemp(dir=_scratch().name), name)
    path.write_bytes(content)
    return path
