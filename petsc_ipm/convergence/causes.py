"""The words for a solve that failed, or that converged with a catch."""

from petsc_ipm.convergence.stopping import HEALTHY, Residuals, StoppingTest
from petsc_ipm.options import Options

NEARLY_SINGULAR = 1e-7  # an inf-sup constant, relative to its natural size, that is worth a warning
NEARLY_SINGULAR_ANGLE = 3e-8  # about √ε: the square of a smaller inf-sup constant is lost to rounding
SMALL_RATIO = 100  # of ρ to its natural size, below which even a healthy constraint takes many steps
HIGHEST_RATIO = 1e13  # of λ to its natural size: beyond it, fewer than three digits of A survive in A + λP
SLOW_RATE = 0.05  # a step that gains less than this factor is slower than GMRES on the multiplier
GROWING_RATE = 1.01  # a rate above this is divergence, and not a stall
GROWN_RESIDUAL = 10  # relative to the data: a nearly singular constraint stalls the iteration, and cannot explain this
NOTABLE_RESIDUAL = 1e-8  # rounding that stops a solve above this is worth a warning even with the default tolerance
ONE_OF_MANY = (
    "The system is singular, so this is one of its solutions. If more than the multipliers may vary, add boundary "
    "conditions or attach the null space."
)
STUCK_CYCLES = (
    "Multigrid leaves a constraint residual that does not fall. The matrix is so badly scaled that it cannot tell "
    "incompatible data from slow modes."
)


def likely_cause(options: Options, test: StoppingTest, now: Residuals, lam: float, rho: float, inexact: bool) -> str:
    """Return what was seen of a stage that stalled or diverged and, given evidence, the cause and what to try.

    `inexact` is whether the inner solver held it back.
    """
    flag, inner, rate = options.flag, options.inner_prefix, test.rate or 0
    seen = (
        f"The constraint residual ||Du - g|| is {now.constraint_norm:.2e} and the relative residual {now.relative:.1e}."
    )
    accelerate = f", or {flag('acceleration')} auto" if options.acceleration == "none" else ""
    is_given, unset = not options.chooses_rho, f"Leave {options.penalty_flags} unset"
    if lam == 0 and rate > GROWING_RATE:
        cause = f"rho is too large for Uzawa's method. Try {flag('rho')} {rho / (1 + rate):.0e}{accelerate}."
    elif lam == 0:
        cause = f"too few steps. Raise {flag('max_it')}{accelerate}."
        cause += f" {options.penalty_advice}" if options.lam == 0 else ""
    elif rho >= 2 * lam:
        cause = f"rho is too large for lambda. Keep {flag('rho')} below twice {flag('lambda')}."
    elif is_given and lam > HIGHEST_RATIO * test.scale:
        cause = f"rho ({rho:.1e}) is so large that A is lost to rounding. {unset}."
    elif inexact and test.relative_inf_sup > NEARLY_SINGULAR:
        cause = f"the inner solver is too inexact. Choose a stronger -{inner}pc_type, or leave -{inner}* unset."
    elif rate < SLOW_RATE and now.relative < 1 and options.max_it:
        cause = f"too few steps. Raise {flag('max_it')} (-ksp_max_it for IPMKSP)."
    elif 10 * rho < lam:
        cause = f"rho is too small for lambda. Leave {flag('rho')} unset."
    elif is_given and rate > GROWING_RATE:
        cause = f"rho ({rho:.1e}) is too small for an indefinite A. {unset}."
    elif is_given and lam < SMALL_RATIO * test.scale and test.relative_inf_sup > HEALTHY:
        cause = f"rho ({rho:.1e}) is too small. {unset}{accelerate}."
    elif test.relative_inf_sup <= HEALTHY and test.is_well_scaled and now.relative < GROWN_RESIDUAL:
        cause = f"a nearly singular constraint (inf-sup constant at most {test.inf_sup:.1e}). "
        cause += f"Try {flag('acceleration')} auto." if accelerate else "On a mesh, move its nearly singular vertices."
    else:
        return seen + f" A step leaves {rate:.2g} of the former." * (test.rate is not None)
    return f"{seen} Likely cause: {cause}"


def slow_cycles(now: Residuals, steps: int) -> str:
    """Return what was seen of single cycles, which tell too little to single out a cause."""
    return (
        f"Multigrid is too slow: {steps} steps left a relative residual of {now.relative:.1e}. Strong convection, an "
        "indefinite A, rough coefficients, and thin cells or domains all do that."
    )


def stalled_rows(backward_error: float) -> str:
    """Return what was seen of an iterate that only the norms accept."""
    return f"The residual is small in norm, but not in every row: the backward error stays at {backward_error:.1e}."


def unconfirmed(plain: float) -> str:
    """Return the warning for an answer that passed only by an equilibration which is in doubt."""
    return (
        "The answer could not be confirmed. The matrix is badly scaled, and in rows whose terms seem to vanish the "
        f"residual is {plain:.0e} of those terms. It is right if they do vanish."
    )


def hidden_error(test: StoppingTest, now: Residuals) -> str:
    """Return the warning for an answer whose residuals are at rounding level, but whose error need not be."""
    return (
        f"The relative error in u may be {test.error(now):.0e}: rounding has stopped the steps, and the inf-sup "
        f"constant is only {test.inf_sup or 0:.1e}. A weak layer or a thin domain under a large pressure does that. "
        "Subtract the known part of p, such as the hydrostatic one."
    )


def nearly_singular(test: StoppingTest, now: Residuals) -> str | None:
    """Return the warning for a constraint that the iteration has shown to be nearly singular."""
    if test.relative_inf_sup >= NEARLY_SINGULAR:
        return None
    hedge = "" if test.is_well_scaled else " or badly scaled"
    return (
        f"The constraint is nearly singular{hedge} (inf-sup constant about {test.inf_sup:.1e}), so p is unreliable and "
        f"the relative error in u may be {test.error(now):.0e}. On a mesh, move its nearly singular vertices."
    )


def singular_mesh(angle: float) -> str | None:
    """Return the warning, if any, for a mesh that misses a singular vertex by this angle."""
    if angle >= NEARLY_SINGULAR_ANGLE:
        return None
    return (
        f"The mesh has a nearly singular vertex or edge, where the facets miss two lines or planes by {angle:.0e} "
        "radians. So p is unreliable, and u may be too. Move it to make it exactly singular, or clearly not."
    )


def caveat(options: Options, test: StoppingTest, now: Residuals) -> str | None:
    """Return what the iteration has shown that the user should know about an answer, if anything."""
    if warning := nearly_singular(test, now):
        return warning
    is_strict = options.tol2 is not None or options.rtol < Options.rtol or now.relative > NOTABLE_RESIDUAL
    if is_strict and not test.meets_request(now):
        return (
            f"The tolerance is below rounding. Stopped at the accuracy reached: relative residual "
            f"{now.relative:.1e}, ||Du - g|| {now.constraint_norm:.1e}."
        )
    return None
