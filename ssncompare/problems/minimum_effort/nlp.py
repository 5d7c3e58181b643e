"""Minimum effort as a convex quadratic program in the state and c alone: −χc ≤ A y ≤ χc.

Leaving the control out gives IPOPT a smaller linear system than one with u as a variable.
"""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Fields
from ssncompare.nlp.program import Optimum, Program, in_both_languages
from ssncompare.problems.minimum_effort.problem import MinimumEffort

_OPTIONS = {
    # c is in every inequality. This ordering, QAMD, sets such a dense column aside.
    "mumps_pivot_order": 6,
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    "mehrotra_algorithm": "yes",
    "min_refinement_steps": 0,
    # The error goes with the square root of the complementarity, but only linearly with the rest.
    "constr_viol_tol": 1e-7,
}


def program(problem: MinimumEffort) -> Program:
    operator, region, weights = problem.operator, problem.region, problem.operator.weights
    unit = _typical_bound(problem) or 1e-6
    state_unit = min(
        problem.state_size / np.sqrt(weights.sum()) or np.inf, operator.inverse_norm * unit
    )
    effort = problem.alpha * unit**2
    # For a tiny α, rounding in the tracking term's gradient sets a floor under the dual error.
    floor = float(max(1e-7, 1e-13 * weights.max() * state_unit**2 * region.sum() / effort))
    qp = Program(effort / region.sum(), _OPTIONS | {"tol": floor, "dual_inf_tol": max(1.0, floor)})
    y, c = qp.variable(problem.unknowns, state_unit), qp.variable(1, unit, start=unit)
    qp.add_cost(y, weights, centre=problem.shifted_target)
    qp.add_cost(c, problem.alpha)
    blocks = {
        x: sparse.csr_array(sparse.diags_array(1 / weights) @ block)
        for x, block in qp.product(operator.stiffness, y).items()
    }
    inside, ones = (
        {x: a[region] for x, a in blocks.items()},
        sparse.csr_array(np.ones((region.sum(), 1))),
    )
    upper = qp.constrain(inside | {c: -ones}, lower=-np.inf, unit=unit)
    lower = qp.constrain(inside | {c: ones}, upper=np.inf, unit=unit)
    outside = qp.constrain({x: a[~region] for x, a in blocks.items()}, unit=unit)
    qp.close_gap_to(2e-12 * min(effort, weights.sum() * state_unit**2))

    def fields(optimum: Optimum) -> Fields:
        state, bound = optimum.value(y), abs(optimum.value(c).item())
        masses = np.zeros(problem.unknowns)
        masses[region] = optimum.multipliers(upper) + optimum.multipliers(lower)
        masses[~region] = optimum.multipliers(outside)
        forcing = sum(block @ optimum.value(x) for x, block in blocks.items())
        control = region * np.clip(forcing, -bound, bound)
        return {
            "state": problem.boundary_state + state,
            "control": control,
            "adjoint": masses / weights,
            "c": np.abs(control).max(),
        }

    qp.fields = fields
    return qp


def _typical_bound(problem: MinimumEffort) -> float:
    """A value between two bounds on c, nearer the lower: too large a unit would cost accuracy."""
    operator, alpha = problem.operator, problem.alpha
    adjoint = problem.region * operator.solve_adjoint(problem.shifted_target)
    slope = operator.weights @ np.abs(adjoint)
    least = slope / (alpha + problem.space.norm(operator.solve(np.sign(adjoint))) ** 2)
    greatest = min(slope / alpha, 0.5 * problem.state_size / np.sqrt(alpha))
    if problem.region.all():  # Then the control A z meets the target, and no larger one pays.
        greatest = min(greatest, np.abs(operator.apply(problem.shifted_target)).max())
    return float(max(np.cbrt(least**2 * greatest), 1e-3 * problem.bound_size))


casadi_nlp, pyomo_nlp = in_both_languages(program)
