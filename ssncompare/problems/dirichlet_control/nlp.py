"""Dirichlet control as one sparse quadratic program in all states and controls."""

from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.dirichlet_control.problem import DirichletControl

# Nearly all the time goes into factorisations, and predictor-corrector steps need the fewest.
_OPTIONS = QUADRATIC_PROGRAM | {
    "mehrotra_algorithm": "yes",
    "mu_oracle": "probing",
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
}
# With a larger scaled gradient, rounding keeps IPOPT from its absolute tolerance.
_GRADIENT = 100
# A control whose multiplier vanishes at its bound is off by the square root of this.
_COMPLEMENTARITY = 1e-13


class Scaled:
    """The NLP's numbers, in variables of order one that are ordered by time and then by node."""

    def __init__(self, problem: DirichletControl) -> None:
        self.problem, evolution, steps = problem, problem.evolution, len(problem.times)
        state_weights = np.tile(evolution.state_weights, steps)
        control_weights = np.tile(evolution.control_weights, steps)
        root_volume = np.sqrt(state_weights.sum())
        self.control_unit = problem.control_size / np.sqrt(control_weights.sum())
        self.state_unit = max(self.control_unit, problem.least_state_size / root_volume)

        convexity = self.control_unit**2 * np.mean(problem.cost * evolution.control_weights)
        gradient = self.state_unit * problem.state_size / root_volume * state_weights.mean()
        unit = max(convexity, gradient / _GRADIENT)
        self.tracking = state_weights * self.state_unit**2 / unit
        self.target = problem.target.ravel() / self.state_unit
        shares = control_weights * self.control_unit**2 / unit
        self.cost = problem.alpha * shares
        self.boundary_tracking = np.tile(problem.layer, steps) * shares
        self.boundary_target = problem.boundary_target.ravel() / self.control_unit
        self.controls = {
            "lower": problem.lower.ravel() / self.control_unit,
            "upper": problem.upper.ravel() / self.control_unit,
            "start": problem.least_control.ravel() / self.control_unit,
        }
        gap = _COMPLEMENTARITY * convexity / unit
        self.options = _OPTIONS | {"compl_inf_tol": gap, "mu_min": gap / 100}

        step, now, before = evolution.step, sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
        rows = sparse.diags_array(1 / step.row_sizes)
        inertia = rows @ sparse.diags_array(evolution.inertia)
        self.state_matrix = sparse.kron(now, rows @ step.stiffness, format="csr")
        self.state_matrix -= sparse.kron(before, inertia, format="csr")
        coupling = self.control_unit / self.state_unit * rows @ step.coupling
        self.control_matrix = sparse.kron(now, coupling, format="csr")
        load = step.weights * problem.source
        load[0] += evolution.inertia * problem.initial
        self.load = (load @ rows).ravel() / self.state_unit

    def fields(self, state: Array, control: Array) -> Fields:
        return {
            "state": self.state_unit * state.reshape(self.problem.target.shape),
            "control": self.control_unit * control.reshape(self.problem.lower.shape),
        }


def casadi_nlp(problem: DirichletControl) -> CasadiNlp:
    scaled = Scaled(problem)
    nlp = CasadiNlp(options=scaled.options)
    y = nlp.variable(problem.target.size)
    u = nlp.variable(problem.lower.size, **scaled.controls)
    nlp.objective = (
        casadi.dot(scaled.tracking / 2, (y - scaled.target) ** 2)
        + casadi.dot(scaled.boundary_tracking / 2, (u - scaled.boundary_target) ** 2)
        + casadi.dot(scaled.cost / 2, u**2)
    )
    nlp.constrain(
        casadi_matrix(scaled.state_matrix) @ y
        + casadi_matrix(scaled.control_matrix) @ u
        - scaled.load
    )
    nlp.fields = lambda s: scaled.fields(s.value(y), s.value(u))
    return nlp


def pyomo_nlp(problem: DirichletControl) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.y = y = pyomo_variable(problem.target.size)
    model.u = u = pyomo_variable(problem.lower.size, **scaled.controls)
    model.cost = pyo.Objective(
        expr=sum(scaled.tracking[i] / 2 * (y[i] - scaled.target[i]) ** 2 for i in y)
        + sum(scaled.boundary_tracking[j] / 2 * (u[j] - scaled.boundary_target[j]) ** 2 for j in u)
        + sum(scaled.cost[j] / 2 * u[j] ** 2 for j in u)
    )
    inside = pyomo_product(scaled.state_matrix, y)
    from_boundary = pyomo_product(scaled.control_matrix, u)

    def time_step(_: Any, i: int) -> Any:
        return inside[i] + from_boundary[i] == scaled.load[i]

    model.equation = pyo.Constraint(range(len(y)), rule=time_step)
    return PyomoNlp(model, lambda s: scaled.fields(s.value(y), s.value(u)), scaled.options)
