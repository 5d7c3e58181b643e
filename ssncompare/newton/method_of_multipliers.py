"""The method of multipliers, which on a dual problem is the proximal point method."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian, Heuristics, Iterate
from ssncompare.newton.loop import same_active_set
from ssncompare.result import Result, Status

_STAGE_STEPS = 15
"""A stage that needs more is dropped, and tried again with a smaller penalty."""
_WORTH_KEEPING = 1e-2
"""If it has cut the residual to this share, the next try starts from where it got to."""
_MAX_RETREATS = 5
_STAGNATION_WINDOW = 30
"""The method gives up after so many stages in which no residual has halved."""
_REFRESH_WINDOW = 5
"""Within that window, the iterate is computed afresh once in so many stages."""
_PATIENCE = 25
"""After so many Newton steps in which the residual has not halved, a fallback takes over."""


class Judge(Protocol):
    def worst(self, fields: Fields, enough: float) -> float:
        """The residual of these fields, from the first error bound that makes it `enough`."""

    def infeasibility(self, fields: Fields) -> str | None:
        """Why the constraints cannot be met, if the multipliers in these fields prove it."""


def method_of_multipliers(
    judge: Judge,
    system: AugmentedLagrangian,
    point: Iterate,
    answer: Callable[[Iterate], Fields],
    tolerance: float,
    *,
    penalty: float,
    growth: float = 5.0,
    fallback: Heuristics | None = None,
) -> Result:
    """Solve a stage, update the multipliers, raise the penalty by `growth`, and repeat.

    It converges for any penalty, and faster for a large one. The iteration drives its own residual
    to zero, which does not bound the error. So from √tolerance on it also asks the judge about
    its `answer`, and ends once that residual is within the tolerance.

    Full steps and carried multipliers are fast, but need not converge. If they make no progress,
    the method goes back to its best iterate and its first penalty, with the heuristics `fallback`.
    """
    log, least, stagnant, retreats = system.log, np.full(2, np.inf), 0, 0
    best: tuple[float, Fields] = np.inf, {}
    safe_point, first_penalty, idle_steps = point, penalty, 0
    while stagnant < _STAGNATION_WINDOW:
        if fallback and idle_steps >= _PATIENCE:
            system.heuristics, fallback = fallback, None
            point, penalty, stagnant, retreats = safe_point, first_penalty, 0, 0
        log.begin_stage(penalty)
        may_retreat = retreats < _MAX_RETREATS
        outcome = system.solve_stage(
            point, penalty, max_steps=_STAGE_STEPS if may_retreat else None
        )
        idle_steps += outcome.steps
        if may_retreat and not (outcome.converged or log.exhausted):
            retreats += 1
            penalty /= growth**retreats
            if outcome.point.residual < _WORTH_KEEPING * point.residual:
                point = outcome.point
            continue
        settled = outcome.steps == 1 and same_active_set(point, outcome.point)
        point, fields, retreats = outcome.point, answer(outcome.point), 0
        judged = np.inf
        if point.residual <= np.sqrt(tolerance):
            # The dearer bounds are worth their cost only once the iteration has done its part.
            done = point.residual <= 1e-3 * tolerance or stagnant >= _REFRESH_WINDOW
            judged = judge.worst(fields, tolerance if done else np.inf)
        if judged <= tolerance:
            return log.result(fields, Status.CONVERGED)
        if reason := judge.infeasibility(fields):
            return log.result(fields, Status.INFEASIBLE, reason)
        if not outcome.converged:
            return log.result(fields, outcome.status)
        # Once rounding rules, the last answer need not be the best.
        best = (judged, fields) if judged <= best[0] else best
        residuals = np.array([point.residual, judged])
        halved = residuals < least / 2
        least[halved], stagnant = residuals[halved], 0 if halved.any() else stagnant + 1
        if halved.any():
            safe_point, idle_steps = point, 0
        # The increments' rounding can solve the stage while x itself stays off the kinks.
        if np.isfinite(judged) and (stagnant + 1) % _REFRESH_WINDOW == 0:
            point.drifted = True
        # Once the active set has settled, a stage is linear, and nothing holds the penalty back.
        penalty = float(np.fmin(penalty * growth ** (1 + settled), system.max_penalty(point)))
    return log.result(best[1] or fields, Status.DIVERGED, f"the residual stalls at {least[0]:.1e}")
