"""Dirichlet control as one sparse quadratic program in all states and controls."""

import numpy as np
from scipy import sparse

from ssncompare.linalg.stiffness import plus, repeated
from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.problems.dirichlet_control.problem import DirichletControl

# Nearly all the time goes into factorisations, and predictor-corrector steps need the fewest.
_OPTIONS = {
    "mehrotra_algorithm": "yes",
    "mu_oracle": "probing",
    "fast_step_computation": "yes",
    "min_refinement_steps": 0,
}
# With a larger scaled gradient, rounding keeps IPOPT from its absolute tolerance.
_GRADIENT = 100


def program(problem: DirichletControl) -> Program:
    """The variables are ordered by time and then by node."""
    evolution, cost, steps = problem.evolution, problem.cost, len(problem.times)
    weights, step = np.tile(evolution.state_weights, steps), evolution.step
    root_volume = np.sqrt(weights.sum())
    control_unit = problem.data_size / np.sqrt(cost.weights.sum()) or 1e-6
    state_unit = max(control_unit, problem.least_state_size / root_volume)
    convexity = control_unit**2 * cost.weights * cost.alpha
    gradient = state_unit * problem.state_size / root_volume * weights.mean()
    qp = Program(max(convexity.mean(), gradient / _GRADIENT), dict(_OPTIONS))

    y, least = qp.variable(weights.size, state_unit), problem.least_control.ravel()
    u = qp.variable(least.size, control_unit, lower=cost.lower, upper=cost.upper, start=least)
    qp.add_cost(y, weights, centre=problem.target.ravel())
    qp.add_cost(u, cost.weights * cost.alpha, cost.weights * cost.low)
    now, before = sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
    march = plus(
        repeated(step.stiffness, steps), -sparse.kron(before, sparse.diags_array(evolution.inertia))
    )
    load = step.weights * problem.source
    load[0] += evolution.inertia * problem.initial
    qp.constrain(
        {y: march, u: sparse.kron(now, evolution.coupling)},
        lower=load.ravel(),
        upper=load.ravel(),
        unit=state_unit * np.tile(step.row_sizes, steps),
    )
    # A control whose multiplier vanishes at its bound is off by the gap's square root.
    qp.close_gap_to(1e-13 * convexity.sum())
    qp.fields = lambda optimum: {
        "state": optimum.value(y).reshape(problem.target.shape),
        "control": optimum.value(u).reshape(problem.lower.shape),
    }
    return qp


casadi_nlp, pyomo_nlp = in_both_languages(program)
