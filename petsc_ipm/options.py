"""The solver's options, read in one place into frozen, validated objects."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any, NamedTuple

from petsc4py import PETSc

from petsc_ipm.errors import IPMError
from petsc_ipm.linalg.library import Database


class _Kind(NamedTuple):
    expected: str
    parse: Callable[[str], Any]
    is_valid: Callable[[Any], bool] = lambda _: True


def _whole(text: str) -> int:
    return int(float(text)) if float(text).is_integer() else 0


_TRUTH = dict.fromkeys(["", "1", "true", "yes", "on"], True) | dict.fromkeys(["0", "false", "no", "off"], False)
_DRIVERS = "auto", "none", "cg", "gmres", "fgmres"
_POSITIVE = _Kind("a positive number", float, lambda x: 0 < x < math.inf)
_NONNEGATIVE = _Kind("zero or a positive number", float, lambda x: 0 <= x < math.inf)
_FRACTION = _Kind("a number between 0 and 1", float, lambda x: 0 < x < 1)
_COUNT = _Kind("a positive whole number", _whole, lambda n: n > 0)
_FLAG = _Kind("true or false", lambda text: _TRUTH[text.lower()])
_SWITCH = _Kind("auto, true or false", lambda text: {**_TRUTH, "auto": None}[text.lower()])
_DRIVER = _Kind("one of " + ", ".join(_DRIVERS), str.lower, _DRIVERS.__contains__)
_REUSE = _Kind("auto or never", str.lower, ("auto", "never").__contains__)
_INNER = _Kind("auto, direct or iterative", str.lower, ("auto", "direct", "iterative").__contains__)
_NAMES = _Kind("a list of field numbers or names", lambda text: tuple(map(str.strip, text.split(","))), all)


def _option(kind: _Kind, shown: str, meaning: str, default: Any = None) -> Any:
    return field(default=default, metadata={"kind": kind, "shown": shown, "meaning": meaning})


@dataclass(frozen=True)
class Options:
    """What the user asked for. ``None`` leaves a choice to the solver."""

    prefix: str = ""
    owner: str = "pc"
    rho: float | None = _option(_POSITIVE, "from the operators' scale", "multiplier step and penalty")
    lam: float | None = _option(_NONNEGATIVE, "rho", "penalty, where it differs from rho; 0 is Uzawa's method")
    rtol: float = _option(_FRACTION, "1e-10", "relative tolerance on both equations", 1e-10)
    tol2: float | None = _option(_POSITIVE, "unset", "absolute test ||Du - g|| < tol2, in place of the relative one")
    tol1: float | None = _option(_POSITIVE, "tol2/5", "tolerance of the first stage, which projects g onto DV")
    max_it: int | None = _option(_COUNT, "100", "most inner solves in a stage (1000 for lambda 0); more is a failure")
    its: int | None = _option(_COUNT, "unset", "take exactly this many steps, with no test")
    acceleration: str = _option(_DRIVER, "auto", "none, cg or gmres on the multiplier, fgmres on all, or auto", "auto")
    inner: str = _option(_INNER, "auto", "direct, iterative, or auto: the cheaper one that fits and converges", "auto")
    reuse: str = _option(_REUSE, "auto", "auto: lean on old factors and solutions while that pays; or never", "auto")
    inexact: bool = _option(_FLAG, "false", "IPMKSP only: stop at -ksp_rtol and -ksp_atol, for inexact Newton", False)
    multiplier_fields: tuple[str, ...] | None = _option(_NAMES, "detected", "which fields are multipliers")
    condense: bool | None = _option(_SWITCH, "auto", "eliminate cell-interior unknowns before the factorisation")
    monitor: bool = _option(_FLAG, "false", "print the residuals of each step", False)
    converged_reason: bool = _option(_FLAG, "false", "print why each solve ended", False)

    def __post_init__(self) -> None:
        if self.inexact and self.owner != "ksp":
            raise IPMError(
                f"{self.flag('inexact')} needs a KSP's tolerance: use -{self.prefix}ksp_type python "
                f"-{self.prefix}ksp_python_type petsc_ipm.IPMKSP -{self.prefix}ksp_ipm_inexact."
            )
        if self.tol1 is not None and self.tol2 is not None and self.tol1 >= self.tol2:
            raise IPMError(
                f"{self.flag('tol1')} ({self.tol1:g}) must be below {self.flag('tol2')} ({self.tol2:g}), "
                "or the second stage can never stop."
            )

    @classmethod
    def read(cls, prefix: str | None, owner: str) -> "Options":
        """Read ``-<prefix><owner>_ipm_*`` from PETSc's options database."""
        stem, database, given = f"{prefix or ''}{owner}_ipm_", PETSc.Options(), {}
        for name, option in _OPTIONS.items():
            if database.hasName(stem + name):
                text, kind = (database.getString(stem + name, "") or "").strip(), option.metadata["kind"]
                try:
                    given[option.name] = kind.parse(text)
                    if not kind.is_valid(given[option.name]):
                        raise ValueError(text)
                except (ValueError, KeyError):
                    raise IPMError(f"-{stem}{name} must be {kind.expected}, not '{text}'.") from None
        return cls(prefix or "", owner, **given)

    def strays(self) -> Iterator[str]:
        """Yield a warning for each option in the database that looks like one of this solver's, but is none."""
        for name in map(str.lower, given_under(self.prefix)):
            owner, _, rest = name.partition("ipm_")
            is_stray = rest not in _OPTIONS if owner in ("pc_", "ksp_") else not owner and rest in _OPTIONS
            if is_stray and not Database().used(self.prefix + name):  # by the program itself
                nearest = self.flag(get_close_matches(rest, _OPTIONS, 1, 0)[0])
                meant = f"-{self.inner_prefix}{rest}" if rest.startswith(_INNER_STEMS) else nearest
                yield f"-{self.prefix}{name} is no option of this solver, and is ignored. Did you mean {meant}?"

    def flag(self, name: str) -> str:
        """Return an option as the user would type it."""
        return f"-{self.prefix}{self.owner}_ipm_{name}"

    @property
    def inner_prefix(self) -> str:
        return self.prefix + "ipm_"

    @property
    def first_tolerance(self) -> float | None:
        return self.tol1 or (self.tol2 and self.tol2 / 5)

    @property
    def chooses_rho(self) -> bool:
        """Whether ρ, and with it the inner product of Q, is the solver's to choose."""
        return self.rho is None and not self.lam

    @property
    def specifies_iteration(self) -> bool:
        """Whether the user has said how the penalty is to iterate."""
        return self.acceleration != "auto" or {self.rho, self.lam, self.its, self.max_it} != {None}

    @property
    def penalty_flags(self) -> str:
        """Those of the options for ρ and λ that were given."""
        return " and ".join(self.flag(name) for name, value in (("rho", self.rho), ("lambda", self.lam)) if value)

    @property
    def penalty_advice(self) -> str:
        """What to tell a user whose λ = 0 may have failed on a singular A."""
        return (
            f"With {self.flag('lambda')} 0 the step solves with A alone. For a singular A, λ must be positive, so that "
            f"the penalty holds A's null vectors: leave {self.flag('lambda')} unset."
        )

    def listing(self, decided: dict[str, Any]) -> Iterator[str]:
        """Yield a line for each option with its value: the one given, or else the one in `decided`."""
        for name, option in _OPTIONS.items():
            value = decided.get(name) if getattr(self, option.name) is None else getattr(self, option.name)
            if value is None:
                value = "unset" if name == "tol1" else option.metadata["shown"]
            text = f"{value:g}" if isinstance(value, float) else ",".join(value) if isinstance(value, tuple) else value
            yield f"{self.flag(name)} {str(text).lower() if isinstance(text, bool) else text}"

    def help(self) -> str:
        """Return the text for ``-help``."""
        lines = ["  {} <{shown}>: {meaning}".format(self.flag(name), **o.metadata) for name, o in _OPTIONS.items()]
        inner = f"  -{self.inner_prefix}ksp_*, -{self.inner_prefix}pc_* <factors or multigrid>: the inner solver"
        return "\n".join(["Iterated penalty method (IPM) options:", *lines, inner])


