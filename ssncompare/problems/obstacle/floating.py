"""Pieces of the domain that only their obstacles hold in place.

On such a piece K is singular: a constant c can be added to u, and changes the energy by −cF, where
F is the piece's total load. So there is a solution only if an obstacle resists F. It is unique if
F ≠ 0, and for F = 0 only if the two obstacles leave no room to shift it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssncompare.arrays import Array, Fields, Indices, Mask
from ssncompare.errors import InputError
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.sample import describe_point
from ssncompare.statement.energy import EnergyStatement
from ssncompare.statement.part import multiplier_name
from ssncompare.statement.terms.piecewise import Bounds

_BALANCED = 1e-12
"""A total load below this share of the loads' magnitudes is rounding error."""


@dataclass(frozen=True)
class FloatingPiece:
    nodes: Indices
    """Its unknowns."""
    support: int
    """The unknown at which it first touches an obstacle, if it is moved along its load."""
    level: float
    """The obstacle's value there."""


def supported_piece(
    operator: EllipticOperator, nodes: Indices, load: Array, lower: Array, upper: Array
) -> FloatingPiece:
    """Raises `InputError` unless the obstacles give this piece exactly one solution."""
    space, total = operator.space, load[nodes].sum()
    piece = "the body"
    if len(nodes) < len(load):
        piece = f"the piece at {describe_point(space.points[space.interior[nodes[0]]])}"
    cause = "boundary: with only fluxes and no reaction the operator is singular"
    remedy = "give a part a `value` or a `transfer`"
    lower, upper = lower[nodes], upper[nodes]
    if abs(total) > _BALANCED * np.abs(load[nodes]).sum():
        name, obstacle = ("lower", lower) if total < 0 else ("upper", upper)
        first = np.argmin(np.sign(total) * obstacle)
        if np.isinf(obstacle[first]):
            raise InputError(
                f"{cause}, and there is no solution: the total load on {piece} is {total:.3g}, "
                f"and no `{name}` obstacle resists it; add one, or {remedy}"
            )
        return FloatingPiece(nodes, int(nodes[first]), float(obstacle[first]))
    if np.isfinite(lower).any() and np.isfinite(upper).any():
        block = operator.stiffness[nodes[1:]][:, nodes[1:]]
        solver = elliptic_solver(block, space.dimension, symmetric=True)
        free = np.r_[0.0, solver.solve(load[nodes[1:]])]
        first = np.argmax(lower - free)
        if (lower - free)[first] >= (upper - free).min():
            return FloatingPiece(nodes, int(nodes[first]), float(lower[first]))
    raise InputError(
        f"{cause}, and the solution is not unique: the loads on {piece} add up to 0, and the "
        f"obstacles leave room to add a constant to it; {remedy}"
    )


def support_diagonal(
    operator: EllipticOperator, pieces: Sequence[FloatingPiece], held: Mask | None = None
) -> Array:
    """A diagonal that makes K definite, with an entry for each piece that has no `held` node."""
    diagonal = np.zeros(len(operator.weights))
    for piece in pieces:
        if held is None or not held[piece.nodes].any():
            diagonal[piece.support] = operator.stiffness[piece.support, piece.support]
    return diagonal


def with_supports(operator: EllipticOperator, pieces: Sequence[FloatingPiece]) -> EllipticOperator:
    """The operator with the matrix S = K + `support_diagonal`."""
    space, coefficients = operator.space, operator.coefficients
    diagonal = space.extend(support_diagonal(operator, pieces))
    if coefficients.added_diagonal is not None:
        diagonal = diagonal + coefficients.added_diagonal
    return EllipticOperator(space, replace(coefficients, added_diagonal=diagonal))


def error_bound(
    statement: EnergyStatement, pieces: Sequence[FloatingPiece], pair: Fields, convexity: float
) -> float:
    """A bound on the L² norm of e = x − x*, for a pair of x and a complementary multiplier.

    S is the statement's metric, and ⟨v, Sv⟩ ≥ convexity · ‖v‖². With the contact forces Λ and the
    defect r, the variational inequality gives ⟨e, Ke⟩ + Σ |Λᵢ| |eᵢ| ≤ |⟨r, e⟩|.

    On each piece let P = Σ |Λᵢ|, μ = |Λ| / P, m = ⟨μ, e⟩ and R = Σ rᵢ. Then r − Rμ does no work on
    a constant. With its norm ρ for S⁻¹, it follows that ⟨e, Ke⟩ + (P − |R|) |m| ≤ ρ √⟨e, Ke⟩.
    So the energy bounds e up to a constant, and the contact forces bound that constant.
    """
    bounds = statement.parts[0].term
    assert isinstance(bounds, Bounds)
    x, multiplier, weights = pair["x"], pair[multiplier_name(0)], statement.weights.diagonal()
    defect, shares = statement.load - statement.hessian.matrix @ x - multiplier, np.zeros(len(x))
    least_pressure, volume = np.inf, 0.0
    for piece in pieces:
        nodes = piece.nodes
        # Where the two obstacles meet, e is 0 whatever the force.
        if not (forces := 1.0 * (bounds.lower == bounds.upper)[nodes]).any():
            forces = np.abs(multiplier)[nodes]
            least_pressure = min(least_pressure, forces.sum() - abs(defect[nodes].sum()))
        if not least_pressure > 0:
            return np.inf
        shares[nodes] = forces / forces.sum()
        defect[nodes] -= defect[nodes].sum() * shares[nodes]
        volume = max(volume, weights[nodes].sum())
    energy = statement.dual_norm(defect)
    # This bounds e at the supports, and the first term below bounds the rest of e.
    shift = statement.dual_norm(shares) * energy + energy**2 / (4 * least_pressure)
    return float(energy / np.sqrt(convexity) + np.sqrt(volume) * shift)
