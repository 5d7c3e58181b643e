"""The Newton side of a user's statement."""

from ssncompare.arrays import Fields
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.control import GAP_TOLERANCE, solve_control
from ssncompare.newton.energy import solve_energy
from ssncompare.newton.log import Log
from ssncompare.newton.nested import Coarse, nested
from ssncompare.newton.saddle_point import solve_saddle_point
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.result import Result, Status
from ssncompare.statement.energy import EnergyStatement

_NEAR_STEPS = 6


def ssn(
    problem: StatedProblem, options: NewtonOptions, coarse: Coarse[StatedProblem] | None = None
) -> Result:
    start = None if coarse is None else problem.prolonged(coarse.problem, coarse.result.fields)
    return solve_from(problem, start, options)


ssn_nested = nested(ssn, coarse_tolerance=1e-5)


def search(problem: StatedProblem, answer: Fields | None) -> Result:
    """The solution with its multipliers, for the judge, who checks them.

    If the answer is right, a few steps find them. Otherwise it is only a start, or none at all.
    """
    if answer is not None:
        for near, options in ((True, NewtonOptions(max_iterations=_NEAR_STEPS)), (False, None)):
            result = solve_from(problem, answer, options, near=near)
            if result.status in (Status.CONVERGED, Status.INFEASIBLE):
                return result
    return solve_from(problem, None)


def solve_from(
    problem: StatedProblem,
    start: Fields | None,
    options: NewtonOptions | None = None,
    *,
    near: bool = False,
) -> Result:
    options = options or NewtonOptions()
    statement, log, tolerance = problem.statement, Log(options.max_iterations), options.tolerance
    if isinstance(statement, EnergyStatement):
        result = solve_energy(statement, problem, log, GAP_TOLERANCE * tolerance, start, near=near)
    else:
        result = solve_control(statement, problem, log, tolerance, start, near=near)
        if statement.has_control_law and _has_stalled(problem, result):
            # For a tiny α, the control law magnifies the adjoint's rounding error too much.
            start = {"control": result.fields["control"]}
            result = solve_saddle_point(statement, problem, log, GAP_TOLERANCE * tolerance, start)
    result.fields = problem.from_statement(result.fields)
    return result


def _has_stalled(problem: StatedProblem, result: Result) -> bool:
    if result.status not in (Status.CYCLED, Status.DIVERGED):
        return False
    return problem.worst(result.fields, RESIDUAL_LIMIT) > RESIDUAL_LIMIT
