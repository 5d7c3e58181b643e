from ssncompare.newton.energy import solve_energy
from ssncompare.newton.log import Log
from ssncompare.newton.nested import nested


def ssn(problem, options, coarse=None):
    start = None
    if coarse is not None:
        start = {"x": problem.space.prolong(coarse.problem.space, coarse.result.fields["state"])}
    log, answer = Log(options.max_iterations), problem.from_statement
    return solve_energy(problem.statement, problem, log, options.tolerance, start, answer=answer)


ssn_nested = nested(ssn, coarse_tolerance=1e-3)
