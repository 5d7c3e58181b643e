"""Semismooth Newton for the minimum-effort problem, along the path β → 0."""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.minimum_effort.dual import DualPoint, NewtonMatrix, PrimalDual
from ssncompare.problems.minimum_effort.paper import PathFollower
from ssncompare.problems.minimum_effort.problem import EffortOptions, MinimumEffort
from ssncompare.result import Result, Status

_REDUCTION = 0.03
_PATH_LENGTH = 1e-24
# A stage ends once its Newton decrement is within this factor of the gap that β itself causes.
_PATH_WIDTH = 200.0
_COARSE_TOLERANCE = 1e-2


def ssn(problem: MinimumEffort, options: EffortOptions) -> Result:
    """From p = 0, until the duality gap of the unregularised problem is closed."""
    return _solve(problem, options, None)


def ssn_nested(problem: MinimumEffort, options: EffortOptions) -> Result:
    """From the next coarser grid's answer, further down the path."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


def ssn_paper(problem: MinimumEffort, options: EffortOptions) -> Result:
    """Algorithm 1 of Clason, Ito and Kunisch, which stops at a regularised solution."""
    return PathFollower(problem, options).run()


def _solve(
    problem: MinimumEffort, options: EffortOptions, coarse: Coarse[MinimumEffort] | None
) -> Result:
    log, matrix = Log(options.max_iterations), NewtonMatrix(problem)

    def stage(beta: float, x: Array) -> Outcome[DualPoint]:
        system = PrimalDual(problem, matrix, beta)

        def near_path(_: DualPoint, point: DualPoint) -> bool:
            return system.decrement <= _PATH_WIDTH * system.regularisation_gap(point)

        return newton(system, x, log, options.tolerance, stop=near_path)

    start, first = _cold_start(problem) if coarse is None else _warm_start(problem, coarse)
    stages = follow_path(
        stage, start, log, first=first, last=_PATH_LENGTH * first, factor=_REDUCTION
    )
    bounds, status = {}, Status.DIVERGED
    for beta, outcome in stages:
        bounds[beta] = outcome.point.fields["c"]
        if outcome.point.residual <= options.tolerance or not outcome.converged:
            status = outcome.status
            break
    message = ""
    if status in (Status.DIVERGED, Status.CYCLED):
        message = (
            f"rounding errors hold the residual at {outcome.point.residual:.1e}; "
            "use a coarser grid, or raise options.ssn.tolerance"
        )
    path = {"beta": np.array(list(bounds)), "c": np.array(list(bounds.values()))}
    return log.result(outcome.point.fields, status, message, path=path)


def _cold_start(problem: MinimumEffort) -> tuple[Array, float]:
    """Zero, and a β above the mean of |p| that the data suggest."""
    return np.zeros(2 * problem.unknowns), 10 * _mean_adjoint(problem, problem.bound_size) or 1.0


def _warm_start(problem: MinimumEffort, coarse: Coarse[MinimumEffort]) -> tuple[Array, float]:
    """The coarse answer, and a β of the size of its interpolation error, which is of order h²."""
    fields, space = coarse.result.fields, problem.space
    if fields["c"] == 0:
        return _cold_start(problem)
    adjoint = space.prolong(coarse.problem.space, fields["adjoint"])
    shape = space.prolong(coarse.problem.space, fields["control"] / fields["c"]) * problem.region
    error = 10 * coarse.problem.unknowns ** (-2 / space.dimension)
    return np.concatenate([adjoint, shape]), error * _mean_adjoint(problem, fields["c"])


def _mean_adjoint(problem: MinimumEffort, c: float) -> float:
    """The mean of |p| over the region, if the bound is c."""
    return float(problem.alpha * c / problem.control_weights.sum())
