"""Control by measures as a quadratic program, in one of two forms.

The predual has only bounds, and IPOPT solves it several times faster than the primal. But its
Hessian is of fourth order, so where rounding would spoil the answer the primal takes over.
"""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Fields
from ssncompare.linalg.stiffness import inclusions_of
from ssncompare.nlp.program import Optimum, Program, in_both_languages
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.space.pointwise import touches

_EPSILON = np.finfo(float).eps
_LARGEST_ROUNDING = 1e-6
_LARGEST_CONDITION = 5e10


def program(problem: MeasureControl) -> Program:
    operator, alpha, critical = problem.operator, problem.alpha, problem.critical_alpha
    weights, row_sums = operator.weights, abs(operator.normal_stiffness).sum(axis=1)
    # The state shrinks to nothing as α rises to its critical value.
    share = max(1 - alpha / critical, 1e-3) if alpha < critical else 1e-2
    state_unit = share * problem.state_size / np.sqrt(weights.sum()) or 1e-6
    adjoint_unit = min(alpha, critical) or state_unit * operator.inverse_norm
    # The monotone fallback would wait for ever on a gradient that is down to rounding error.
    options = {"adaptive_mu_globalization": "never-monotone-mode"}
    qp = Program(weights.mean() * state_unit**2, options)
    # The rounding error in the gradient of the scaled predual grows like 1/h⁴.
    rounding = float(_EPSILON * row_sums.max() * adjoint_unit**2 / qp.objective_unit)
    condition = np.median(row_sums / weights) * operator.inverse_norm**2
    delicate = condition > _LARGEST_CONDITION or inclusions_of(operator.stiffness)
    if delicate or rounding > _LARGEST_ROUNDING:
        primal(qp, problem, state_unit)
    else:
        predual(qp, problem, adjoint_unit)
        qp.options["tol"] = max(1e-10, 10 * rounding)
    # Near the support both u and α − |p| are tiny, so the state's error is like the gap's root.
    qp.close_gap_to(1e-12 * weights.sum() * state_unit**2)
    return qp


def predual(qp: Program, problem: MeasureControl, unit: float) -> None:
    """In the adjoint alone: ½‖A*p − z‖² with |p| ≤ α."""
    operator, alpha = problem.operator, problem.alpha
    p = qp.variable(problem.unknowns, unit, lower=-alpha, upper=alpha)
    qp.add_cost(p, operator.normal_stiffness, -problem.dual.load)
    # The fastest here; on the primal it can diverge.
    qp.options |= {"mehrotra_algorithm": "yes", "mumps_scaling": 0, "mumps_permuting_scaling": 0}

    def fields(optimum: Optimum) -> Fields:
        adjoint = optimum.value(p)
        misfit = operator.apply_adjoint(adjoint)
        state, control = problem.target - misfit, operator.apply(problem.shifted_target - misfit)
        # Off the support, four derivatives of p leave rounding error that is no mass at all.
        rounding = 16 * _EPSILON * (abs(operator.normal_stiffness) @ np.abs(adjoint))
        noise = operator.weights * np.abs(control) < rounding
        noise &= ~touches(np.abs(adjoint), alpha, alpha)
        return {"state": state, "control": np.where(noise, 0.0, control), "adjoint": adjoint}

    qp.fields = fields


def primal(qp: Program, problem: MeasureControl, unit: float) -> None:
    """In the state and the control's positive and negative parts."""
    operator, weights = problem.operator, problem.operator.weights
    y, mass = qp.variable(problem.unknowns, unit), sparse.diags_array(weights)
    plus, minus = (qp.variable(len(weights), unit / operator.inverse_norm, lower=0) for _ in "+-")
    qp.add_cost(y, weights, centre=problem.shifted_target)
    qp.add_cost(plus, gradient=problem.alpha * weights)
    qp.add_cost(minus, gradient=problem.alpha * weights)
    equation = qp.constrain({y: operator.stiffness, plus: -mass, minus: mass})
    qp.fields = lambda optimum: {
        "state": problem.boundary_state + optimum.value(y),
        "control": optimum.value(plus) - optimum.value(minus),
        "adjoint": optimum.multipliers(equation),
    }


casadi_nlp, pyomo_nlp = in_both_languages(program)
