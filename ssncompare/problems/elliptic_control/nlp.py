"""Elliptic control as a sparse program in the state and the control together.

With an L¹ term the control is split into its positive and negative parts.
"""

from functools import partial

import numpy as np
from scipy import sparse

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
    root_volume = np.sqrt(weights.sum())
    control_unit = problem.control_size / root_volume or 1e-6
    state_unit = operator.inverse_norm * control_unit
    misfit = problem.state_size / root_volume or state_unit
    # Left with the weight h², the gradient would sink below IPOPT's absolute tolerance long before
    # the control is right.
    share = weights.mean() * max(alpha * control_unit**2, state_unit * misfit / _GRADIENT)
    nlp, regular = Program(share, dict(_OPTIONS)), alpha > 0 and not problem.bounds_state
    guess, limits = (
        problem.first_guess(),
        {"lower": problem.state_lower, "upper": problem.state_upper},
    )
    y = nlp.variable(len(weights), state_unit, start=guess["state"], **limits)
    nlp.add_cost(y, weights, centre=problem.target)

    spread = sparse.eye_array(len(weights), format="csc")[:, np.flatnonzero(problem.region)]
    lower, upper = problem.lower[problem.region], problem.upper[problem.region]
    if problem.beta:
        spread = sparse.hstack([spread, -spread])
        lower, upper = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
    start, masses = spread.T @ guess["control"], abs(spread).T @ weights
    u = nlp.variable(len(lower), control_unit, lower=lower, upper=upper, start=start)
    nlp.add_cost(u, alpha * masses, problem.beta * masses)

    blocks, load = (
        {y: operator.stiffness, u: -sparse.diags_array(weights) @ spread},
        weights * problem.source,
    )
    equation = nlp.constrain(blocks, lower=load, upper=load, unit=state_unit * operator.row_sizes)
    if formula := problem.data.nonlinearity:
        nlp.add_function(equation, weights, y, lambda library, s: formula.symbolic(library, s=s))
    elif regular:
        nlp.options |= _UNGUARDED
    if problem.guess and problem.guess.near:
        nlp.options |= NEAR_A_SOLUTION
    if problem.bounds_state:
        nlp.options["expect_infeasible_problem"] = "yes"

    # For α = 0 the error is relative to the state, which may be well below its unit.
    allowed = np.abs(np.clip(problem.target, problem.state_lower, problem.state_upper)).max()
    height = min(state_unit, max(allowed, state_unit / 100)) / 10
    energy = weights.sum() * (alpha * control_unit**2 or height**2)
    nlp.close_gap_to((_REGULAR_GAP if regular else _GAP) * energy)
    nlp.fields = lambda optimum: {
        "state": optimum.value(y),
        "control": spread @ optimum.value(u),
        "adjoint": optimum.multipliers(equation),
    }
    return nlp


casadi_nlp, pyomo_nlp = in_both_languages(program)
search = partial(search_from, 3.0)
