"""The interface of an approximation to K⁻¹. A new one needs `estimate`, `build` and `apply`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from math import inf, prod
from typing import ClassVar, NamedTuple

from petsc_ipm.errors import Repair
from petsc_ipm.linalg.arrays import Array, MatAction, by_rows
from petsc_ipm.options import InnerOptions, Options
from petsc_ipm.preconditioners.costs import Cost
from petsc_ipm.preconditioners.inner import InnerSolver
from petsc_ipm.system.saddle import System
from petsc_ipm.system.sizes import Sizes
from petsc_ipm.system.source import Source

# The default ρ over its natural size. A step gains this factor, and the inner solver loses as many digits.
EXACT_RATIO = 1e6  # three steps, and at least six digits left
UZAWA_RATIO = 0.5  # λ = 0 needs ρσ² < 2, where σ² may be three times what the diagonals show
SMOOTH_RATIO = 1e4  # for the smoothest fields, which take a step more in return for the digits
SMOOTH_LIMIT = 1e10  # the most that those may raise it to
ITERATIVE_LIMIT = 1e8  # the ratio at which rounding in A + λP reaches an iterative solver's tightest tolerance


class Grade(IntEnum):
    """How good an approximation is. One that fails is followed by one of a higher grade."""

    CYCLE = 0  # so cheap and rough that a solve takes dozens of steps
    MONOLITHIC = 1  # the same, but on all of K, so that it bears convection and rough coefficients
    MULTIGRID = 2  # a Krylov method around a cycle, which meets a tolerance
    SINGLE = 3  # factors in single precision
    EXACT = 4  # factors, or the user's own inner solver
    DIRECT = 5  # factors of K itself

    @property
    def is_one_cycle(self) -> bool:
        return self < Grade.MULTIGRID


@dataclass(frozen=True)
class Plan:
    """What to build. With no repairs and no factor for a sequence, it is a candidate."""

    type: type["Preconditioner"]
    single: bool = False
    repairs: tuple[Repair, ...] = ()
    sequence: float = 1.0  # a factor on the default ρ that suits a sequence of solves

    @property
    def candidate(self) -> "Plan":
        return Plan(self.type, self.single)

    @property
    def grade(self) -> Grade:
        return Grade.SINGLE if self.single else self.type.grade

    @property
    def rho_factor(self) -> float:
        return self.sequence * prod(repair.rho_factor for repair in self.repairs)

    def has(self, repair: Repair) -> bool:
        return any(made.name == repair.name for made in self.repairs)

    def __str__(self) -> str:
        changes = ["single precision"] * self.single + [repair.name for repair in self.repairs]
        return self.type.name + f" ({', '.join(changes)})" * bool(changes)


class Traits(NamedTuple):
    """All that steers an iteration on a preconditioner."""

    lam: float
    rho: float
    ratio: float  # λ over its natural size
    grade: Grade = Grade.EXACT
    inexactness: str = ""  # why its inner solver is only approximate, if it is
    is_accurate: bool = True  # whether inner solves are exact or meet a tolerance, so that slow steps tell of B
    is_linear: bool = True  # whether it is known to hold no Krylov method
    headroom: float = 0.0  # the factor by which ρ could rise before its digits run out
    inf_sup: float | None = None  # if its set-up has shown that, as its steps are too few to
    repairs: tuple[Repair, ...] = ()  # that might help if its steps stall, besides a larger ρ
    speed_ups: tuple[Repair, ...] = ()  # that might if they are too dear, and cost far less than any next best


class Preconditioner(ABC):
    """Maps a residual of `system` to a correction."""

    name: ClassVar[str]
    grade: ClassVar[Grade]
    inner: InnerSolver | None = None  # which -ksp_view shows, and whose iterations are counted
    most_bytes = inf  # that `build` may take; finite only if its estimate leaves a doubt
    most_flops = inf  # that its factors are worth; the same
    is_spatial = False  # whether the system is known to be large, and of three dimensions
    error = inf  # of its inner solver, if `build` has measured it
    rebuild_steps = 0.0  # what `build` costs, in steps, if it is dear enough to serve later operators too
    is_singular = False  # whether it holds some unknowns at zero, and so hides that K is singular
    successor: Plan | None = None  # whose factors should take one step a solve, if p is unique
    caveat: str | None = None  # a warning that is due with each of its answers

    def __init__(self, options: Options, inner: InnerOptions) -> None:
        self.options, self.inner_options = options, inner
        self.decisions: dict[str, str] = {}  # each with its reason

    @classmethod
    def plans(cls, source: Source) -> list[Plan]:
        """Return its candidates for an operator: none if it does not apply."""
        return [Plan(cls)]

    @classmethod
    @abstractmethod
    def estimate(cls, sizes: Sizes, plan: Plan) -> Cost:
        """Return the work and the memory that it should take."""

    @classmethod
    def read(cls, source: Source) -> System:
        """Return the system by the route that it needs. This or `build` may still raise `Unsuitable`."""
        return source.read()

    def set_up(self, system: System, plan: Plan) -> None:
        """Build it, or rebuild it for another system or plan. Raise `SolveFailure` if that fails."""
        self.system, self.plan = system, plan
        self.lam, self.rho = self._penalty()
        self.build()

    @abstractmethod
    def build(self) -> None:
        """Assemble and set up all that `apply` needs, for `system`, `lam` and `rho`."""

    @abstractmethod
    def apply(self, r: Array, transposed: bool) -> Array:
        """Return about K⁻¹r, or the same with Kᵀ."""

    def apply_to_all(self, residuals: Array, transposed: bool) -> Array:
        """Return the same for each row of an array."""
        return by_rows(partial(self.apply, transposed=transposed), residuals)

    def balanced(self, r: Array, transposed: bool) -> Array:
        """Return a correction that satisfies the first equation, even if ρ is not λ."""
        return self.apply(r, transposed)

    def product(self, x: Array, transposed: bool) -> Array:
        """Return the product with K as it was read, in the cheapest way."""
        return self.system.product(x, transposed)

    def objection(self, K: MatAction) -> str | None:
        """Return why it should be rebuilt for an operator that has changed, if it can tell without a solve."""
        return None

    def outdate(self) -> None:  # noqa: B027
        """Take note that it is to be rebuilt. If memory is short, it may make room for the reading of the operator."""

    def destroy(self) -> None:
        """Free its memory now, which petsc4py would put off in parallel."""
        if self.inner:
            self.inner.destroy()

    @property
    def bears_any_rho(self) -> bool:
        """Whether its error would stay as it is under a ρ so large that a solve takes one step."""
        return False

    @property
    def traits(self) -> Traits:
        ratio = self.lam / self.system.scale
        if self.grade >= Grade.EXACT:
            return Traits(self.lam, self.rho, ratio, self.plan.grade)
        meets_tolerance = not self.grade.is_one_cycle and self.inner_options.ksp_type != "preonly"
        headroom = ITERATIVE_LIMIT / ratio if ratio and not self.grade.is_one_cycle else 0.0
        return Traits(self.lam, self.rho, ratio, self.grade, "is iterative", meets_tolerance, False, headroom)

    def defaults(self) -> tuple[float | None, float, float]:
        """Return λ, or None to follow ρ; ρ over its natural size; and the most that smooth fields may raise that to."""
        return (0.0, UZAWA_RATIO, UZAWA_RATIO) if self.options.lam == 0 else (None, EXACT_RATIO, SMOOTH_LIMIT)

    def _penalty(self) -> tuple[float, float]:
        options, system, factor, (lam, least, most) = self.options, self.system, self.plan.rho_factor, self.defaults()
        ratio = max(least, min(SMOOTH_RATIO * system.smooth_scale / system.scale, most))
        rho = options.rho or options.lam or factor * ratio * system.scale
        lam = options.lam if options.lam is not None else lam
        suits = f"{ratio:.2g} times its natural size suits {'the smoothest fields' if ratio > least else 'this method'}"
        suits += f", times {factor:.2g} for {'a sequence of solves' if self.plan.sequence > 1 else 'a repair'}" * (
            factor != 1
        )
        self.decide("rho", f"{rho:g}", "it was given" if options.rho else "it follows lambda" if options.lam else suits)
        chosen = "it follows rho" if lam is None else "a penalty would spoil the cycle"
        self.decide("lambda", f"{rho if lam is None else lam:g}", chosen if options.lam is None else "it was given")
        return rho if lam is None else lam, rho

    def decide(self, topic: str, choice: str | bool, reason: str) -> None:
        """Keep a decision for ``-ksp_view``."""
        self.decisions[topic] = f"{('yes' if choice else 'no') if isinstance(choice, bool) else choice}, as {reason}"
