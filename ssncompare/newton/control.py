"""The choice of a method for a control problem, by the structure of its statement."""

import math
from contextlib import suppress

from ssncompare.arrays import Fields
from ssncompare.linalg.invertible import TimeSteps
from ssncompare.newton.log import Log
from ssncompare.newton.method_of_multipliers import Judge
from ssncompare.newton.misfit_dual import MisfitDual, StateMap
from ssncompare.newton.mixed_bounds import has_only_mixed_bounds, solve_mixed_bounds
from ssncompare.newton.reduced import TooManyKrylovStepsError, solve_reduced
from ssncompare.newton.saddle_point import solve_saddle_point
from ssncompare.result import Result
from ssncompare.statement.control import ControlStatement

_EASY_ALPHA = 1e-2
"""In units of ‖C S‖². Down to this weight, Newton's method needs next to no damping."""
_ALPHA_FOR_KRYLOV = 1e-4
"""In the same units. Down to this weight, conjugate gradients beat a factor of the block matrix."""
GAP_TOLERANCE = 500
"""A method of multipliers stops at this multiple of the tolerance, because its error bound is the
root of a duality gap, which cannot get as small as a defect."""


def solve_control(
    statement: ControlStatement,
    judge: Judge,
    log: Log,
    tolerance: float,
    start: Fields | None = None,
    *,
    near: bool = False,
) -> Result:
    """From a cold start, or from one that has `control` and perhaps some multipliers.

    If it is `near`, the start is taken to be the solution, of which the multipliers are sought.
    """
    if has_only_mixed_bounds(statement) and not near:
        result = solve_mixed_bounds(
            statement, log, tolerance, None if start is None else start["control"]
        )
        goal = GAP_TOLERANCE * tolerance
        if result.converged and judge.worst(result.fields, goal) <= goal:
            return result
    if not statement.has_control_law:
        tolerance *= GAP_TOLERANCE
        if not near and _suits_conjugate_gradients(statement):
            with suppress(TooManyKrylovStepsError):
                return solve_reduced(statement, judge, log, tolerance, start)
        return solve_saddle_point(statement, judge, log, tolerance, start, near=near)
    dual, sizes = MisfitDual(StateMap(statement), log), statement.sizes
    if start is None:
        # A power of ten times α, so that all grids follow the same path.
        exponent = round(math.log10(_EASY_ALPHA * sizes.operator_norm**2 / sizes.alpha))
        outcome = dual.minimise(0 * dual.form.load, tolerance, sizes.alpha * 10.0**exponent)
    else:
        outcome = dual.minimise(dual.misfit_of(start["control"]), tolerance)
    return log.result(dual.fields(outcome.point), outcome.status)


def _suits_conjugate_gradients(statement: ControlStatement) -> bool:
    """For a small α they need many steps, which only a matrix in space and time outweighs."""
    if any("state" in part.operators for part in statement.parts):
        return False
    sizes, in_time = statement.sizes, isinstance(statement.equation.operator, TimeSteps)
    return in_time or sizes.alpha >= _ALPHA_FOR_KRYLOV * sizes.operator_norm**2
