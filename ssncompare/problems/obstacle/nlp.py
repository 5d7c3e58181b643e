"""The obstacle problem as a bound-constrained quadratic program."""

import numpy as np
from scipy import sparse

from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.nlp.statements import EnergyProgram, Scaling
from ssncompare.problems.obstacle.problem import Obstacle

_GRADIENT = 1e4
"""With a larger scaled gradient, IPOPT's first steps go astray."""
_OPTIONS = {"mehrotra_algorithm": "yes"}


def program(problem: Obstacle) -> Program:
    statement, scaling = problem.statement, _scaling(problem)
    if not problem.operator.symmetric:
        return _complementarity_program(problem, scaling)
    stated = EnergyProgram(statement, scaling, _OPTIONS)
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


def _scaling(problem: Obstacle) -> Scaling:
    weights, size = problem.weights, problem.unknowns
    unit = problem.data_size / np.sqrt(weights.sum()) or 1e-6
    share = weights.mean() * unit**2 / problem.definite_operator.inverse_norm
    # A load that an obstacle absorbs may be far larger than the force that moves the membrane.
    objective_unit = max(share, unit * np.abs(problem.statement.load).max() / _GRADIENT)
    return Scaling({"x": unit}, {"x": np.full(size, unit)}, objective_unit, 1e-11 * share * size)


def _complementarity_program(problem: Obstacle, scaling: Scaling) -> Program:
    """Without an energy, minimise (x − lower, λ₋) + (upper − x, λ₊) with Kx − f = λ₋ − λ₊.

    On those constraints it equals (x, Kx − f) − (lower, λ₋) + (upper, λ₊), which is convex.
    """
    matrix, load = problem.statement.hessian.matrix, problem.statement.load
    lower, upper = problem.lower - problem.origin, problem.upper - problem.origin
    qp = Program(scaling.objective_unit, dict(_OPTIONS))
    x = qp.variable(problem.unknowns, scaling.units["x"], lower=lower, upper=upper)
    qp.add_cost(x, matrix + matrix.T, -load)
    blocks, identity = {x: matrix}, sparse.eye_array(len(load), format="csc")
    for sign, bound in ((-1, lower), (1, upper)):
        at = np.flatnonzero(np.isfinite(bound))
        force = qp.variable(len(at), qp.objective_unit / x.unit, lower=0)
        qp.add_cost(force, gradient=sign * bound[at])
        blocks[force] = sign * identity[:, at]
    qp.constrain(blocks, lower=load, upper=load)
    qp.close_gap_to(scaling.gap)
    qp.fields = lambda optimum: problem.from_statement({"x": optimum.value(x)})
    return qp


casadi_nlp, pyomo_nlp = in_both_languages(program)
