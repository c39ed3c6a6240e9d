"""The solver's options, read in one place into one frozen, validated object."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from petsc4py import PETSc

from petsc_ipm.errors import IPMError


class _Option(NamedTuple):
    attribute: str
    parse: Callable[[str], Any]
    expected: str
    default: str
    meaning: str


def _positive(text: str) -> float:
    value = float(text)
    if not 0 < value < math.inf:
        raise ValueError(text)
    return value


def _fraction(text: str) -> float:
    if _positive(text) >= 1:
        raise ValueError(text)
    return float(text)


def _count(text: str) -> int:
    if not _positive(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _choice(values: dict[str, Any]) -> Callable[[str], Any]:
    return lambda text: values[text.lower()]


def _names(text: str) -> tuple[str, ...]:
    names = tuple(name.strip() for name in text.split(","))
    if not all(names):
        raise ValueError(text)
    return names


_TRUTH = dict.fromkeys(["", "1", "true", "yes", "on"], True) | dict.fromkeys(["0", "false", "no", "off"], False)
_POSITIVE = _positive, "a positive number"
_COUNT = _count, "a positive whole number"
_FLAG = _choice(_TRUTH), "true or false"

_OPTIONS = {
    "rho": _Option("rho", *_POSITIVE, "from the operators' scale", "multiplier step and penalty"),
    "lambda": _Option("lam", *_POSITIVE, "rho", "penalty, where it differs from rho"),
    "rtol": _Option("rtol", _fraction, "a number between 0 and 1", "1e-10", "relative tolerance on both equations"),
    "tol2": _Option("tol2", *_POSITIVE, "unset", "absolute test ||Du - g|| < tol2, in place of the relative one"),
    "tol1": _Option("tol1", *_POSITIVE, "tol2/5", "tolerance of the first stage, which projects g onto DV"),
    "max_it": _Option("max_it", *_COUNT, "100", "most inner solves in a stage; reaching it is a failure"),
    "its": _Option("its", *_COUNT, "unset", "take exactly this many steps, with no test"),
    "acceleration": _Option(
        "acceleration",
        _choice({name: name for name in ("auto", "none", "cg", "gmres")}),
        "one of auto, none, cg, gmres",
        "auto",
        "Krylov method on the multiplier: auto, none, cg or gmres",
    ),
    "multiplier_fields": _Option(
        "multiplier_fields", _names, "a list of field numbers or names", "detected", "which fields are multipliers"
    ),
    "condense": _Option(
        "condense",
        _choice(_TRUTH | {"auto": None}),
        "auto, true or false",
        "auto",
        "eliminate cell-interior unknowns before the factorisation",
    ),
    "monitor": _Option("monitor", *_FLAG, "false", "print the residuals of each step"),
    "converged_reason": _Option("converged_reason", *_FLAG, "false", "print why each solve ended"),
}


@dataclass(frozen=True)
class Options:
    """What the user asked for. ``None`` leaves a choice to the solver."""

    prefix: str = ""
    owner: str = "pc"
    rho: float | None = None
    lam: float | None = None
    rtol: float = 1e-10
    tol2: float | None = None
    tol1: float | None = None
    max_it: int | None = None
    its: int | None = None
    acceleration: str = "auto"
    multiplier_fields: tuple[str, ...] | None = None
    condense: bool | None = None
    monitor: bool = False
    converged_reason: bool = False

    def __post_init__(self) -> None:
        if self.tol1 is not None and self.tol2 is not None and self.tol1 >= self.tol2:
            raise IPMError(
                f"{self.flag('tol1')} ({self.tol1:g}) must be below {self.flag('tol2')} ({self.tol2:g}), "
                "or the second stage can never stop."
            )

    @classmethod
    def read(cls, prefix: str | None, owner: str) -> "Options":
        """Read ``-<prefix><owner>_ipm_*`` from PETSc's options database."""
        prefix = prefix or ""
        stem = f"{prefix}{owner}_ipm_"
        database = PETSc.Options()
        given = {}
        for name, option in _OPTIONS.items():
            if not database.hasName(stem + name):
                continue
            text = (database.getString(stem + name, "") or "").strip()
            try:
                given[option.attribute] = option.parse(text)
            except (ValueError, KeyError):
                raise IPMError(f"-{stem}{name} must be {option.expected}, not '{text}'.") from None
        return cls(prefix, owner, **given)

    def flag(self, name: str) -> str:
        """Return an option as the user would type it."""
        return f"-{self.prefix}{self.owner}_ipm_{name}"

    @property
    def inner_prefix(self) -> str:
        """The options prefix of the inner solver."""
        return self.prefix + "ipm_"

    @property
    def step_limit(self) -> int:
        """The most inner solves that a stage may take."""
        return self.max_it or 100

    @property
    def chooses_rho(self) -> bool:
        """Whether the penalty is the solver's to choose and change."""
        return self.rho is None and self.lam is None

    def listing(self, decided: dict[str, Any]) -> list[str]:
        """Return a line for each option with its value: the one given, or else the one in `decided`."""
        decided = {"max_it": self.step_limit, "tol1": self.tol2 and self.tol2 / 5} | decided
        lines = []
        for name, option in _OPTIONS.items():
            given = getattr(self, option.attribute)
            value = decided.get(name) if given is None else given
            if value is None:
                text = "unset" if name in ("tol1", "tol2", "its") else option.default
            else:
                text = (
                    f"{value:g}" if isinstance(value, float) else ",".join(value) if isinstance(value, tuple) else value
                )
            lines.append(f"{self.flag(name)} {str(text).lower() if isinstance(text, bool) else text}")
        return lines

    def help(self) -> str:
        """Return the text for ``-help``."""
        lines = [f"  {self.flag(name)} <{option.default}>: {option.meaning}" for name, option in _OPTIONS.items()]
        inner = f"  -{self.inner_prefix}ksp_*, -{self.inner_prefix}pc_* <MUMPS>: the inner solver"
        return "\n".join(["Iterated penalty method (IPM) options:", *lines, inner])


@contextmanager
def overridden(prefix: str, settings: dict[str, Any]) -> Iterator[None]:
    """Put settings in PETSc's options database for a while, and then restore what the user had there."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name, "") for name in settings if database.hasName(name)}
    try:
        for name, value in settings.items():
            database[name] = value
        yield
    finally:
        for name in settings:
            if name in before:
                database[name] = before[name]
            else:
                del database[name]
