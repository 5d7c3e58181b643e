"""Control by measures as a quadratic program, in one of two forms.

The predual has only bounds, and IPOPT solves it several times faster than the primal. But its
Hessian is of fourth order, so where rounding would spoil the answer the primal takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.space.sample import NEGLIGIBLE

_EPSILON = np.finfo(float).eps
_LARGEST_ROUNDING = 1e-6
_LARGEST_CONDITION = 5e10

_OPTIONS = QUADRATIC_PROGRAM | {
    # Near the support both u and α − |p| are tiny, so the state's error is like √μ and not μ.
    "compl_inf_tol": 1e-12,
    # The monotone fallback would wait for ever on a gradient that is down to rounding error.
    "adaptive_mu_globalization": "never-monotone-mode",
}


@dataclass
class Program:
    """Minimise ½ xᵀ hessian x + gradient · x with equations · x = 0 and lower ≤ x ≤ upper."""

    hessian: Sparse
    gradient: Array
    equations: Sparse
    bounds: dict[str, Any]
    fields: Callable[[Array, Array], Fields]
    """From x and the equations' multipliers."""
    options: dict[str, Any]


class Units:
    """Typical nodal values, from the data alone."""

    def __init__(self, problem: MeasureControl) -> None:
        weights, critical = problem.operator.weights, problem.critical_alpha
        # The state shrinks to nothing as α rises to its critical value.
        share = max(1 - problem.alpha / critical, NEGLIGIBLE) if problem.alpha < critical else 1.0
        self.state = share * problem.state_size / np.sqrt(weights.sum()) or 1.0
        self.adjoint = min(problem.alpha, critical) or problem.alpha
        self.objective = weights.mean() * self.state**2


def predual(problem: MeasureControl) -> Program:
    """In the adjoint alone: ½‖A*p − z‖² with |p| ≤ α."""
    operator, unit = problem.operator, Units(problem)
    bound = problem.alpha / unit.adjoint

    def fields(x: Array, _: Array) -> Fields:
        adjoint = unit.adjoint * x
        state = problem.target - operator.apply_adjoint(adjoint)
        control = operator.apply(state)
        # Off the support, four derivatives of p leave rounding error that is no mass at all.
        rounding = 16 * _EPSILON * (abs(operator.normal_stiffness) @ np.abs(adjoint))
        is_noise = (operator.weights * np.abs(control) < rounding) & (bound - np.abs(x) > 1e-6)
        return {"state": state, "control": np.where(is_noise, 0.0, control), "adjoint": adjoint}

    return Program(
        operator.normal_stiffness * (unit.adjoint**2 / unit.objective),
        operator.stiffness @ problem.target * (-unit.adjoint / unit.objective),
        sparse.csr_array((0, problem.unknowns)),
        {"lower": -bound, "upper": bound},
        fields,
        _OPTIONS
        | {
            # The gradient cannot be evaluated more accurately than this.
            "tol": max(1e-10, 10 * gradient_rounding(problem)),
            "mehrotra_algorithm": "yes",  # The fastest here; on the primal it can diverge.
            "mumps_scaling": 0,
            "mumps_permuting_scaling": 0,
        },
    )


def primal(problem: MeasureControl) -> Program:
    """In the state and the control's positive and negative parts."""
    operator, unit, size = problem.operator, Units(problem), problem.unknowns
    weights, diagonal = operator.weights, sparse.diags_array
    control_unit = unit.state / operator.inverse_norm
    # Rows with a unit diagonal keep the equation's rounding error below the tolerance.
    row_scale = 1 / (operator.row_sizes * unit.state)
    forcing = diagonal(row_scale * weights * control_unit)
    cost = problem.alpha * control_unit * weights

    def fields(x: Array, multipliers: Array) -> Fields:
        state, positive, negative = np.split(x, 3)
        return {
            "state": unit.state * state,
            "control": control_unit * (positive - negative),
            "adjoint": unit.objective * row_scale * multipliers,
        }

    return Program(
        diagonal(np.r_[weights * unit.state**2 / unit.objective, np.zeros(2 * size)]).tocsr(),
        np.r_[-weights * unit.state * problem.target, cost, cost] / unit.objective,
        sparse.hstack([diagonal(row_scale * unit.state) @ operator.stiffness, -forcing, forcing]),
        {"lower": np.r_[np.full(size, -np.inf), np.zeros(2 * size)]},
        fields,
        _OPTIONS,
    )


def gradient_rounding(problem: MeasureControl) -> float:
    """The rounding error in the gradient of the scaled predual. It grows like 1/h⁴."""
    unit = Units(problem)
    row_sum = abs(problem.operator.normal_stiffness).sum(axis=1).max()
    return float(_EPSILON * row_sum * unit.adjoint**2 / unit.objective)


def best_program(problem: MeasureControl) -> Program:
    operator = problem.operator
    row_sums = abs(operator.normal_stiffness).sum(axis=1) / operator.weights
    condition = np.median(row_sums) * operator.inverse_norm**2
    if condition > _LARGEST_CONDITION or gradient_rounding(problem) > _LARGEST_ROUNDING:
        return primal(problem)
    return predual(problem)


def casadi_nlp(problem: MeasureControl) -> CasadiNlp:
    program = best_program(problem)
    nlp = CasadiNlp(options=program.options)
    x = nlp.variable(len(program.gradient), **program.bounds)
    nlp.objective = casadi.dot(x, casadi_matrix(program.hessian / 2) @ x + program.gradient)
    rows = nlp.constrain(casadi_matrix(program.equations) @ x)
    nlp.fields = lambda s: program.fields(s.value(x), s.multipliers(rows))
    return nlp


def pyomo_nlp(problem: MeasureControl) -> PyomoNlp:
    program, model = best_program(problem), pyo.ConcreteModel()
    model.x = x = pyomo_variable(len(program.gradient), **program.bounds)
    terms = zip(pyomo_product(program.hessian / 2, x), program.gradient.tolist(), strict=True)
    model.cost = pyo.Objective(expr=sum(x[i] * (row + g) for i, (row, g) in enumerate(terms)))
    rows = pyomo_product(program.equations, x)
    model.equation = pyo.Constraint(range(len(rows)), rule=lambda _, i: rows[i] == 0)
    return PyomoNlp(
        model, lambda s: program.fields(s.value(x), s.multipliers(model.equation)), program.options
    )
