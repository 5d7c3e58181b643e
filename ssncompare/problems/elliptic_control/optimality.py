"""The residual of the optimality system, weighted so that it bounds the compared field's error.

For a linear equation, a point that is exact but for a change d of the target and a duality gap G
has ‖y − y*‖² + α‖u − u*‖² ≤ ‖d‖‖y − y*‖ + 2G. So the smaller α is, the more a defect counts, and
a gap counts with its square root.
"""

from typing import TYPE_CHECKING

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.space.pointwise import excess, shrink
from ssncompare.space.sample import reference_size, relative

if TYPE_CHECKING:
    from ssncompare.problems.elliptic_control.problem import EllipticControl

# A residual r allows the relative error 5r: half the limit of agreement, at the judge's limit.
_ERROR_PER_RESIDUAL = 5.0
# A state that is this near to its bound, relative to its largest value, touches it.
_CONTACT = 1e-12


def residual(problem: "EllipticControl", fields: Fields) -> dict[str, float]:
    operator, norm = problem.operator, problem.space.norm
    state, control, adjoint = fields["state"], fields["control"], fields.get("adjoint")
    value, slope, _ = problem.nonlinear_terms(state)
    if adjoint is None:
        misfit = problem.target - state - fields.get("multiplier", 0.0)
        adjoint = problem.linearised_solver(slope).solve_transposed(operator.weights * misfit)
    state_defect = operator.defect(state, problem.source + control - value)
    adjoint_defect = operator.defect(
        adjoint, problem.target - state - slope * adjoint, adjoint=True
    )
    control_size = reference_size(norm(control), problem.control_size)
    if problem.alpha:
        control_defect = control - problem.control_for(adjoint, problem.alpha)
        unit = target_unit(problem, control)
        gap_unit = _ERROR_PER_RESIDUAL * np.sqrt(problem.alpha) * control_size
    else:
        control_defect = excess(control, problem.lower, problem.upper)
        unit = gap_unit = _ERROR_PER_RESIDUAL * reference_size(norm(state), problem.state_size)

    def from_gap(gap: Array) -> float:
        return relative(float(np.sqrt(2 * operator.weights @ gap)), gap_unit)

    forcing = norm(problem.source - value) + norm(control)
    parts = {
        "state equation": relative(norm(state_defect), forcing, problem.control_size),
        "control condition": relative(norm(control_defect), control_size),
        # With the control that the adjoint asks for, this much of the state is unexplained.
        "control's effect": relative(norm(operator.solve(state_defect - control_defect)), unit),
    }
    if not problem.alpha:
        parts["switching condition"] = from_gap(_switching_gap(problem, control, adjoint))
    if problem.bounds_state:
        # What would push the state over a bound is the multiplier. Only the rest is a defect.
        room = problem.state_lower - state, problem.state_upper - state
        multiplier, adjoint_defect = excess(adjoint_defect, *room), np.clip(adjoint_defect, *room)
        slack = shrink(adjoint_defect, _CONTACT * np.abs(state).max())
        parts["state bounds"] = from_gap(np.abs(multiplier * slack))
    parts["adjoint equation"] = relative(norm(adjoint_defect), unit)
    return parts


def target_unit(problem: "EllipticControl", control: Array) -> float:
    """The change of target that counts as a residual of 1, for α > 0."""
    # The control answers a change of target with the gain s/(s² + α), for some s ≤ ‖A⁻¹‖.
    worst = min(problem.operator.inverse_norm, np.sqrt(problem.alpha))
    size = reference_size(problem.space.norm(control), problem.control_size)
    return _ERROR_PER_RESIDUAL * size * (worst + problem.alpha / worst)


def _switching_gap(problem: "EllipticControl", control: Array, adjoint: Array) -> Array:
    """At each node, by how much β|u| − pu exceeds its least value between the bounds."""
    control = np.clip(control, problem.lower, problem.upper)
    rounding = 4 * np.finfo(float).eps * np.abs(adjoint).max()
    gap = np.zeros_like(control)
    for rival in (problem.lower, problem.upper, np.clip(0.0, problem.lower, problem.upper)):
        saving = problem.beta * (np.abs(control) - np.abs(rival)) - adjoint * (control - rival)
        gap = np.maximum(gap, saving - rounding * np.abs(control - rival))
    return gap
