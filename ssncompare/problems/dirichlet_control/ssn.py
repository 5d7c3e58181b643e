"""Semismooth Newton for Dirichlet control, free of any space-time matrix.

With S the map from control to state, the optimality system is u = clip(S*(z − y) / α) with
y = y(0) + S u, where S* is the normal derivative of the adjoint. Each product with S or S* is one
march in time. Newton's method runs on the convex dual, and so converges for any α.
"""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.log import Log
from ssncompare.newton.misfit_dual import MisfitDual, StateMap
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.dirichlet_control.problem import DirichletControl
from ssncompare.result import Result


def ssn(
    problem: DirichletControl,
    options: NewtonOptions,
    coarse: Coarse[DirichletControl] | None = None,
) -> Result:
    """From the misfit of the least admissible control."""
    statement, log = problem.statement, Log(options.max_iterations)
    dual = MisfitDual(StateMap(statement), log)
    start = np.zeros_like(problem.lower) if coarse is None else _prolonged(coarse, problem)
    start = np.clip(start, problem.lower, problem.upper).ravel()
    outcome = dual.minimise(dual.misfit_of(start), options.tolerance)
    (control,) = outcome.point.multipliers
    fields = {"state": statement.equation.state(control), "control": control}
    return log.result(problem.from_statement(fields), outcome.status)


ssn_nested = nested(ssn, coarse_tolerance=1e-3)


def _prolonged(coarse: Coarse[DirichletControl], problem: DirichletControl) -> Array:
    """The coarse control, interpolated in time and then along the boundary."""
    space, old = problem.space, coarse.problem
    in_time = [
        np.interp(problem.times, old.times, past) for past in coarse.result.fields["control"].T
    ]
    known, wanted = old.control_nodes, problem.control_nodes
    return transferred(np.array(in_time), old.space, known, space, wanted).T
