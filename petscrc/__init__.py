"""Option files for `petsc_ipm`, one for each use.

``python -m petscrc NAME`` prints a file's path, for ``-options_file``.
"""

from pathlib import Path

from petscrc.arguments import take_arguments

__all__ = ["parameters", "path", "take_arguments"]


def path(name: str) -> Path:
    """Return the path of a preset, such as ``"multigrid"``."""
    presets = {file.stem: file for file in Path(__file__).parent.glob("*.opts")}
    try:
        return presets[name.removesuffix(".opts")]
    except KeyError:
        raise ValueError(f"There is no preset '{name}'. The presets are {', '.join(sorted(presets))}.") from None


def parameters(name: str) -> dict[str, str | None]:
    """Return a preset as Firedrake's ``solver_parameters``, which work under any options prefix."""
    lines = [line.partition("#")[0].split() for line in path(name).read_text(encoding="utf-8-sig").splitlines()]
    return {words[0].removeprefix("-"): words[1] if words[1:] else None for words in lines if words}
