"""The convex problem at a fixed τ, from which Newton's method gets its starts."""

from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.work import count_factorisation
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.problems.time_optimal.shooting import Response
from ssncompare.space.pointwise import violated

RANK_TOLERANCE = 1e-13
_MAX_STEPS = 40


@dataclass
class Approach:
    """A control, and the multiplier q of the goal, with K u + r + shortfall · heading = 0."""

    control: Array
    multiplier: Array
    shortfall: float
    converged: bool


class FixedTime:
    """Minimise δ + ε/2 ‖u − centre‖² subject to K u + r + δ · heading = 0 and |u| ≤ 1.

    With the heading −r, δ is the share of the way that remains. With the miss's derivative in τ,
    it is the time that remains. The dual problem is in q with q · heading = −1, and its solution
    gives u = clip(centre − Bᵀp / ε). Directions that no control can move are left out.
    """

    def __init__(self, response: Response, heading: Array) -> None:
        self.response, self.heading = response, heading
        sizes, gain = response.sizes, response.gain[0]
        scaled = heading / sizes
        if not 0 < scaled @ scaled < np.inf:
            raise np.linalg.LinAlgError("the state stands still, or has overflowed")
        across = np.linalg.svd(scaled[:, None])[0][:, 1:] / sizes[:, None]
        # In these coordinates the Hessian is the identity when no control is at a bound.
        root = np.sqrt(gain.shape[1])
        count_factorisation()
        shapes, values, turn = np.linalg.svd(root * gain.T @ across, full_matrices=False)
        kept = values > RANK_TOLERANCE
        self._shapes = root * shapes[:, kept]
        self._basis = across @ turn[kept].T / values[kept]
        multiplier = -scaled / sizes / (scaled @ scaled)
        self.least_squares = multiplier - self._basis @ (multiplier @ gain @ self._shapes)
        """The q of the least L² norm of Bᵀp."""

    def normalised(self, multiplier: Array) -> Array:
        """The multiple of q with q · heading = −1, unless that is a negative one."""
        rate = -multiplier @ self.heading
        return multiplier / rate if rate > 0 else self.least_squares

    def solve(
        self, multiplier: Array, epsilon: float, centre: Array | float, log: Log, tolerance: float
    ) -> Approach:
        response = self.response
        dual = _Dual(
            self._shapes,
            centre - response.switching(multiplier) / epsilon,
            response.offset[0] @ self._basis,
        )
        origin = np.zeros(self._basis.shape[1])
        outcome = newton(dual, origin, log, tolerance, max_steps=_MAX_STEPS)
        point = outcome.point
        multiplier = (
            multiplier + epsilon * response.length * len(point.control) * self._basis @ point.x
        )
        shortfall = float(multiplier @ response.miss(point.control)[0])
        return Approach(point.control, multiplier, shortfall, outcome.converged)


@dataclass
class _Iterate(Point):
    unclipped: Array
    control: Array
    miss: Array


class _Dual(System[_Iterate]):
    """mean(shapes · clip(first − shapes y)) + offset = 0, the gradient of a concave function.

    The unknown is the change in q / ε, so that a small ε does not magnify rounding errors.
    """

    def __init__(self, shapes: Array, first: Array, offset: Array) -> None:
        self.shapes, self.first, self.offset = shapes, first, offset

    def evaluate(self, x: Array) -> _Iterate:
        unclipped = self.first - self.shapes @ x
        control = np.clip(unclipped, -1, 1)
        miss = control @ self.shapes / len(control) + self.offset
        residual = float(np.linalg.norm(miss))
        return _Iterate(x, residual, unclipped, control, miss, active=violated(unclipped, -1, 1))

    def watched(self, point: _Iterate) -> Array:
        return point.control

    def direction(self, point: _Iterate) -> Array:
        free = self.shapes[point.active == 0]
        # With too few free controls the step is long, and the line search ends it at the next one.
        hessian = free.T @ free + 1e-10 * np.eye(len(point.x))
        count_factorisation()
        return np.linalg.solve(hessian / len(self.shapes), point.miss)

    def step(self, point: _Iterate, direction: Array) -> tuple[float, _Iterate]:
        change, first = self.shapes @ direction, -direction @ point.miss

        def slope(length: float) -> float:
            control = np.clip(point.unclipped - length * change, -1, 1)
            return first - change @ (control - point.control) / len(change)

        length = convex_step(slope, flatness=0.01)
        return length, self.evaluate(point.x + length * direction)
