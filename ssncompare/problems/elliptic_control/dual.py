"""Newton's method on the dual of a linear-quadratic control problem.

With T the map from control to weighted state, the dual is the strongly convex function

    w ↦ ½|w|² − (w, b) + g*(T*w),    with gradient w − b + T u(p) at the adjoint p = T*w.

Its Newton matrix I + T D T*, with D = χ/α on the inactive set, is a compact perturbation of the
identity. So conjugate gradients need a number of steps that does not depend on the grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, LinearMap
from ssncompare.linalg.choice import LinearSolver, elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System
from ssncompare.problems.elliptic_control.optimality import target_unit
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.space.sample import relative

# Beyond this many steps, building a preconditioner costs less than going on without.
_PLAIN_CG_STEPS = 60
_LARGEST_NORMAL_FACTOR = 300_000
# With a smaller share of the state's size, the tolerance would be lost in rounding.
_FINEST_UNIT = 1e-5


class StateMap:
    """Coordinates in which the tracking term is Euclidean, and T and T* in them."""

    def __init__(
        self, problem: EllipticControl, solver: LinearSolver, slope: Array, curvature: Array
    ) -> None:
        """For the operator A + slope, and the tracking term ½‖√curvature (y − z)‖²."""
        self.operator, self.solver, self.slope = problem.operator, solver, slope
        self.weights = problem.operator.weights
        self.scaling = np.sqrt(self.weights * curvature)
        self.needs_preconditioner = False
        self._cholesky = Cholesky()

    def coordinates(self, state: Array) -> Array:
        return self.scaling * state

    def state(self, coordinates: Array) -> Array:
        return coordinates / self.scaling

    def forward(self, control: Array) -> Array:
        return self.scaling * self.solver.solve(self.weights * control)

    def backward(self, coordinates: Array) -> Array:
        return self.solver.solve_transposed(self.scaling * coordinates)

    def preconditioner(self, derivative: Array) -> LinearMap:
        """Approximately (I + T D T*)⁻¹, at a cost that holds up as α falls."""
        operator, scaling = self.operator, self.scaling
        matrix = operator.stiffness + sparse.diags_array(self.weights * self.slope)
        root = matrix @ sparse.diags_array(1 / scaling)
        # With this R, the Newton matrix is R⁻¹ (R Rᵀ + W D) R⁻ᵀ.
        if operator.space.dimension == 2 and len(scaling) <= _LARGEST_NORMAL_FACTOR:
            normal = root @ root.T + sparse.diags_array(self.weights * derivative)
            middle = self._cholesky.factorise(normal).solve
        else:
            # Pearson and Wathen's matching: two second-order solves stand in for the fourth-order.
            shifted = matrix + sparse.diags_array(scaling * np.sqrt(self.weights * derivative))
            solver = elliptic_solver(
                shifted,
                operator.space.dimension,
                symmetric=operator.symmetric,
                cholesky=self._cholesky,
            )

            def middle(rhs: Array) -> Array:
                return solver.solve_transposed(scaling**2 * solver.solve(rhs))

        return lambda v: self.coordinates(
            root.T @ middle(root @ (scaling * self.state(v))) / scaling
        )


class SpectralStateMap(StateMap):
    """In the sine basis T is diagonal but for one transform, which halves the work of a solve."""

    def __init__(self, problem: EllipticControl) -> None:
        assert problem.operator.sine is not None
        self._sine, size = problem.operator.sine, problem.unknowns
        super().__init__(problem, self._sine, np.zeros(size), np.ones(size))
        self._adjoint_gain = self.scaling[0] / self._sine.eigenvalues
        self._gain = self.weights[0] * self._adjoint_gain

    def coordinates(self, state: Array) -> Array:
        return self._sine.transform(super().coordinates(state))

    def state(self, coordinates: Array) -> Array:
        return super().state(self._sine.transform(coordinates))

    def forward(self, control: Array) -> Array:
        return self._gain * self._sine.transform(control)

    def backward(self, coordinates: Array) -> Array:
        return self._sine.transform(self._adjoint_gain * coordinates)


@dataclass
class DualPoint(Point):
    adjoint: Array
    control: Array
    gradient: Array


class Dual(System[DualPoint]):
    """The dual for one α. `tolerance` is the residual at which the caller will stop."""

    def __init__(
        self,
        problem: EllipticControl,
        state_map: StateMap,
        target: Array,
        source: Array,
        alpha: float,
        log: Log,
        tolerance: float,
    ) -> None:
        self.problem, self.map, self.alpha = problem, state_map, alpha
        self.log, self.tolerance = log, tolerance
        self.target = state_map.coordinates(target)
        self.demand = self.target - state_map.forward(source) if source.any() else self.target

    def evaluate(self, x: Array) -> DualPoint:
        return self._point(x, self.map.backward(x))

    def direction(self, point: DualPoint) -> Array:
        derivative = np.where(point.active == 0, 1 / self.alpha, 0.0)
        # Solve no more exactly than the next active set, or the caller's tolerance, can use.
        forcing = max(min(1e-3, point.residual), 0.1 * self.tolerance / point.residual)

        def apply(v: Array) -> Array:
            return v + self.map.forward(derivative * self.map.backward(v))

        if not self.map.needs_preconditioner:
            plain = conjugate_gradients(apply, -point.gradient, forcing, max_steps=_PLAIN_CG_STEPS)
            self.log.linear_iterations += plain.steps
            if plain.converged:
                return plain.x
            self.map.needs_preconditioner = True
        precondition = self.map.preconditioner(derivative)
        solution = conjugate_gradients(apply, -point.gradient, forcing, precondition=precondition)
        self.log.linear_iterations += solution.steps
        return solution.x

    def step(self, point: DualPoint, direction: Array) -> tuple[float, DualPoint]:
        change = self.map.backward(direction)
        weighted = self.map.weights * change
        first, curvature = float(point.gradient @ direction), float(direction @ direction)

        def slope(length: float) -> float:
            if length == 0:
                return first
            control = self.problem.control_for(point.adjoint + length * change, self.alpha)
            return first + length * curvature + weighted @ (control - point.control)

        length = convex_step(slope)
        return length, self._point(point.x + length * direction, point.adjoint + length * change)

    def fields(self, point: DualPoint) -> Fields:
        """The control, the state that it causes, and the adjoint that it came from."""
        state = self.map.state(self.target - point.x + point.gradient)
        return {"state": state, "control": point.control, "adjoint": point.adjoint}

    def _point(self, x: Array, adjoint: Array) -> DualPoint:
        problem = self.problem
        control = problem.control_for(adjoint, self.alpha)
        gradient = x - self.demand + self.map.forward(control)
        active = (control >= problem.upper).view(np.int8) - (control <= problem.lower).view(np.int8)
        active[(np.abs(adjoint) < problem.beta) | ~(problem.lower < problem.upper)] = 2
        # The gradient is a change of target for which this point is exact.
        unit = max(target_unit(problem, control), _FINEST_UNIT * problem.state_size)
        residual = relative(float(np.linalg.norm(gradient)), min(unit, problem.state_size))
        return DualPoint(x, residual, adjoint, control, gradient, active=active)
