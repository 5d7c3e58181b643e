"""IPOPT on the controls alone, where those are few. Eliminating the state is part of its time."""

from typing import Any

import numpy as np
from scipy import sparse

from ssncompare import Result
from ssncompare.linalg.kernels import solver_clock
from ssncompare.nlp.ipopt import solve_nlp
from ssncompare.nlp.program import Program


def solve_with(kind: str, options: dict[str, Any], problem: Any) -> Result:
    program = {"minimal-invasion": _wells, "elliptic-control": _boundary_control}[kind](problem)
    began = solver_clock()
    nlp = program.in_casadi()
    built = solver_clock() - began
    result = solve_nlp(lambda: nlp, options, "casadi")
    result.build_seconds = built + (result.build_seconds or 0.0)
    return result


def _wells(problem: Any) -> Program:
    """The very program that Newton's method solves."""
    reduced = problem.reduced
    length = reduced.level / np.linalg.norm(reduced.units)
    qp = Program(length**2)
    x = qp.variable(reduced.size, length)
    qp.add_cost(x, 1.0)
    rows = qp.constrain({x: sparse.csr_array(reduced.rows)}, lower=-np.inf, upper=reduced.limits)
    qp.close_gap_to(1e-12 * length**2)
    qp.fields = lambda optimum: problem.answer(optimum.value(x), optimum.multipliers(rows))
    return qp


def _boundary_control(problem: Any) -> Program:
    """A dense Hessian, from a state solve for each control."""
    statement, solver = problem.statement, problem.operator.solver
    equation, tracking, weights = (
        statement.equation,
        statement.tracking,
        statement.weights.diagonal(),
    )
    loads, free = equation.control.tocsr().T.tocsr(), solver.solve(equation.load)
    responses = np.array([solver.solve(load.toarray().ravel()) for load in loads])
    scaled = responses * np.sqrt(tracking.diagonal)
    hessian = scaled @ scaled.T + np.diag(statement.cost.diagonal)
    unit = statement.sizes.control / np.sqrt(weights.sum())
    qp = Program(problem.alpha * unit**2 * weights.mean())
    u = qp.variable(len(hessian), unit, lower=problem.lower, upper=problem.upper)
    gradient = -responses @ tracking.force(tracking.misfit(free))
    qp.add_cost(u, sparse.csr_array(hessian), gradient)
    qp.close_gap_to(1e-10 * qp.objective_unit * len(hessian))
    qp.fields = lambda optimum: {
        "control": optimum.value(u),
        "state": free + optimum.value(u) @ responses,
    }
    return qp
