"""What the adjoint's rounding error hides where the optimal control jumps as a function of Bᵀp.

Without a quadratic cost, the control switches at certain values of q = Bᵀp, as a bang-bang control
does at q = 0. An entry of q that is within rounding of such a value does not decide the control, so
the judge takes it to be on the switch. That changes p by some δp, and the adjoint equation then
holds for a target that is changed by T⁻¹Kᵀδp. The norm of this change adds to the error bound.
"""

from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.operators import Identity
from ssncompare.space.scale import ROUNDING
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.terms.base import TINY

_JUMP = 1e-9
"""If a rounding error in q changes the control by this share, the control law jumps there."""


class Switches(NamedTuple):
    snap: Array | float = 0.0
    """The change of q."""
    error: float = 0.0
    """A bound on the change of the target, in the norm of T."""


def at_switches(
    statement: ControlStatement, control: Array, adjoint: Array, tilt: Array
) -> Switches:
    """`tilt` is q. The change of the target is known only where y is observed entry by entry."""
    if statement.cost.definite or not isinstance(statement.tracking.observation, Identity):
        return Switches()
    equation, joint = statement.equation, statement.joint.proximal_map
    magnitudes, of_adjoint = abs(equation.control), ROUNDING * np.abs(adjoint).max()
    rounding = magnitudes.T @ np.full(len(adjoint), of_adjoint)
    outward, zero = np.copysign(rounding, tilt), np.zeros_like(tilt)
    before, after = (joint.prox(zero, tilt + sign * outward, TINY) for sign in (-1, 1))
    jumps = np.abs(after - before) > _JUMP * np.maximum(np.abs(before), np.abs(after))
    jumps &= statement.cost.weights.diagonal() == 0
    if not jumps.any():
        return Switches()
    snap = jumps * np.clip(joint.nearest_subgradient(control, tilt) - tilt, -rounding, rounding)
    if not control.any():  # A solution that is 0 has no variation to hold the error against.
        return Switches(snap)
    # Errors of either sign are as likely, so about half of |K|ᵀ|δp| remains.
    force = equation.operator.magnitudes.T @ (of_adjoint / 2 * (magnitudes @ (1.0 * jumps) > 0))
    weights = statement.tracking.weights.diagonal()
    seen = weights > 0
    return Switches(snap, float(np.sqrt(force[seen] @ (force[seen] / weights[seen]))))
