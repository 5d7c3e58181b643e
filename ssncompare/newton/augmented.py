"""The first-order augmented Lagrangian method, with Newton's method inside."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ssncompare.arrays import Array
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.result import Status

_MAX_UPDATES = 200

PointT = TypeVar("PointT", bound=Point)


def augmented_lagrangian(
    subproblem: Callable[[Array, float], System[PointT]],
    update: Callable[[PointT], tuple[Array, float]],
    start: Array,
    multiplier: Array,
    log: Log,
    tolerance: float,
    *,
    penalty: float,
    max_penalty: float,
    growth: float = 10.0,
) -> Outcome[PointT]:
    """Minimise L_c(·, λ), replace λ by the derivative of the penalty term, and repeat.

    `subproblem(λ, c)` is the inner optimality system. `update(point)` gives the next multiplier and
    the residual of the *whole* unregularised system, which alone decides on convergence: an inner
    problem that is left unsolved cannot pass. The method converges for any c, and faster for a
    large one, so c grows up to `max_penalty`.
    """
    residual, first_step = np.inf, log.iterations
    for _ in range(_MAX_UPDATES):
        log.begin_stage(penalty)
        inner_tolerance = max(0.1 * tolerance, 1e-3 * min(residual, 1.0))
        outcome = newton(subproblem(multiplier, penalty), start, log, inner_tolerance)
        outcome.steps = log.iterations - first_step
        multiplier, residual = update(outcome.point)
        if residual <= tolerance:
            return replace(outcome, status=Status.CONVERGED)
        if not outcome.converged:
            return outcome
        start, penalty = outcome.point.x, min(growth * penalty, max_penalty)
    return replace(outcome, status=Status.MAX_ITERATIONS)
