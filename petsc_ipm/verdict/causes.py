"""The words for a solve that failed, or that converged with a catch."""

from petsc_ipm.options import Options
from petsc_ipm.verdict.stopping import Residuals, StoppingTest

NEARLY_SINGULAR = 1e-7  # an inf-sup constant, relative to its natural size, that is worth a warning
HEALTHY = 1e-2  # one that is no cause of trouble: a mesh of fair quality has more
SMALL_RATIO = 100  # of ρ to its natural size, below which even a healthy constraint takes many steps
HIGHEST_RATIO = 1e13  # of λ to its natural size: beyond it, fewer than three digits of A survive in A + λP
SLOW_RATE = 0.05  # a step that gains less than this factor is slower than GMRES on the multiplier
GROWING_RATE = 1.01  # a rate above this is divergence, and not a stall
NOTABLE_RESIDUAL = 1e-8  # rounding that stops a solve above this is worth a warning even with the default tolerance


def needs_penalty(options: Options) -> str:
    return (
        f"With {options.flag('lambda')} 0 the step solves with A alone. For a singular A, λ must be positive, so that "
        f"the penalty holds A's null vectors: leave {options.flag('lambda')} unset."
    )


def singular(options: Options) -> str:
    """Return why no factorisation could be used, and what to try."""
    if options.lam == 0:
        return f"A is singular to working precision. {needs_penalty(options)}"
    unlucky = f", or {options.flag('rho')} is far too large or, for an indefinite A, unlucky"
    return (
        "A + λP is singular to working precision. Either the problem has no unique u (add boundary conditions, or "
        f"attach the null space){'' if options.chooses_rho else unlucky}."
    )


def likely_cause(options: Options, test: StoppingTest, now: Residuals, lam: float, rho: float, inexact: bool) -> str:
    """Return why a stage stalled or diverged, and what to try. `inexact` is whether the inner solver held it back."""
    flag, inner, rate = options.flag, options.inner_prefix, test.rate or 0
    accelerate = f", or {flag('acceleration')} auto" if options.acceleration == "none" else ""
    larger_rho = f"Try {flag('rho')} {1e3 * rho:.0e}{accelerate}."
    if lam == 0 and rate > GROWING_RATE:
        cause = f"rho is too large for Uzawa's method. Try {flag('rho')} {rho / (1 + rate):.0e}{accelerate}."
    elif lam == 0:
        cause = f"too few steps. Raise {flag('max_it')}{accelerate}. {needs_penalty(options)}"
    elif rho >= 2 * lam:
        cause = f"rho is too large for lambda. Keep {flag('rho')} below twice {flag('lambda')}."
    elif lam > HIGHEST_RATIO * test.scale:
        cause = f"rho ({rho:.1e}) is so large that A is lost to rounding. Leave {flag('rho')} unset."
    elif inexact and test.relative_inf_sup > NEARLY_SINGULAR:
        cause = (
            f"the inner solver is too inexact, or the load excites a null space. Tighten -{inner}ksp_rtol, "
            f"choose a stronger -{inner}pc_type, or lower {flag('rho')}."
        )
    elif rate < SLOW_RATE or 10 * rho < lam:
        cause = f"too few steps. Raise {flag('max_it')} (-ksp_max_it for IPMKSP)."
    elif rate > GROWING_RATE:
        cause = f"rho ({rho:.1e}) is too small for an indefinite A. {larger_rho}"
    elif lam < SMALL_RATIO * test.scale and test.relative_inf_sup > HEALTHY:
        cause = f"rho ({rho:.1e}) is too small. {larger_rho}"
    else:
        size = f" (inf-sup constant at most {test.inf_sup:.1e})" if test.inf_sup else ""
        cause = (
            f"a nearly singular constraint{size}, as at a nearly singular vertex, or incompatible data. {larger_rho}"
        )
    seen = f"The defect ||Du - g|| is {now.defect:.2e} and the relative residual {now.relative:.1e}."
    return f"{seen} Likely cause: {cause}"


def caveat(options: Options, test: StoppingTest, now: Residuals) -> str | None:
    """Return what the user should know about an answer that has converged, if anything."""
    if test.relative_inf_sup < NEARLY_SINGULAR:
        return (
            f"The constraint is nearly singular (inf-sup constant about {test.inf_sup:.1e}), so p is unreliable and "
            f"the relative error in u may be {test.error(now):.0e}. Move the nearly singular vertices of the mesh."
        )
    is_strict = options.tol2 is not None or options.rtol < Options.rtol or now.relative > NOTABLE_RESIDUAL
    if is_strict and not test.meets_request(now):
        return (
            f"The tolerance is below rounding. Stopped at the accuracy reached: relative residual "
            f"{now.relative:.1e}, defect ||Du - g|| {now.defect:.1e}."
        )
    return None
