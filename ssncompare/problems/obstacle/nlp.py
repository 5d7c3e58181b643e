"""The obstacle problem as a bound-constrained quadratic program."""

import numpy as np

from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.problems.obstacle.problem import Obstacle

_GRADIENT = 1e4
"""With a larger scaled gradient, IPOPT's first steps go astray."""


def program(problem: Obstacle) -> Program:
    form, weights, origin = problem.form, problem.weights, problem.origin
    lower, upper = problem.lower - origin, problem.upper - origin
    unit = problem.data_size / np.sqrt(weights.sum()) or 1e-6
    share = weights.mean() * unit**2 / problem.operator.inverse_norm
    # A load that an obstacle absorbs may be far larger than the force that moves the membrane.
    qp = Program(
        max(share, unit * np.abs(form.load).max() / _GRADIENT), {"mehrotra_algorithm": "yes"}
    )
    x = qp.variable(problem.unknowns, unit, lower=lower, upper=upper)
    qp.add_cost(x, form.hessian, -form.load)
    qp.close_gap_to(1e-11 * share * problem.unknowns)
    qp.fields = lambda optimum: {"state": origin + optimum.value(x)}
    return qp


casadi_nlp, pyomo_nlp = in_both_languages(program)
