"""Newton's method on the regularised dual, the strongly convex function

    p ↦ ½‖A*p − z‖² + (∫ |p|_β)² / (2α).

Its gradient is AA*p + c sign_β(p) − Az, with αc = ∫ |p|_β over the control region.
"""

from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.loop import Point, System
from ssncompare.problems.minimum_effort.problem import MinimumEffort, smoothed_sign
from ssncompare.space.pointwise import violated


class NewtonMatrix:
    """AA* + diagonal + s (s, ·) / α. One object serves a whole solve, to keep the analysis."""

    def __init__(self, problem: MinimumEffort) -> None:
        self._problem, self._cholesky = problem, Cholesky()
        self._sparse_part = problem.operator.normal_stiffness.sorted_indices()
        self._normal_diagonal = self._sparse_part.diagonal()

    def solve(self, diagonal: Array, sign: Array, rhs: Array) -> Array:
        """By the formula of Sherman and Morrison. Only the region's `diagonal` and `sign` count."""
        problem = self._problem
        self._sparse_part.setdiag(self._normal_diagonal + problem.control_weights * diagonal)
        border = problem.control_weights * sign
        columns = np.column_stack([problem.operator.weights * rhs, border])
        plain, response = self._cholesky.factorise(self._sparse_part).solve(columns).T
        return plain - response * (border @ plain) / (problem.alpha + border @ response)


@dataclass
class DualPoint(Point):
    fields: Fields
    shape: Array
    """v = u / c."""


class PrimalDual(System[DualPoint]):
    """The dual for one β, with v = sign_β(p) written as max(β, |p|) v = p. The unknown is (p, v).

    The Newton derivative of sign_β is 0 outside a band of width β, so a plain step does not feel a
    sign change coming, and its line search stalls as β falls. Here a node whose v lags behind
    sign(p) keeps some curvature. With |v| ≤ 1 the matrix is positive definite, so every direction
    descends, and at the solution it is the plain Newton matrix.
    """

    def __init__(self, problem: MinimumEffort, matrix: NewtonMatrix, beta: float) -> None:
        self.problem, self.matrix, self.beta = problem, matrix, beta
        self.decrement = np.inf
        """The last direction's squared length in the norm of its Newton matrix."""

    def evaluate(self, x: Array) -> DualPoint:
        """The residual is the unregularised one, so any stage can end the solve."""
        problem, (adjoint, shape) = self.problem, np.split(x, 2)
        c = problem.effort(adjoint, self.beta) / problem.alpha
        fields = {
            "state": problem.target - problem.operator.apply_adjoint(adjoint),
            "control": c * shape,
            "adjoint": adjoint,
            "c": c,
        }
        active = violated(adjoint, -self.beta, self.beta) * problem.region
        return DualPoint(x, max(problem.residual(fields).values()), fields, shape, active=active)

    def direction(self, point: DualPoint) -> Array:
        problem, adjoint, c = self.problem, point.fields["adjoint"], point.fields["c"]
        sign = smoothed_sign(adjoint, self.beta) * problem.region
        sensitivity = (1 - point.active * point.shape) / np.maximum(self.beta, np.abs(adjoint))
        descent = problem.operator.apply(point.fields["state"]) - c * sign
        change = self.matrix.solve(c * sensitivity, sign, descent)
        self.decrement = float(problem.operator.weights @ (descent * change))
        shape = np.clip(sign + sensitivity * change, -1, 1) * problem.region
        return np.concatenate([change, shape - point.shape])

    def step(self, point: DualPoint, direction: Array) -> tuple[float, DualPoint]:
        """A line search in p. The function does not depend on v, which takes its full step."""
        problem, adjoint = self.problem, point.fields["adjoint"]
        change, shape_change = np.split(direction, 2)
        curvature = problem.space.norm(problem.operator.apply_adjoint(change)) ** 2
        weighted = problem.control_weights * change

        def control(length: float) -> Array:
            trial = adjoint + length * change
            return (
                problem.effort(trial, self.beta) / problem.alpha * smoothed_sign(trial, self.beta)
            )

        first = control(0.0)
        length = convex_step(
            lambda t: t * curvature - self.decrement + weighted @ (control(t) - first)
        )
        return length, self.evaluate(point.x + np.concatenate([length * change, shape_change]))

    def regularisation_gap(self, point: DualPoint) -> float:
        """The duality gap that would be left if this p solved the regularised problem."""
        problem, size, c = self.problem, np.abs(point.fields["adjoint"]), point.fields["c"]
        slack = problem.control_weights @ (size * (1 - smoothed_sign(size, self.beta)))
        shortfall = problem.control_weights @ size - problem.alpha * c
        return float(c * slack + shortfall**2 / (2 * problem.alpha))
