"""Semismooth Newton for Dirichlet control, free of any space-time matrix.

With S the map from control to state, the demand q(v) = q(0) − S*S v is affine in the control v,
and the optimality system is v = clip(q(v) / cost). Iterates live on the boundary alone. Newton's
method for this equation is also Newton's method for the convex dual function

    w ↦ ½‖w‖² − (w, z − y(0)) + g*(S*w)    at the misfit w = z − y(v),

where g is the control's cost and bounds. A line search on that makes it converge for any α.
"""

from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.dirichlet_control.problem import DirichletControl
from ssncompare.result import Result
from ssncompare.space.sample import relative

_COARSE_TOLERANCE = 1e-3
_LOOSEST_FORCING = 1e-2
_TIGHTEST_FORCING = 1e-12


def ssn(problem: DirichletControl, options: NewtonOptions) -> Result:
    """From the least admissible control."""
    return _solve(problem, options, None)


def ssn_nested(problem: DirichletControl, options: NewtonOptions) -> Result:
    """From the answer on the grid that is coarser in both space and time."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


@dataclass
class ControlPoint(Point):
    demand: Array
    correction: Array
    """clip(q / cost) − v, which vanishes at the solution."""


class Optimality(System[ControlPoint]):
    """v = clip(q(v) / cost). A direction is a pair: the control's change δ, and S*S δ."""

    def __init__(self, problem: DirichletControl, log: Log, tolerance: float) -> None:
        self.problem, self.log, self.tolerance = problem, log, tolerance
        self.evolution = problem.evolution
        self.least_residual = np.inf

    def evaluate(self, x: Array) -> ControlPoint:
        return self._point(x, self.problem.demand_for(self.problem.state_for(x)))

    def direction(self, point: ControlPoint) -> Array:
        self.least_residual = min(self.least_residual, point.residual)
        # Solve no more exactly than the next active set, or the caller's tolerance, can use.
        forcing = max(min(_LOOSEST_FORCING, point.residual), 0.1 * self.tolerance / point.residual)
        change = np.where(point.active == 0, 0.0, point.correction)
        direction = np.array([change, self._response(change)])
        while True:
            direction = self._refined(point, direction, forcing)
            # Only the exact direction is sure to lower the dual.
            useful = self._gains(self._moved(point, direction, 1.0))
            if useful or self._slope(point, direction, 0.0) < 0 or forcing < _TIGHTEST_FORCING:
                return direction
            forcing /= 100

    def step(self, point: ControlPoint, direction: Array) -> tuple[float, ControlPoint]:
        if self._gains(following := self._moved(point, direction, 1.0)):
            return 1.0, following
        length = convex_step(lambda length: self._slope(point, direction, length))
        return length, self._moved(point, direction, length)

    def _refined(self, point: ControlPoint, direction: Array, forcing: float) -> Array:
        """Solve (cost + S*S) δ = cost · correction on the inactive set, from a first δ."""
        cost, free = self.problem.cost, point.active == 0
        # In these coordinates the matrix is the identity plus a compact, symmetric operator.
        scaling = np.broadcast_to(np.sqrt(cost * self.evolution.control_weights), point.x.shape)

        def control(coordinates: Array) -> Array:
            values = np.zeros(point.x.shape)
            values[free] = coordinates
            return values / scaling

        def apply(coordinates: Array) -> Array:
            return coordinates + (scaling * self._response(control(coordinates)) / cost)[free]

        defect = (scaling * (point.correction - direction[0] - direction[1] / cost))[free]
        goal = forcing * float(np.linalg.norm(scaling * point.correction))
        if (size := float(np.linalg.norm(defect))) <= goal:
            return direction
        solution = conjugate_gradients(apply, defect, goal / size)
        self.log.linear_iterations += solution.steps
        change = control(solution.x)
        return direction + np.array([change, self._response(change)])

    def _response(self, control: Array) -> Array:
        """S*S control: one march forward and one backward."""
        if not control.any():
            return control
        return self.evolution.inflow(self.evolution.adjoint(self.evolution.state(control)))

    def _gains(self, point: ControlPoint) -> bool:
        """Whether a point halves the least residual so far. Steps to such points cannot cycle.

        The dual alone would not do: it is blind to controls that reach no interior node.
        """
        return point.residual <= self.least_residual / 2

    def _slope(self, point: ControlPoint, direction: Array, length: float) -> float:
        """The dual's derivative along the direction."""
        correction = self._moved(point, direction, length).correction
        return -float(np.sum((correction * direction[1]) @ self.evolution.control_weights))

    def _moved(self, point: ControlPoint, direction: Array, length: float) -> ControlPoint:
        return self._point(point.x + length * direction[0], point.demand - length * direction[1])

    def _point(self, x: Array, demand: Array) -> ControlPoint:
        problem, norm = self.problem, self.evolution.control_norm
        wanted = problem.control_for(demand)
        active = np.select([wanted >= problem.upper, wanted <= problem.lower], [1, -1])
        residual = relative(norm(wanted - x), norm(x), problem.control_size)
        return ControlPoint(x, residual, demand, wanted - x, active=active.astype(np.int8))


def _solve(
    problem: DirichletControl, options: NewtonOptions, coarse: Coarse[DirichletControl] | None
) -> Result:
    log = Log(options.max_iterations)
    log.begin_stage(problem.alpha)
    control = problem.least_control if coarse is None else _prolonged(coarse, problem)
    # Steps update the demand, and so gather rounding errors. A second pass computes it afresh,
    # and takes a step only if the state equation amplifies them, as an unstable one does.
    for _ in range(2):
        system = Optimality(problem, log, options.tolerance)
        outcome = newton(system, control, log, options.tolerance)
        control = np.clip(outcome.point.x, problem.lower, problem.upper)
        if not outcome.converged:
            break
    return log.result({"state": problem.state_for(control), "control": control}, outcome.status)


def _prolonged(coarse: Coarse[DirichletControl], problem: DirichletControl) -> Array:
    """The coarse control, interpolated in time and then along the boundary."""
    space, old = problem.space, coarse.problem
    histories = coarse.result.fields["control"].T
    in_time = np.array([np.interp(problem.times, old.times, history) for history in histories])
    matrix = space.prolongation(old.space)[space.boundary][:, old.space.boundary]
    # Where the grids are not nested, interior nodes have a share, which is left out.
    shares = matrix.sum(axis=1)
    control = (matrix @ in_time).T / np.where(shares > 0, shares, 1.0)
    return np.clip(control, problem.lower, problem.upper)
