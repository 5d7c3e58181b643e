"""Elliptic control as a sparse program in the state and the control together.

With an L¹ term the control is split into its positive and negative parts.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.linalg.stiffness import plus
from ssncompare.model.formula import Formula
from ssncompare.nlp.options import NEAR_A_SOLUTION
from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.search import search_from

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


def program(problem: EllipticControl) -> Program:
    operator, weights, alpha = problem.operator, problem.operator.weights, problem.alpha
    seat, cost = problem.seat, problem.cost.term
    root_volume, root_area = np.sqrt(weights.sum()), np.sqrt(seat.weights.sum())
    control_unit = problem.control_size / root_area or 1e-6
    state_unit = problem.reach * control_unit * root_area / root_volume
    misfit = problem.attention * (problem.state_size / root_volume or state_unit)
    # Left with the weight h², the gradient would sink below IPOPT's absolute tolerance long before
    # the control is right.
    share = max(
        seat.weights.sum() / len(weights) * alpha * control_unit**2,
        weights.mean() * state_unit * misfit / _GRADIENT,
    )
    nlp, regular = Program(share, dict(_OPTIONS)), alpha > 0 and not problem.bounds_state
    guess, limits = (
        problem.first_guess(),
        {"lower": problem.state_lower, "upper": problem.state_upper},
    )
    # The boundary's data may set a level far above what the control changes.
    origin = np.zeros(len(weights))
    if problem.model.boundary:
        origin = np.clip(problem.uncontrolled, problem.state_lower, problem.state_upper)
    start = guess["state"] if problem.guess or not problem.convex else origin
    y = nlp.variable(len(weights), state_unit, origin=origin, start=start, **limits)
    nlp.add_cost(y, problem.observed * weights, centre=problem.target)

    spread = sparse.eye_array(len(seat.nodes), format="csc")[:, np.flatnonzero(seat.region)]
    lower, upper = problem.lower[seat.region], problem.upper[seat.region]
    if problem.beta:
        spread = sparse.hstack([spread, -spread])
        lower, upper = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
    u = nlp.variable(
        len(lower), control_unit, lower=lower, upper=upper, start=spread.T @ guess["control"]
    )
    slope = spread.T @ (seat.weights * (cost.low + cost.high) / 2)
    fuel = problem.beta * (abs(spread).T @ seat.weights)
    nlp.add_cost(u, abs(spread).T @ (cost.alpha * seat.weights), slope + fuel)

    blocks, load = {y: operator.stiffness, u: -seat.loads() @ spread}, weights * problem.source
    if (springs := problem.nonlinear_terms.springs).any():
        blocks[y] = plus(blocks[y], -springs)
    equation = nlp.constrain(blocks, lower=load, upper=load, unit=state_unit * operator.row_sizes)
    for _, formula, at, factors in problem.nonlinear_terms.terms:
        nlp.add_function(equation.at(at), factors, partial(_nonlinear, formula), y.at(at))
    if regular and problem.convex:
        nlp.options |= _UNGUARDED
    if problem.guess and problem.guess.near:
        nlp.options |= NEAR_A_SOLUTION
    if problem.bounds_state:
        nlp.options["expect_infeasible_problem"] = "yes"
        # By default IPOPT shifts a bound by 2e-12 once its slack vanishes. That adds to the duality
        # gap, of which the error is the square root.
        nlp.options["slack_move"] = 1e-15

    # For α = 0 the error is relative to the state, which may be well below its unit.
    allowed = np.abs(
        np.clip(problem.target, problem.state_lower, problem.state_upper) - origin
    ).max()
    height = min(state_unit, max(allowed, state_unit / 100)) / 10
    energy = (
        alpha * (root_area * control_unit) ** 2 or problem.attention * (root_volume * height) ** 2
    )
    nlp.close_gap_to((_REGULAR_GAP if regular else _GAP) * energy)
    nlp.fields = lambda optimum: {
        "state": optimum.value(y),
        "control": spread @ optimum.value(u),
        "adjoint": optimum.multipliers(equation),
    }
    return nlp


def _nonlinear(formula: Formula, library: Any, state: Any) -> Any:
    return formula.symbolic(library, s=state)


casadi_nlp, pyomo_nlp = in_both_languages(program)
search = partial(search_from, 3.0)
