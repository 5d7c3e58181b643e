"""Control by measures as a quadratic program, in one of two forms.

The predual has only bounds, and IPOPT solves it several times faster than the primal. But its
Hessian is of fourth order, so where rounding would spoil the answer the primal takes over.
"""

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.linalg.stiffness import inclusions_of
from ssncompare.nlp.program import Optimum, Program, in_both_languages
from ssncompare.nlp.statements import ControlProgram, Scaling
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.space.pointwise import touches

_EPSILON = np.finfo(float).eps
_LARGEST_ROUNDING = 1e-6
_LARGEST_CONDITION = 5e10
# The monotone fallback would wait for ever on a gradient that is down to rounding error.
_OPTIONS = {"adaptive_mu_globalization": "never-monotone-mode"}


def program(problem: MeasureControl) -> Program:
    operator, alpha, critical = problem.operator, problem.alpha, problem.critical_alpha
    weights, row_sums = operator.weights, abs(operator.normal_stiffness).sum(axis=1)
    # The state shrinks to nothing as α rises to its critical value.
    share = max(1 - alpha / critical, 1e-3) if alpha < critical else 1e-2
    state_unit = share * problem.state_size / np.sqrt(weights.sum()) or 1e-6
    adjoint_unit = min(alpha, critical) or state_unit * operator.inverse_norm
    # Where the control must cancel the state of the boundary's data, that is a poor origin.
    is_offset = problem.state_size < problem.space.norm(problem.target)
    scaling = Scaling(
        units={"state": state_unit, "control": state_unit / operator.inverse_norm},
        typical={},
        objective_unit=weights.mean() * state_unit**2,
        # Near the support both u and α − |p| are tiny, so the state's error is like the gap's root.
        gap=1e-12 * weights.sum() * state_unit**2,
        origins={"state": problem.boundary_state} if is_offset else {},
    )
    # The rounding error in the gradient of the scaled predual grows like 1/h⁴.
    rounding = float(_EPSILON * row_sums.max() * adjoint_unit**2 / scaling.objective_unit)
    condition = np.median(row_sums / weights) * operator.inverse_norm**2
    delicate = condition > _LARGEST_CONDITION or inclusions_of(operator.stiffness)
    if delicate or rounding > _LARGEST_ROUNDING:
        return primal(problem, scaling)
    return predual(problem, scaling, adjoint_unit, tolerance=max(1e-10, 10 * rounding))


def primal(problem: MeasureControl, scaling: Scaling) -> Program:
    """In the state and the control's positive and negative parts."""
    stated = ControlProgram(problem.statement, scaling, options=_OPTIONS)
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


def predual(problem: MeasureControl, scaling: Scaling, unit: float, tolerance: float) -> Program:
    """In the adjoint alone: ½ pᵀK W⁻¹Kᵀp − (z − y₀)ᵀKᵀp with |p| ≤ α, where u = 0 causes y₀."""
    operator, alpha = problem.operator, problem.alpha
    # Mehrotra's algorithm is the fastest here, but on the primal it can diverge.
    options = {"mehrotra_algorithm": "yes", "mumps_scaling": 0, "mumps_permuting_scaling": 0}
    qp = Program(scaling.objective_unit, _OPTIONS | options | {"tol": tolerance})
    p = qp.variable(problem.unknowns, unit, lower=-alpha, upper=alpha)
    qp.add_cost(p, operator.normal_stiffness, -(operator.stiffness @ problem.shifted_target))
    qp.close_gap_to(scaling.gap)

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
    return qp


casadi_nlp, pyomo_nlp = in_both_languages(program)
