"""The subproblem of the multiplier methods, and Newton's method on its dual.

A stage replaces the state bounds by the augmented Lagrangian ρ/2‖excess(y + μ/ρ)‖², and raises the
control's weight above α by a proximal or Tikhonov term. State and control are then Lipschitz
functions of the adjoint, and the state equation is the gradient of a convex function of it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.saddle import solve_banded, solve_normal
from ssncompare.problems.elliptic_control.sqp import Quadratic, sqp
from ssncompare.result import Status
from ssncompare.space.pointwise import excess, violated
from ssncompare.space.sample import relative

_MAX_BOLD_STEPS = 60
# A node's label adds one for the control, 0 where it is free, and a multiple of this for the state.
_STATE_LABEL = 4


@dataclass
class Stage:
    """The objective gains (weight − α)/2 ‖u − centre‖² and the augmented Lagrangian."""

    problem: EllipticControl
    weight: float
    centre: Array | float
    penalty: float
    multiplier: Array
    log: Log
    cholesky: Cholesky

    def solve(self, start: Fields, tolerance: float, rough: float) -> tuple[Fields, Status]:
        """`rough` is enough for a semilinear equation, which the next stage linearises anew."""
        if self.problem.convex:
            return self.solve_quadratic(start, tolerance)
        return sqp(self, start, max(tolerance, rough))

    def solve_quadratic(self, fields: Fields, tolerance: float) -> tuple[Fields, Status]:
        """By bold steps, which nearly always serve, else by steps that always lower the dual."""
        model = Quadratic.at(self.problem, fields)
        system: StageDual = BoldStageDual(self, model, fields)
        outcome = newton(system, system.start, self.log, tolerance, max_steps=_MAX_BOLD_STEPS)
        if not outcome.converged:
            system = StageDual(self, model, fields)
            outcome = newton(system, system.start, self.log, tolerance)
        return system.fields(outcome.point), outcome.status

    def objective(self, fields: Fields) -> float:
        problem, norm = self.problem, self.problem.space.norm
        violation = problem.violation(fields["state"] + self.multiplier / self.penalty)
        proximal = (self.weight - problem.alpha) * norm(fields["control"] - self.centre) ** 2
        return problem.objective(fields) + (proximal + self.penalty * norm(violation) ** 2) / 2

    def residual(self, fields: Fields) -> float:
        problem, operator, norm = self.problem, self.problem.operator, self.problem.space.norm
        state, control, adjoint = fields["state"], fields["control"], fields["adjoint"]
        value, slope, _ = problem.nonlinear_terms(state)
        misfit = problem.target - state - fields["multiplier"]
        state_defect = operator.defect(state, problem.source + control - value)
        adjoint_defect = operator.defect(adjoint, misfit - slope * adjoint, adjoint=True)
        forcing = norm(problem.source - value) + norm(control)
        return max(
            relative(norm(state_defect), forcing, problem.control_size),
            relative(norm(adjoint_defect), max(problem.state_size, norm(misfit))),
        )


@dataclass
class StagePoint(Point):
    state: Array
    control: Array
    pressed: Array
    """1 or −1 where the next step holds the state to its upper or lower bound, else 0."""
    defect: Array
    """f + u − A y, for the state that `pressed` implies."""
    secant: Array | float = 0.0
    """Δu/Δp over the last step, where the control was held before it."""


class StageDual(System[StagePoint]):
    """The dual of a stage with a linear equation.

    An iterate has two rows, tied by the adjoint equation: y + μ/curvature, and the adjoint's change
    since the start. The adjoint itself has too few digits to fix u once the weight is tiny.
    """

    def __init__(self, stage: Stage, model: Quadratic, start: Fields) -> None:
        self.stage, self.model = stage, model
        self.problem = problem = stage.problem
        operator = problem.operator
        self.matrix = operator.stiffness.tocsr()
        if model.slope.any():
            self.matrix = self.matrix + sparse.diags_array(operator.weights * model.slope)
        shift = stage.multiplier / stage.penalty
        self.lower, self.upper = problem.state_lower - shift, problem.state_upper - shift
        self.softness = model.curvature / (model.curvature + stage.penalty)
        """The share of its excess over a bound that the state keeps."""

        self.adjoint = start["adjoint"]
        pushed = start["state"] + start["multiplier"] / model.curvature
        misfit = model.curvature * (model.target - pushed) - model.slope * self.adjoint
        drift = operator.defect(self.adjoint, misfit, adjoint=True)
        if drift.any():
            solver = problem.linearised_solver(model.slope)
            self.adjoint = self.adjoint + solver.solve_transposed(operator.weights * drift)
        self.start = np.array([pushed, np.zeros_like(pushed)])
        pull = (stage.weight - problem.alpha) * stage.centre
        self.positive = self.adjoint - problem.beta + pull
        self.negative = self.adjoint + problem.beta + pull

    def evaluate(self, x: Array) -> StagePoint:
        problem, norm = self.problem, self.problem.space.norm
        state, control = self._state(x[0]), self._control(x[1])
        defect = self._defect(state, control)
        forcing = norm(self.model.source - self.model.slope * state) + norm(control)
        residual = relative(norm(defect), forcing, problem.control_size)
        held = (control >= problem.upper).view(np.int8) - (control <= problem.lower).view(np.int8)
        zero = (self.positive + x[1] < 0) & (self.negative + x[1] > 0)
        held[zero | (problem.lower == problem.upper)] = 2
        pressed = violated(x[0], self.lower, self.upper)
        active = held + _STATE_LABEL * pressed
        return StagePoint(x, residual, state, control, pressed, defect, active=active)

    def direction(self, point: StagePoint) -> Array:
        curvature, weights = self.model.curvature, self.problem.operator.weights
        d = self._state_slope(point) / curvature
        e = np.where(_control_is_free(point), 1 / self.stage.weight, point.secant)
        if self.problem.space.dimension == 1:
            a, b = solve_banded(self.matrix, weights, d, e, point.defect)
        else:
            a, b = solve_normal(self.matrix, weights, d, e, point.defect, self.stage.cholesky)
        return np.array([a / curvature, -b])

    def step(self, point: StagePoint, direction: Array) -> tuple[float, StagePoint]:
        weights = self.problem.operator.weights
        for_state = weights * self.model.curvature * direction[0]

        def state_part(length: float) -> float:
            return for_state @ (self._state(point.x[0] + length * direction[0]) - point.state)

        return self._search(point, direction, state_part)

    def fields(self, point: StagePoint) -> Fields:
        pressure = self.stage.penalty * self.softness
        return {
            "state": point.state,
            "control": point.control,
            "adjoint": self.adjoint + point.x[1],
            "multiplier": pressure * excess(point.x[0], self.lower, self.upper),
        }

    def _search(
        self, point: StagePoint, direction: Array, state_part: Callable[[float], float]
    ) -> tuple[float, StagePoint]:
        """Step near to the dual's minimum on the line, given the state's share of the slope."""
        for_control = self.problem.operator.weights * direction[1]
        first = float(for_control @ point.defect)

        def slope(length: float) -> float:
            if length == 0:
                return first
            control = self._control(point.x[1] + length * direction[1])
            return first + state_part(length) + for_control @ (control - point.control)

        length = convex_step(slope)
        following = self.evaluate(point.x + length * direction)
        # With a tiny weight a switching point moves past nodes without any of them being free.
        # Left out of the Newton matrix, its curvature would make the steps zigzag.
        jump = np.where(_control_is_free(point), 0.0, following.control - point.control)
        change = length * direction[1]
        following.secant = np.divide(jump, change, out=np.zeros_like(jump), where=jump != 0)
        return length, following

    def _defect(self, state: Array, control: Array) -> Array:
        forcing = self.model.source - self.model.slope * state + control
        return self.problem.operator.defect(state, forcing)

    def _state_slope(self, point: StagePoint) -> Array:
        return np.where(point.pressed, self.softness, 1.0)

    def _state(self, pushed: Array) -> Array:
        inside = np.clip(pushed, self.lower, self.upper)
        return inside + self.softness * (pushed - inside)

    def _control(self, change: Array) -> Array:
        shrunk = np.maximum(self.positive + change, 0) + np.minimum(self.negative + change, 0)
        return np.clip(shrunk / self.stage.weight, self.problem.lower, self.problem.upper)


class BoldStageDual(StageDual):
    """Searches the line for the control only, and changes the state's sets as active sets do.

    The dual rises steeply wherever a multiplier passes through 0, so a true line search lets the
    contact set shrink by one node a step. Bold steps release many nodes at once, but may cycle.
    """

    def step(self, point: StagePoint, direction: Array) -> tuple[float, StagePoint]:
        weights = self.problem.operator.weights * self.model.curvature
        bend = float(weights @ (self._state_slope(point) * direction[0] ** 2))
        length, following = self._search(point, direction, lambda length: length * bend)
        # Only a full step shows the multiplier's sign, and a node is free before it changes sides.
        leaving = (point.pressed != 0) & (following.pressed != point.pressed)
        pressed = np.where(leaving, 0 if length == 1 else point.pressed, following.pressed)
        if not np.array_equal(pressed, following.pressed):
            pushed = following.x[0]
            held = np.select([pressed > 0, pressed < 0], [self.upper, self.lower], pushed)
            state = held + self.softness * (pushed - held)
            following.pressed, following.defect = pressed, self._defect(state, following.control)
        return length, following


def _control_is_free(point: StagePoint) -> Array:
    assert point.active is not None
    return point.active % _STATE_LABEL == 0
