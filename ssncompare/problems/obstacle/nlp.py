"""The obstacle problem as a bound-constrained quadratic program."""

import casadi
import numpy as np
import pyomo.environ as pyo

from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.obstacle.problem import Obstacle

_OPTIONS = QUADRATIC_PROGRAM | {"mehrotra_algorithm": "yes"}


class Scaled:
    """The program in v = u / unit, with an objective whose gradient is about ‖A⁻¹‖λ / unit."""

    def __init__(self, problem: Obstacle) -> None:
        operator = problem.operator
        self.unit = problem.natural_size / np.sqrt(operator.weights.sum()) or 1.0
        factor = operator.inverse_norm / operator.weights.mean()
        self.hessian = factor * operator.stiffness
        self.load = factor * operator.weights * problem.load / self.unit
        self.bounds = {"lower": problem.lower / self.unit, "upper": problem.upper / self.unit}


def casadi_nlp(problem: Obstacle) -> CasadiNlp:
    scaled, nlp = Scaled(problem), CasadiNlp(options=_OPTIONS)
    v = nlp.variable(problem.unknowns, **scaled.bounds)
    nlp.objective = casadi.dot(v, casadi_matrix(scaled.hessian) @ v / 2 - scaled.load)
    nlp.fields = lambda solution: {"state": scaled.unit * solution.value(v)}
    return nlp


def pyomo_nlp(problem: Obstacle) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.v = v = pyomo_variable(problem.unknowns, **scaled.bounds)
    rows = zip(pyomo_product(scaled.hessian / 2, v), scaled.load.tolist(), strict=True)
    model.energy = pyo.Objective(
        expr=sum(v[i] * (row - load) for i, (row, load) in enumerate(rows))
    )
    return PyomoNlp(model, lambda solution: {"state": scaled.unit * solution.value(v)}, _OPTIONS)
