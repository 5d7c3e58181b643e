"""Elliptic control as a sparse NLP in the state and the control together.

With an L¹ term the control is split into its positive and negative parts.
"""

from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.elliptic_control.problem import EllipticControl

# Predictor-corrector steps save a third of the iterations. The rows are scaled already.
_OPTIONS = {
    "mu_oracle": "probing",
    "corrector_type": "affine",
    "min_refinement_steps": 0,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
}
# Faster still, but without a line search IPOPT can neither handle curvature nor find infeasibility.
_UNGUARDED = {"mehrotra_algorithm": "yes", "corrector_type": "none", "fast_step_computation": "yes"}
# With a larger scaled gradient, the barrier parameter starts too low and the steps jam.
_GRADIENT = 100
# Relative duality gaps. With state bounds or α = 0, the error is the gap's square root.
_REGULAR_GAP, _GAP = 1e-10, 1e-12


class Scaled:
    """The NLP's numbers, in variables of order one.

    The objective is divided by the mean weight, and IPOPT's complementarity tolerance follows α.
    Left with the weight h², the gradient would sink below IPOPT's absolute tolerance long before
    the control is right.
    """

    def __init__(self, problem: EllipticControl) -> None:
        self.problem, operator = problem, problem.operator
        weights = operator.weights
        self.control_unit = problem.control_size / np.sqrt(weights.sum())
        self.state_unit = operator.inverse_norm * self.control_unit
        misfit = problem.state_size / np.sqrt(weights.sum())
        unit = max(problem.alpha * self.control_unit**2, self.state_unit * misfit / _GRADIENT)
        self.objective_unit = unit * weights.mean()
        self.tracking = weights * self.state_unit**2 / self.objective_unit
        self.target = problem.target / self.state_unit
        self.state_bounds = {
            "lower": problem.state_lower / self.state_unit,
            "upper": problem.state_upper / self.state_unit,
        }

        nodes = np.flatnonzero(problem.region)
        lower, upper = (
            bound[nodes] / self.control_unit for bound in (problem.lower, problem.upper)
        )
        self.spread = sparse.eye_array(problem.unknowns, format="csc")[:, nodes]
        """Takes the control variables to the control on all interior nodes."""
        if problem.beta:
            self.spread = sparse.hstack([self.spread, -self.spread])
            lower, upper = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
        self.bounds = {"lower": lower, "upper": upper}
        shares = abs(self.spread).T @ weights / self.objective_unit
        self.quadratic_cost = problem.alpha * self.control_unit**2 * shares
        self.linear_cost = problem.beta * self.control_unit * shares

        # Rows with a unit diagonal keep the equation's rounding error below the tolerance.
        self.row_scale = weights / (operator.row_sizes * self.state_unit)
        rows = sparse.diags_array(self.row_scale)
        self.state_matrix = (
            rows @ sparse.diags_array(self.state_unit / weights) @ operator.stiffness
        )
        self.control_matrix = self.control_unit * rows @ self.spread
        self.source = self.row_scale * problem.source
        self.options = _OPTIONS | (QUADRATIC_PROGRAM if problem.convex else {})
        # For α = 0 the error is relative to the state, which may be well below its unit.
        allowed = np.abs(np.clip(problem.target, problem.state_lower, problem.state_upper)).max()
        height = min(self.state_unit, max(allowed, self.state_unit / 100)) / 10
        convexity = problem.alpha * self.control_unit**2 or height**2
        regular = problem.alpha > 0 and not problem.bounds_state
        gap = (_REGULAR_GAP if regular else _GAP) * convexity / unit
        self.options |= {"compl_inf_tol": gap, "mu_min": min(gap / 100, 1e-14)}
        if regular and problem.convex:
            self.options |= _UNGUARDED
        if problem.bounds_state:
            self.options["expect_infeasible_problem"] = "yes"

    def nonlinearity(self, library: Any, state: Any) -> Any:
        formula = self.problem.data.nonlinearity
        return formula.symbolic(library, s=self.state_unit * state) if formula else 0

    def fields(self, state: Array, control: Array, multipliers: Array) -> Fields:
        weights = self.problem.operator.weights
        return {
            "state": self.state_unit * state,
            "control": self.control_unit * (self.spread @ control),
            "adjoint": self.objective_unit * self.row_scale * multipliers / weights,
        }


def casadi_nlp(problem: EllipticControl) -> CasadiNlp:
    scaled = Scaled(problem)
    nlp = CasadiNlp(options=scaled.options)
    y = nlp.variable(problem.unknowns, **scaled.state_bounds)
    u = nlp.variable(scaled.spread.shape[1], **scaled.bounds)
    nlp.objective = (
        casadi.dot(scaled.tracking / 2, (y - scaled.target) ** 2)
        + casadi.dot(scaled.quadratic_cost / 2, u**2)
        + casadi.dot(scaled.linear_cost, u)
    )
    equation = nlp.constrain(
        casadi_matrix(scaled.state_matrix) @ y
        + casadi.DM(scaled.row_scale) * scaled.nonlinearity(casadi, y)
        - casadi_matrix(scaled.control_matrix) @ u
        - scaled.source
    )
    nlp.fields = lambda s: scaled.fields(s.value(y), s.value(u), s.multipliers(equation))
    return nlp


def pyomo_nlp(problem: EllipticControl) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.y = y = pyomo_variable(problem.unknowns, **scaled.state_bounds)
    model.u = u = pyomo_variable(scaled.spread.shape[1], **scaled.bounds)
    model.cost = pyo.Objective(
        expr=sum(scaled.tracking[i] / 2 * (y[i] - scaled.target[i]) ** 2 for i in y)
        + sum(scaled.quadratic_cost[j] / 2 * u[j] ** 2 + scaled.linear_cost[j] * u[j] for j in u)
    )
    diffusion, forcing = (
        pyomo_product(scaled.state_matrix, y),
        pyomo_product(scaled.control_matrix, u),
    )

    def state_equation(_: Any, i: int) -> Any:
        reaction = scaled.row_scale[i] * scaled.nonlinearity(pyo, y[i])
        return diffusion[i] + reaction - forcing[i] == scaled.source[i]

    model.equation = pyo.Constraint(range(problem.unknowns), rule=state_equation)
    return PyomoNlp(
        model,
        lambda s: scaled.fields(s.value(y), s.value(u), s.multipliers(model.equation)),
        scaled.options,
    )
