"""A command line that holds both a program's own arguments and PETSc's options."""

import re
import sys
from pathlib import Path

from petscrc.text import plain, stand_in

_PETSC_FLAG, _ANY_FLAG = re.compile("-[A-Za-z]"), re.compile("--?[A-Za-z]")


def take_arguments() -> list[str]:
    """Return the program's own arguments, and leave only PETSc's options in ``sys.argv``. Call it before PETSc starts.

    Those are the words with one dash, and their values. PETSc stops at a byte-order mark in an ``-options_file``, and
    may take one with bare carriage returns for one long comment, so it gets a plain copy of such a file.
    """
    own, options, flag = [], [], ""
    for word in sys.argv[1:]:
        if _PETSC_FLAG.match(word):
            options.append(flag := word)
            own += [word] * (word == "-h")  # which both know
            continue
        if flag and not _ANY_FLAG.match(word):
            options.append(_readable(word) if flag.lower() == "-options_file" else word)
        else:
            own.append(word)
        flag = ""
    sys.argv[1:] = options
    return own


def _readable(name: str) -> str:
    try:
        content = Path(name).read_bytes()
    except FileNotFoundError:
        sys.exit(f"There is no options file {name}.")
    except OSError as error:
        sys.exit(f"The options file {name} cannot be read: {error.strerror}.")
    cleaned = plain(content)
    will_do = cleaned == content and Path(name).is_file()  # a pipe can be read only once
    return name if will_do else str(stand_in(Path(name).name, cleaned))
