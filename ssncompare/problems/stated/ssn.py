"""The Newton side of a user's statement."""

from ssncompare.arrays import Fields
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.control import GAP_TOLERANCE, solve_control
from ssncompare.newton.energy import solve_energy
from ssncompare.newton.log import Log
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.result import Result
from ssncompare.statement.energy import EnergyStatement


def ssn(
    problem: StatedProblem, options: NewtonOptions, coarse: Coarse[StatedProblem] | None = None
) -> Result:
    start = None if coarse is None else problem.prolonged(coarse.problem, coarse.result.fields)
    return solve_from(problem, start, options)


ssn_nested = nested(ssn, coarse_tolerance=1e-5)


def solve_from(
    problem: StatedProblem, start: Fields | None, options: NewtonOptions | None = None
) -> Result:
    options = options or NewtonOptions()
    statement, log, tolerance = problem.statement, Log(options.max_iterations), options.tolerance
    if isinstance(statement, EnergyStatement):
        result = solve_energy(statement, problem, log, GAP_TOLERANCE * tolerance, start)
    else:
        result = solve_control(statement, problem, log, tolerance, start)
    result.fields = problem.from_statement(result.fields)
    return result
