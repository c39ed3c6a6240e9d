"""The outcome of a solve, and the words for it."""

from dataclasses import dataclass, field

from petsc_ipm.errors import Reason, reason_name
from petsc_ipm.iteration import Iteration

NEARLY_SINGULAR = 1e-7  # an inf-sup constant, relative to its natural size, that is worth a warning


@dataclass
class Result:
    """What the last solve did. Estimates are None where the iteration gave no evidence."""

    reason: int = Reason.ITERATING
    message: str = ""
    iterations: int = 0
    first_stage_iterations: int = 0
    inner_iterations: int = 0
    history: list[float] = field(default_factory=list)
    first_stage_history: list[float] = field(default_factory=list)
    residual: float | None = None
    rate: float | None = None
    inf_sup: float | None = None
    error_estimate: float | None = None

    def summary(self, prefix: str) -> str:
        """Return the line for ``converged_reason``."""
        outcome = "converged" if self.reason > 0 else "did not converge"
        name = f"IPM {prefix} solve" if prefix else "IPM solve"
        residual = "" if self.residual is None else f" (relative residual {self.residual:.1e})"
        return f"{name} {outcome} due to {reason_name(self.reason)} iterations {self.iterations}{residual}"

    def estimates(self) -> str:
        """Return the estimates as a line for ``-ksp_view``."""
        named = {
            "contraction rate": self.rate,
            "inf-sup constant": self.inf_sup,
            "relative error in u": self.error_estimate,
        }
        return ", ".join(f"{name} {'unknown' if value is None else f'{value:.3g}'}" for name, value in named.items())


def likely_cause(stage: Iteration) -> str:
    """Return why a stage stalled or diverged, and what to try."""
    options, test, solver, now = stage.options, stage.test, stage.solver, stage.now
    state = f"The defect ||Du - g|| is {now.defect:.2e} and the relative residual {now.relative:.1e}."
    accelerate = f", or {options.flag('acceleration')} auto" if options.acceleration == "none" else ""
    larger_rho = f"Try {options.flag('rho')} {1e3 * solver.rho:.0e}{accelerate}."
    if solver.rho >= 2 * solver.lam:
        cause = f"rho is too large for lambda. Keep {options.flag('rho')} below twice {options.flag('lambda')}."
    elif solver.ratio > 1e13:
        cause = f"rho ({solver.rho:.1e}) is so large that A is lost to rounding. Leave {options.flag('rho')} unset."
    elif test.relative_inf_sup > NEARLY_SINGULAR and stage.solves >= 5 and not stage.is_defect_driven(now.momentum):
        inner = options.inner_prefix
        cause = (
            f"the inner solver is too inexact, or the load excites a null space. Tighten -{inner}ksp_rtol, "
            f"choose a stronger -{inner}pc_type, or lower {options.flag('rho')}."
        )
    elif test.rate is None or test.rate < 0.05 or solver.rho < 0.1 * solver.lam:
        cause = f"too few steps. Raise {options.flag('max_it')} (-ksp_max_it for IPMKSP)."
    elif test.rate > 1.01:
        cause = f"rho ({solver.rho:.1e}) is too small for an indefinite A. {larger_rho}"
    elif solver.ratio < 100 and test.relative_inf_sup > 1e-2:
        cause = f"rho ({solver.rho:.1e}) is too small. {larger_rho}"
    else:
        size = f" (inf-sup constant at most {test.inf_sup:.1e})" if test.inf_sup else ""
        cause = (
            f"a nearly singular constraint{size}, as at a nearly singular vertex, or incompatible data. {larger_rho}"
        )
    return f"{state} Likely cause: {cause}"


def caveat(stage: Iteration) -> str | None:
    """Return what the user should know about an answer that has converged, if anything."""
    options, test, now = stage.options, stage.test, stage.now
    if test.relative_inf_sup < NEARLY_SINGULAR:
        return (
            f"The constraint is nearly singular (inf-sup constant about {test.inf_sup:.1e}), so p is unreliable and "
            f"the relative error in u may be {test.error(now):.0e}. Move the nearly singular vertices of the mesh."
        )
    is_strict = options.tol2 is not None or options.rtol < type(options).rtol or now.relative > 1e-8
    if is_strict and not test.meets_request(now):
        return (
            f"The tolerance is below rounding. Stopped at the accuracy reached: relative residual "
            f"{now.relative:.1e}, defect ||Du - g|| {now.defect:.1e}."
        )
    return None
