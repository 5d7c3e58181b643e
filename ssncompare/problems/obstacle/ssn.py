"""Newton methods for A u + λ = f, λ = max(0, λ + c(u − upper)) + min(0, λ + c(u − lower))."""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.direct import Cholesky
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.augmented import augmented_lagrangian
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.problems.obstacle.systems import ActiveSet, InexactActiveSet, Iterate, Penalised
from ssncompare.result import Result

_LARGEST_FACTORISED = 2000
_COARSE_TOLERANCE = 1e-3


def pdas(problem: Obstacle, options: NewtonOptions) -> Result:
    """The plain active-set method. The free boundary moves a cell a step, so counts grow with n."""
    log = Log(options.max_iterations)
    outcome = newton(ActiveSet(problem), np.zeros(problem.unknowns), log, options.tolerance)
    return _result(outcome, log)


def ssn(problem: Obstacle, options: NewtonOptions) -> Result:
    """Follow the Moreau-Yosida path until it resolves the grid, then finish on the active set."""
    return _solve(problem, options, None)


def ssn_nested(problem: Obstacle, options: NewtonOptions) -> Result:
    """The active-set method, started from the next coarser grid."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


def al(problem: Obstacle, options: NewtonOptions) -> Result:
    """The augmented Lagrangian method, which needs no penalty beyond the grid's own stiffness."""
    log, cholesky, zero = Log(options.max_iterations), Cholesky(), np.zeros(problem.unknowns)
    least, greatest = _penalty_range(problem)
    outcome = augmented_lagrangian(
        lambda multiplier, penalty: Penalised(problem, multiplier, penalty, cholesky),
        lambda point: (point.multiplier, problem.residual({"state": point.x})),
        zero,
        zero,
        log,
        options.tolerance,
        penalty=least,
        max_penalty=1e3 * greatest,
    )
    return _result(outcome, log)


def _solve(problem: Obstacle, options: NewtonOptions, coarse: Coarse[Obstacle] | None) -> Result:
    log = Log(options.max_iterations)
    system, spaces = ActiveSet(problem), [problem.space]
    if coarse is None:
        start = _follow_penalty(problem, log)
    else:
        start, spaces = _prolonged(problem, coarse), spaces + coarse.result.path["spaces"]
        if problem.space.dimension > 1 and problem.unknowns > _LARGEST_FACTORISED:
            system = InexactActiveSet(problem, spaces, log, options.tolerance)
    log.begin_stage()
    result = _result(newton(system, start, log, options.tolerance), log)
    result.path["spaces"] = spaces
    return result


def _follow_penalty(problem: Obstacle, log: Log) -> Array:
    cholesky = Cholesky()

    def stage(penalty: float, start: Array) -> Outcome[Iterate]:
        return newton(Penalised(problem, 0.0, penalty, cholesky), start, log, 1e-3)

    first, last = _penalty_range(problem)
    start = np.zeros(problem.unknowns)
    *_, (_, outcome) = follow_path(stage, start, log, first=first, last=last, factor=100)
    return outcome.point.x


def _penalty_range(problem: Obstacle) -> tuple[float, float]:
    """From a penalty that barely bends the solution to one as stiff as the finest cell."""
    operator = problem.operator
    return 10 / operator.inverse_norm, (operator.stiffness.diagonal() / operator.weights).max()


def _prolonged(problem: Obstacle, coarse: Coarse[Obstacle]) -> Array:
    """The coarse solution, put on the obstacle wherever it touched at all neighbouring nodes."""
    space, rough, state = problem.space, coarse.problem, coarse.result.fields["state"]
    start = space.prolong(rough.space, rough.space.extend(state, rough.boundary_values))
    start = np.clip(start[space.interior], problem.lower, problem.upper)
    touching = 1e-12 * np.abs(state).max()
    for bound, rough_bound in ((problem.lower, rough.lower), (problem.upper, rough.upper)):
        if (touches := np.abs(state - rough_bound) <= touching).any():
            # The boundary has no say: it neither touches nor is free.
            some, others = (space.prolong(rough.space, 1.0 * s) for s in (touches, ~touches))
            start = np.where((some > 0) & (others == 0), bound, start)
    return start


def _result(outcome: Outcome[Iterate], log: Log) -> Result:
    return log.result({"state": outcome.point.x}, outcome.status)
