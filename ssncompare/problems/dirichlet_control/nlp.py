"""Dirichlet control as one sparse quadratic program in all states and controls."""

import numpy as np

from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.nlp.statements import ControlProgram, Scaling
from ssncompare.problems.dirichlet_control.problem import DirichletControl

# MUMPS keeps its own scaling, without which it takes twice as long on this space-time matrix.
_OPTIONS = {"mu_oracle": "probing", "min_refinement_steps": 0}
_GRADIENT = 100
"""With a larger scaled gradient, rounding keeps IPOPT from its absolute tolerance."""
_GAP = 1e-13
"""A control whose multiplier vanishes at its bound is off by the square root of the duality gap."""


def program(problem: DirichletControl) -> Program:
    """The variables are ordered by time and then by node."""
    stated = ControlProgram(problem.statement, _scaling(problem), options=_OPTIONS)
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


def _scaling(problem: DirichletControl) -> Scaling:
    """The control is the state's value on the boundary, so that is also the state's least unit."""
    statement, sizes = problem.statement, problem.statement.sizes
    weights = statement.tracking.weights.diagonal()
    root_volume = np.sqrt(weights.sum())
    control = sizes.control / np.sqrt(statement.weights.diagonal().sum()) or 1e-6
    uncontrolled = statement.tracking.norm(sizes.uncontrolled) / root_volume
    state = max(control, uncontrolled)
    costs = control**2 * statement.cost.weights.diagonal()
    gradient = state * max(sizes.misfit / root_volume, uncontrolled) * weights.mean()
    return Scaling(
        units={"state": state, "control": control},
        typical={"control": np.full(statement.controls, control)},
        objective_unit=max(costs.mean(), gradient / _GRADIENT),
        gap=_GAP * costs.sum(),
    )


casadi_nlp, pyomo_nlp = in_both_languages(program)
