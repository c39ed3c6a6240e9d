"""The first stage, which projects the constraint's data onto DV, and the judgement of what it leaves out."""

import numpy as np

from petsc_ipm.arrays import EPS, Array, dot, largest, sums
from petsc_ipm.errors import Reason, SolveFailure
from petsc_ipm.iteration import Iteration, Observer
from petsc_ipm.penalty import PenalisedSolver
from petsc_ipm.progress import STALLED_ROUNDING
from petsc_ipm.system import PenaltySystem

# The net flux, as a share of the whole, above which the data are wrong, not merely interpolated.
GROSS_DEFECT = 0.02


def first_stage(
    solver: PenalisedSolver, G: Array, transposed: bool, tol1: float | None, observe: Observer
) -> Iteration:
    """Return the stage whose solution is u = 0 and, as p, the projection of g = M⁻¹G onto DV.

    The load is Bᵀg, the constraint is homogeneous, and the factorisation is the second stage's.
    """
    system = solver.system
    b = system.apply(system.join(0, system.gram.solve(G)), transposed)
    return Iteration(solver, b, np.zeros(system.size), transposed, tol1, observe)


class DefectJudge:
    """Tells rounding from a small defect in the data, and a small defect from a gross one.

    It remembers earlier solves, because a later Newton step or time step may hold nothing but the defect.
    """

    def __init__(self) -> None:
        self._noise = 0.0
        self._tolerated = 0.0
        self.is_nested = False  # whether the data come from an outer iteration, and not from the user

    def note_solution(self, stage: Iteration) -> None:
        """Record the rounding level of a solution, which the next right-hand side may inherit."""
        self._noise = max(self._noise, stage.now.constraint_noise / stage.system.scale**0.5)

    def is_rounding(self, stage: Iteration, size: float) -> bool:
        """Return whether a defect of this norm in Q is no more than rounding."""
        system, state = stage.system, stage.system.state()
        self.note_solution(stage)
        if state is not None:
            weighted = system.size_weight * state
            self._noise = max(self._noise, EPS * (dot(system.comm, weighted, weighted) / system.scale) ** 0.5)
        # An outer Krylov method magnifies rounding by as much as it has lowered its residual.
        is_magnified = self.is_nested and size * system.scale**0.5 <= 1e-3 * stage.now.data
        return is_magnified or size <= STALLED_ROUNDING * self._noise

    def judge(self, stage: Iteration, outside: Array, size: float) -> str | None:
        """Return a warning for a defect that is new, and raise `SolveFailure` for one that is gross."""
        if size <= 2 * self._tolerated:
            return None
        system = stage.system
        # For a constant defect this is the net flux over the sum of the fluxes' magnitudes.
        share = size**2 / largest(system.comm, outside) / (_data_norm(system, stage) or np.inf)
        described = f"a part of norm {size:.2e} ({share:.1e} of the whole) that no u can meet"
        if share > GROSS_DEFECT and size * system.scale**0.5 > 1e-5 * stage.now.energy:
            raise SolveFailure(
                Reason.DIVERGED_BREAKDOWN,
                f"Incompatible data: the constraint's right-hand side has {described}. Check that the boundary "
                "data have no net flux and that sources sum to zero, or leave an outflow boundary open.",
            )
        is_news, self._tolerated = size > 100 * self._tolerated, size
        if not is_news:
            return None
        return (
            f"Incompatible data: the constraint's right-hand side has {described}, such as a net flux or a defect "
            "at a singular or nearly singular vertex. Solving the nearest compatible problem."
        )


def _data_norm(system: PenaltySystem, stage: Iteration) -> float:
    """Return the 1-norm of the constraint's data, with the share of the boundary values wherever they are held."""
    sources = [stage.x[system.u] * system.fixed]
    if (state := system.state()) is not None:
        sources += [state, state * system.fixed]
    parts = [stage.b] + [system.apply(system.join(u, 0), stage.transposed) for u in sources]
    return max(sums(system.comm, *(np.abs(part[system.p]).sum() for part in parts)))