_OPTIONS = {"lambda" if option.name == "lam" else option.name: option for option in fields(Options) if option.metadata}
_INNER_STEMS = "ksp_", "pc_", "mat_", "mg_", "fieldsplit_", "cycle_"
_ONLY_SHOWING = "view", "monitor", "reason"


def has_package(name: str) -> bool:
    """Return whether this PETSc has one. Older releases list SuiteSparse, and not its parts."""
    return any(map(PETSc.Sys.hasExternalPackage, [name] + ["suitesparse"] * (name in ("umfpack", "cholmod"))))


def best_package(ranks: int) -> str | None:
    """Return the factorisation to use by default, of those that this PETSc has for so many ranks."""
    for name in "mumps", "superlu_dist", "umfpack":
        if has_package(name) and (ranks == 1 or name != "umfpack"):
            return name
    return "petsc" if ranks == 1 else None


@dataclass(frozen=True)
class InnerOptions:
    """Those of PETSc's options for the inner solver that affect the rest of the method."""

    prefix: str = "ipm_"
    ksp_type: str | None = None
    ksp_rtol: str | None = None
    pc_type: str | None = None
    pc_python_type: str = ""
    pc_factor_mat_solver_type: str = "mumps"
    pc_precision: str = "double"
    mat_type: str | None = None
    given: tuple[str, ...] = ()  # the names of all that are set
    can_factor: bool = True  # whether this PETSc has a package for so many ranks, or the user names one

    @classmethod
    def read(cls, prefix: str, ranks: int = 1) -> "InnerOptions":
        """Look them up under the inner solver's prefix."""
        database, names = PETSc.Options(prefix), [option.name for option in fields(cls)]
        texts = {name: database.getString(name, "") for name in names[1 : names.index("given")]}
        package = texts["pc_factor_mat_solver_type"] or best_package(ranks)
        texts["pc_factor_mat_solver_type"] = package or "petsc"
        chosen = {name: text for name, text in texts.items() if text}
        return cls(prefix, given=tuple(given_under(prefix)), can_factor=bool(package), **chosen)

    @property
    def settings(self) -> list[str]:
        """Those that are given, but for monitors and viewers."""
        return sorted(name for name in self.given if not any(word in name for word in _ONLY_SHOWING))

    @property
    def direct(self) -> bool:
        return self.pc_type in (None, "lu", "cholesky")

    @property
    def by_mumps(self) -> bool:
        return self.direct and self.pc_factor_mat_solver_type == "mumps"

    @property
    def by_cholmod(self) -> bool:
        return self.direct and self.pc_factor_mat_solver_type == "cholmod"

    @property
    def single(self) -> bool:
        return self.by_mumps and self.pc_precision.lower() == "single"

    @property
    def pivots(self) -> bool:
        """Whether the factorisation is known to cope with an indefinite matrix."""
        return self.direct and self.pc_factor_mat_solver_type in ("mumps", "umfpack", "superlu", "superlu_dist")


def given_under(prefix: str) -> dict[str, str | None]:
    """Return the options under a prefix, without marking them as used."""
    return PETSc.Options(prefix).getAll()


def restored(prefix: str, settings: dict[str, str | None]) -> AbstractContextManager[None]:
    """Put back for a while those of these options that have been taken out of the database."""
    present = given_under(prefix) if settings else {}
    return overridden(prefix, {name: value for name, value in settings.items() if name not in present})


@contextmanager
def overridden(prefix: str, settings: dict[str, Any], keeps_given: bool = False) -> Iterator[None]:
    """Put settings in PETSc's options database for a while, and then restore what the user had there."""
    database = PETSc.Options(prefix)
    before = {name: database.getString(name, "") for name in settings if database.hasName(name)}
    settings = {name: value for name, value in settings.items() if not (keeps_given and name in before)}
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
