"""Minimum effort as a convex quadratic program in the state and c alone: −χc ≤ A y ≤ χc.

Leaving the control out gives IPOPT a smaller linear system than one with u as a variable.
"""

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.minimum_effort.problem import MinimumEffort
from ssncompare.space.sample import NEGLIGIBLE

_OPTIONS = QUADRATIC_PROGRAM | {
    # c is in every inequality. This ordering, QAMD, sets such a dense column aside.
    "mumps_pivot_order": 6,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mehrotra_algorithm": "yes",
    "min_refinement_steps": 0,
    # The error goes with the square root of the complementarity, but only linearly with the rest.
    "compl_inf_tol": 1e-12,
    "constr_viol_tol": 1e-7,
}


class Scaled:
    """The NLP's numbers, in variables of order one and with the effort's share of a node as 1.

    The solution is proportional to the target, so the NLP is posed for a target of norm 1.
    """

    def __init__(self, problem: MinimumEffort) -> None:
        self.problem, operator, region = problem, problem.operator, problem.region
        weights, target = operator.weights, problem.target / (problem.state_size or 1.0)
        self.control_unit = _typical_bound(problem, target)
        self.state_unit = min(weights.sum() ** -0.5, operator.inverse_norm * self.control_unit)
        self.effort = float(region.sum())
        self.objective_unit = problem.alpha * self.control_unit**2 / self.effort
        self.tracking = weights * self.state_unit**2 / self.objective_unit
        self.target = target / self.state_unit
        rows = sparse.diags_array(self.state_unit / self.control_unit / weights)
        matrix = sparse.csr_array(rows @ operator.stiffness)
        self.controlled, self.uncontrolled = matrix[region], matrix[~region]
        """The rows of A in the region and outside it."""
        # For a tiny α, rounding in the tracking term's gradient sets a floor under the dual error.
        dual_tolerance = float(max(1e-7, 1e-13 * self.tracking.max()))
        self.options = _OPTIONS | {"tol": dual_tolerance, "dual_inf_tol": max(1.0, dual_tolerance)}

    def fields(self, state: Array, c: float, inside: Array, outside: Array) -> Fields:
        """`inside` and `outside` are the multipliers of the two sets of rows."""
        problem, size = self.problem, self.problem.state_size
        control, multipliers = np.zeros((2, problem.unknowns))
        control[problem.region] = np.clip(self.controlled @ state, -abs(c), abs(c))
        multipliers[problem.region], multipliers[~problem.region] = inside, outside
        adjoint = self.objective_unit / self.control_unit * multipliers / problem.operator.weights
        return {
            "state": size * self.state_unit * state,
            "control": size * self.control_unit * control,
            "adjoint": size * adjoint,
            "c": size * self.control_unit * abs(c),
        }


def _typical_bound(problem: MinimumEffort, target: Array) -> float:
    """A value between two bounds on c, nearer the lower: too large a unit would cost accuracy."""
    operator, alpha = problem.operator, problem.alpha
    pull = problem.region * operator.solve_adjoint(target)
    slope = operator.weights @ np.abs(pull)
    least = slope / (alpha + problem.space.norm(operator.solve(np.sign(pull))) ** 2)
    greatest = min(slope / alpha, 0.5 / np.sqrt(alpha))
    if problem.region.all():  # Then the control A z meets the target, and no larger one pays.
        greatest = min(greatest, np.abs(operator.apply(target)).max())
    return float(max(np.cbrt(least**2 * greatest), NEGLIGIBLE * problem.bound_gain))


def casadi_nlp(problem: MinimumEffort) -> CasadiNlp:
    scaled = Scaled(problem)
    nlp = CasadiNlp(options=scaled.options)
    y, c = nlp.variable(problem.unknowns), nlp.variable(start=1.0)
    tracking = casadi.dot(scaled.tracking, (y - scaled.target) ** 2)
    nlp.objective = (tracking + scaled.effort * c**2) / 2
    control = casadi_matrix(scaled.controlled) @ y
    upper = nlp.constrain(control - c, lower=-np.inf)
    lower = nlp.constrain(control + c, upper=np.inf)
    outside = nlp.constrain(casadi_matrix(scaled.uncontrolled) @ y)
    nlp.fields = lambda s: scaled.fields(
        s.value(y),
        s.value(c).item(),
        s.multipliers(upper) + s.multipliers(lower),
        s.multipliers(outside),
    )
    return nlp


def pyomo_nlp(problem: MinimumEffort) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.y = y = pyomo_variable(problem.unknowns)
    model.c = c = pyo.Var(initialize=1.0)
    tracking = sum(scaled.tracking[i] * (y[i] - scaled.target[i]) ** 2 for i in y)
    model.cost = pyo.Objective(expr=(tracking + scaled.effort * c**2) / 2)
    control, source = pyomo_product(scaled.controlled, y), pyomo_product(scaled.uncontrolled, y)
    model.upper = pyo.Constraint(range(len(control)), rule=lambda _, i: control[i] - c <= 0)
    model.lower = pyo.Constraint(range(len(control)), rule=lambda _, i: control[i] + c >= 0)
    model.outside = pyo.Constraint(range(len(source)), rule=lambda _, i: source[i] == 0)
    return PyomoNlp(
        model,
        lambda s: scaled.fields(
            s.value(y),
            s.value(c).item(),
            s.multipliers(model.upper) + s.multipliers(model.lower),
            s.multipliers(model.outside),
        ),
        scaled.options,
    )
