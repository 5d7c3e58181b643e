"""Newton's method for A y = u, A*p = z − y, u = max(0, c(p − α)) + min(0, c(p + α)).

This is the Moreau-Yosida system of the predual. The iterate is the pair (p, u): computed from p,
the control would lose all its digits as c grows, and the limit c = ∞ would be out of reach.
"""

from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.problems.measure_control.steps import StepSolver
from ssncompare.result import Result
from ssncompare.space.pointwise import excess
from ssncompare.space.sample import relative

_STAGE_TOLERANCE = 1e-5
_FINISH_STEPS = 60
"""Ten are usual, but where the target is flat the support can spread by one cell a step."""

# Penalties, in units of the largest entry of A, squared. At the second, u/c is lost in rounding.
_LAST_PENALTY = 1e8
_INFINITE_PENALTY = 1e30


@dataclass
class Iterate(Point):
    """`x` holds p and u as rows. The other fields are made to fit its active set."""

    adjoint: Array
    control: Array
    state: Array


class Predual(System[Iterate]):
    """The system for one penalty c. Every equation but that for the adjoint holds exactly."""

    def __init__(self, problem: MeasureControl, penalty: float, solver: StepSolver) -> None:
        self.problem, self.penalty, self.solver = problem, penalty, solver

    def evaluate(self, x: Array) -> Iterate:
        problem, operator, norm = self.problem, self.problem.operator, self.problem.space.norm
        adjoint, control = x
        # The sign of u decides where rounding has left p exactly on its bound.
        side = np.sign(adjoint).astype(np.int8)
        active = side * ((np.abs(adjoint) >= problem.alpha) & (side * control >= 0))
        adjoint, control = self._fitted(adjoint, control, active)
        state = operator.solve(control)
        defect = operator.defect(adjoint, problem.target - state, adjoint=True)
        residual = relative(norm(defect), norm(state), problem.state_size)
        return Iterate(x, residual, adjoint, control, state, active=active)

    def direction(self, point: Iterate) -> Array:
        assert point.active is not None
        problem = self.problem
        defect = problem.target - point.state - problem.operator.apply_adjoint(point.adjoint)
        return np.array(self.solver.solve(point.active != 0, self.penalty, defect))

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        assert point.active is not None
        adjoint, control = point.adjoint + direction[0], point.control + direction[1]
        return 1.0, self.evaluate(self._fitted(adjoint, control, point.active))

    def _fitted(self, adjoint: Array, control: Array, active: Array) -> Array:
        """p = ±α + u/c on the active nodes, and u = 0 on the others."""
        beyond_bound = self.problem.alpha * active + control / self.penalty
        return np.where(active, [beyond_bound, control], [adjoint, np.zeros_like(control)])


class Damped(Predual):
    """For a finite c, with a line search on the penalised predual objective, which is convex."""

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        problem, operator = self.problem, self.problem.operator
        change = operator.apply_adjoint(direction[0])
        misfit = operator.apply_adjoint(point.adjoint) - problem.target

        def slope(length: float) -> float:
            _, control = self._moved(point, length * direction)
            return operator.weights @ (change * (misfit + length * change) + direction[0] * control)

        length = convex_step(slope)
        return length, self.evaluate(self._moved(point, length * direction))

    def _moved(self, point: Iterate, step: Array) -> Array:
        """The next p, and the u that belongs to it; where a node stays active, without rounding."""
        assert point.active is not None
        adjoint, control = point.adjoint + step[0], point.control + step[1]
        entering = self.penalty * excess(adjoint, -self.problem.alpha, self.problem.alpha)
        entering[point.active * entering > 0] = 0.0
        return np.array([adjoint, np.where(point.active * control > 0, control, entering)])


def ssn(problem: MeasureControl, options: NewtonOptions) -> Result:
    """Raise the penalty until it resolves the grid, then finish on the active set."""
    return _solve(problem, options, None)


def ssn_nested(problem: MeasureControl, options: NewtonOptions) -> Result:
    """The active-set method from the next coarser grid, with the path as a fallback."""
    return nested(_solve, problem, options)


def _solve(
    problem: MeasureControl, options: NewtonOptions, coarse: Coarse[MeasureControl] | None
) -> Result:
    operator = problem.operator
    log, solver = Log(options.max_iterations), StepSolver(operator)
    stiffness = (operator.row_sizes / operator.weights) ** 2

    def stage(penalty: float, start: Array) -> Outcome[Iterate]:
        return newton(Damped(problem, penalty, solver), start, log, _STAGE_TOLERANCE)

    def finish(start: Array) -> Outcome[Iterate]:
        log.begin_stage()
        system = Predual(problem, _INFINITE_PENALTY * stiffness.max(), solver)
        return newton(system, start, log, options.tolerance, max_steps=_FINISH_STEPS)

    if coarse is not None:
        outcome = finish(_prolonged(problem, coarse))
        if outcome.converged or log.exhausted:
            return _result(outcome, log)

    zero = np.zeros((2, problem.unknowns))
    first, last = 1 / operator.inverse_norm**2, _LAST_PENALTY * stiffness.max()
    for penalty, outcome in follow_path(stage, zero, log, first=first, last=last, factor=10):
        # The finish takes full steps and can cycle. The next stage then gives it a better start.
        if outcome.converged and penalty >= np.median(stiffness):
            outcome = finish(outcome.point.x)
            if outcome.converged or log.exhausted:
                break
    return _result(outcome, log)


def _prolonged(problem: MeasureControl, coarse: Coarse[MeasureControl]) -> Array:
    """A start with one active node, the nearest, for each node of the coarse support.

    A sparse set is best: a step can add any nodes, but peels only one layer off a solid region.
    """
    space, rough, fields = problem.space, coarse.problem.space, coarse.result.fields
    control = rough.extend(fields["control"])
    support = np.flatnonzero(np.abs(control) > 1e-6 * np.abs(control).max())
    interpolation = space.prolongation(rough)[space.interior]
    adjoint = (1 - 1e-9) * (interpolation @ rough.extend(fields["adjoint"]))
    if support.size:
        nearest = interpolation[:, support].argmax(axis=0)
        adjoint[nearest] = problem.alpha * np.sign(control[support])
    return np.array([adjoint, np.zeros_like(adjoint)])


def _result(outcome: Outcome[Iterate], log: Log) -> Result:
    point = outcome.point
    fields = {"state": point.state, "control": point.control, "adjoint": point.adjoint}
    return log.result(fields, outcome.status)
