"""The obstacle problem as a bound-constrained quadratic program."""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.nlp.program import Program, Variable, in_both_languages
from ssncompare.problems.obstacle.problem import Obstacle

_GRADIENT = 1e4
"""With a larger scaled gradient, IPOPT's first steps go astray."""


def program(problem: Obstacle) -> Program:
    form, weights, origin = problem.form, problem.weights, problem.origin
    lower, upper = problem.lower - origin, problem.upper - origin
    unit = problem.data_size / np.sqrt(weights.sum()) or 1e-6
    share = weights.mean() * unit**2 / problem.definite_operator.inverse_norm
    # A load that an obstacle absorbs may be far larger than the force that moves the membrane.
    qp = Program(
        max(share, unit * np.abs(form.load).max() / _GRADIENT), {"mehrotra_algorithm": "yes"}
    )
    x = qp.variable(problem.unknowns, unit, lower=lower, upper=upper)
    if problem.operator.symmetric:
        qp.add_cost(x, form.hessian, -form.load)
    else:
        _add_gap(qp, problem, x, lower, upper)
    qp.close_gap_to(1e-11 * share * problem.unknowns)
    qp.fields = lambda optimum: {"state": origin + optimum.value(x)}
    return qp


def _add_gap(qp: Program, problem: Obstacle, x: Variable, lower: Array, upper: Array) -> None:
    """Without an energy, minimise (x − lower, λ₋) + (upper − x, λ₊) with Kx − f = λ₋ − λ₊.

    On those constraints it equals (x, Kx − f) − (lower, λ₋) + (upper, λ₊), which is convex.
    """
    matrix, load = problem.form.hessian, problem.form.load
    qp.add_cost(x, matrix + matrix.T, -load)
    blocks, identity = {x: matrix}, sparse.eye_array(len(load), format="csc")
    for sign, bound in ((-1, lower), (1, upper)):
        at = np.flatnonzero(np.isfinite(bound))
        force = qp.variable(len(at), qp.objective_unit / x.unit, lower=0)
        qp.add_cost(force, gradient=sign * bound[at])
        blocks[force] = sign * identity[:, at]
    qp.constrain(blocks, lower=load, upper=load)


casadi_nlp, pyomo_nlp = in_both_languages(program)
