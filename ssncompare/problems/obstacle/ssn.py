"""Newton methods for A u + λ = f, λ = max(0, λ + c(u − upper)) + min(0, λ + c(u − lower))."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.augmented import augmented_lagrangian
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.result import Result
from ssncompare.space.pointwise import excess, violated
from ssncompare.space.sample import relative


@dataclass
class Iterate(Point):
    multiplier: Array
    defect: Array
    """f − A u − λ."""


class ActiveSet(System[Iterate]):
    """The unregularised system, on which Newton's method is the primal-dual active-set method."""

    def __init__(self, problem: Obstacle) -> None:
        self.problem = problem
        # Any c gives the same iterates after the first. This one keeps a node from jumping from
        # one obstacle to the other, and makes the first active set a projected Jacobi step.
        self.compliance = problem.operator.weights / problem.operator.stiffness.diagonal()

    def evaluate(self, x: Array) -> Iterate:
        problem = self.problem
        force = problem.multiplier(x)
        active = violated(x + self.compliance * force, problem.lower, problem.upper)
        residual = problem.residual({"state": x})
        return Iterate(x, residual, force * (active != 0), force * (active == 0), active=active)

    def direction(self, point: Iterate) -> Array:
        problem, operator = self.problem, self.problem.operator
        assert point.active is not None
        obstacle = np.where(point.active > 0, problem.upper, problem.lower)
        step = np.where(point.active == 0, 0.0, obstacle - point.x)
        if (free := np.flatnonzero(point.active == 0)).size:
            rhs = operator.weights * point.defect - operator.stiffness @ step
            block = operator.stiffness[free][:, free]
            solver = elliptic_solver(block, problem.space.dimension, symmetric=True)
            step[free] = solver.solve(rhs[free])
        return step


class Penalised(System[Iterate]):
    """The gradient of the augmented Lagrangian; for the multiplier 0, the Moreau-Yosida system."""

    def __init__(
        self, problem: Obstacle, multiplier: Array | float, penalty: float, cholesky: Cholesky
    ) -> None:
        self.problem, self.penalty, self.cholesky = problem, penalty, cholesky
        self.lower = problem.lower - multiplier / penalty
        self.upper = problem.upper - multiplier / penalty

    def evaluate(self, x: Array) -> Iterate:
        problem = self.problem
        multiplier = self.penalty * excess(x, self.lower, self.upper)
        active = violated(x, self.lower, self.upper)
        defect = problem.operator.defect(x, problem.load - multiplier)
        displacement = defect / (1 / problem.operator.inverse_norm + self.penalty * (active != 0))
        size = problem.space.norm(x)
        residual = relative(problem.space.norm(displacement), size, problem.natural_size)
        return Iterate(x, residual, multiplier, defect, active=active)

    def direction(self, point: Iterate) -> Array:
        operator = self.problem.operator
        penalties = sparse.diags_array(self.penalty * operator.weights * (point.active != 0))
        solver = elliptic_solver(
            operator.stiffness + penalties,
            operator.space.dimension,
            symmetric=True,
            cholesky=self.cholesky,
        )
        return solver.solve(operator.weights * point.defect)

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        operator = self.problem.operator
        weighted, curvature = operator.weights * direction, operator.apply(direction)

        def slope(length: float) -> float:
            multiplier = self.penalty * excess(point.x + length * direction, self.lower, self.upper)
            return weighted @ (length * curvature - point.defect + multiplier - point.multiplier)

        length = convex_step(slope)
        return length, self.evaluate(point.x + length * direction)


def pdas(problem: Obstacle, options: NewtonOptions) -> Result:
    """The plain active-set method. The free boundary moves a cell a step, so counts grow with n."""
    log = Log(options.max_iterations)
    outcome = newton(ActiveSet(problem), np.zeros(problem.unknowns), log, options.tolerance)
    return _result(outcome, log)


def ssn(problem: Obstacle, options: NewtonOptions) -> Result:
    """Follow the Moreau-Yosida path until it resolves the grid, then finish on the active set."""
    return _solve(problem, options, None)


def ssn_nested(problem: Obstacle, options: NewtonOptions) -> Result:
    """The active-set method, started from the next coarser grid."""
    return nested(_solve, problem, options)


def al(problem: Obstacle, options: NewtonOptions) -> Result:
    """The augmented Lagrangian method, which needs no penalty beyond the grid's own stiffness."""
    log, cholesky, zero = Log(options.max_iterations), Cholesky(), np.zeros(problem.unknowns)
    least, greatest = _penalty_range(problem)
    outcome = augmented_lagrangian(
        lambda multiplier, penalty: Penalised(problem, multiplier, penalty, cholesky),
        lambda point: (point.multiplier, problem.residual({"state": point.x})),
        zero,
        zero,
        log,
        options.tolerance,
        penalty=least,
        max_penalty=1e3 * greatest,
    )
    return _result(outcome, log)


def _solve(problem: Obstacle, options: NewtonOptions, coarse: Coarse[Obstacle] | None) -> Result:
    log = Log(options.max_iterations)
    start = _follow_penalty(problem, log) if coarse is None else _prolonged(problem, coarse)
    log.begin_stage()
    return _result(newton(ActiveSet(problem), start, log, options.tolerance), log)


def _follow_penalty(problem: Obstacle, log: Log) -> Array:
    cholesky = Cholesky()

    def stage(penalty: float, start: Array) -> Outcome[Iterate]:
        return newton(Penalised(problem, 0.0, penalty, cholesky), start, log, 1e-3)

    first, last = _penalty_range(problem)
    start = np.zeros(problem.unknowns)
    *_, (_, outcome) = follow_path(stage, start, log, first=first, last=last, factor=100)
    return outcome.point.x


def _penalty_range(problem: Obstacle) -> tuple[float, float]:
    """From a penalty that barely bends the solution to one as stiff as the finest cell."""
    operator = problem.operator
    return 10 / operator.inverse_norm, (operator.stiffness.diagonal() / operator.weights).max()


def _prolonged(problem: Obstacle, coarse: Coarse[Obstacle]) -> Array:
    """The coarse solution, put on the obstacle wherever it touched at all neighbouring nodes."""
    space, rough = problem.space, coarse.problem
    state = coarse.result.fields["state"]
    start = space.prolong(rough.space, rough.space.extend(state, rough.boundary_values))
    start = np.clip(start[space.interior], problem.lower, problem.upper)
    covered = space.prolong(rough.space, np.ones(rough.unknowns))
    touching = 1e-12 * np.abs(state).max()
    for bound, rough_bound in ((problem.lower, rough.lower), (problem.upper, rough.upper)):
        contact = space.prolong(rough.space, 1.0 * (np.abs(state - rough_bound) <= touching))
        start = np.where((contact > 0.99 * covered) & np.isfinite(bound), bound, start)
    return start


def _result(outcome: Outcome[Iterate], log: Log) -> Result:
    return log.result({"state": outcome.point.x}, outcome.status)
