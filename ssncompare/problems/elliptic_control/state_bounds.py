"""Newton's method on the dual of a problem with state bounds, or with α = 0.

The bounds become the augmented Lagrangian ρ/2‖excess(y + μ/ρ)‖², and the control's weight rises
above α by a proximal or Tikhonov term. State and control are then Lipschitz functions of the
adjoint p, and the state equation A y(p) = f + u(p) is the gradient of a convex function.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.convex.composite import ZERO, Map, Part
from ssncompare.convex.terms import Piecewise, Proximable
from ssncompare.newton.lagrangian import Heuristics, Iterate, Lagrangian, Piece
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.sqp import Quadratic
from ssncompare.space.pointwise import violated

_ACTIVE_SET_STEPS = 60
"""After so many, a stage starts again with steps that always lower the dual."""
_LEAST_TRACKING = 1e-4
"""In units of α/‖A⁻¹‖². Under a weaker tracking term, p would hold too few digits of y."""
_FIRST_OBSERVED, _LAST_OBSERVED = 1e-2, 1e-7
"""Where less is observed, a proximal term stands in, which fades as the control's does."""
_PENALTY_SHARE = 0.3
"""ρ, in units of c · max(‖A⁻¹‖², α), where 1/c is the control's proximal weight."""
_MAX_PENALTY = 1e15
_SMOOTHING = 1e-8, 1e-11
"""For the control and the state: the share of the unsolved energy that smooths the matrix."""


@dataclass(frozen=True)
class State(Proximable):
    """The conjugate of the tracking term and the bounds' penalty. Its multiplier is the state.

    The dual rises steeply wherever μ passes through 0, so a line search on it would release one
    node a step. Given a `contact` set the term is quadratic instead, and each move updates that
    set as the active-set method does, which frees a node before it reaches the other bound.
    """

    weights: Array
    free: Array
    """The state that the adjoint asks for, were there no bounds."""
    lower: Array
    upper: Array
    share: Array | float
    """The share of its excess over a bound that the state keeps."""
    centre: Array
    """That of the proximal term in the state."""
    contact: Array | None = None

    def shifted(self, offset: Array) -> Self:
        free, contact = self.free + offset, self.contact
        if contact is not None:
            beyond = violated(free, self.lower, self.upper)
            contact = beyond * (beyond * contact >= 0)
        return replace(self, free=free, contact=contact)

    def prox(self, trial: Array, penalty: float) -> Array:
        free, side = self.free + trial, self.active(trial, penalty, trial)
        held = np.where(side > 0, self.upper, np.where(side < 0, self.lower, free))
        return held + self.share * (free - held)

    def derivative(
        self, trial: Array, penalty: float, multiplier: Array, carried: Array | None = None
    ) -> Array:
        return np.where(self.active(trial, penalty, multiplier), self.share, 1.0)

    def active(self, trial: Array, penalty: float, multiplier: Array) -> Array:
        if self.contact is None:
            return violated(self.free + trial, self.lower, self.upper)
        return self.contact


class StateBounds(Lagrangian):
    """The pieces of an iterate are the control and the state.

    Each stage linearises a semilinear equation anew, which makes the iteration SQP.
    """

    def __init__(self, problem: EllipticControl, log: Log, heuristics: Heuristics) -> None:
        super().__init__(problem.dual, log, heuristics)
        self.problem, self.gain = problem, problem.attention * problem.reach**2
        self.matrix = problem.operator.fourth_order()
        self._least = max(_LEAST_TRACKING * problem.alpha / self.gain, _FIRST_OBSERVED)
        """The tracking term's weight is made up to this share of its largest."""
        self._damping = np.zeros(problem.unknowns)
        self._multiplier, self._rho = np.zeros(problem.unknowns), 1.0

    def point_at(self, fields: Fields) -> Iterate:
        """The iterate with this control, state and multiplier, and the adjoint that they imply."""
        problem, operator, state = self.problem, self.problem.operator, fields["state"]
        model, adjoint = Quadratic.at(problem, fields), fields["adjoint"]
        if not problem.convex:
            self.matrix = operator.fourth_order(model.slope)
        misfit = problem.pull(state) - fields["multiplier"] - model.slope * adjoint
        if (drift := operator.defect(adjoint, misfit, adjoint=True)).any():
            solver = problem.linearised_solver(model.slope)
            adjoint = adjoint + solver.solve_transposed(operator.weights * drift)
        self._damping = np.maximum(self._least * problem.attention - problem.observed, 0)
        stiffness, curvature = self.matrix.stiffness, model.curvature + self._damping
        weights, free = operator.weights * curvature, state + fields["multiplier"] / curvature
        term = State(weights, free, state, state, 0.0, state)
        change = Map(lambda p: -(stiffness.T @ p) / weights, lambda f: -(stiffness @ (f / weights)))
        self.form = replace(problem.dual, hessian=ZERO, parts=[problem.cost, Part(term, change)])
        pieces = [
            Piece(
                problem.cost.term.shifted(problem.cost.operator @ adjoint),
                fields["control"],
                1 / self.gain,
                fields["control"],
            ),
            Piece(term, np.zeros_like(state), np.inf, state),
        ]
        return self.iterate(adjoint, operator.weights * model.source, pieces)

    def fields(self, point: Iterate) -> Fields:
        (control, state), term = point.pieces, _state(point)
        return {
            "state": state.multiplier,
            "control": control.carried,
            "adjoint": point.x,
            "multiplier": term.weights / self.matrix.weights * (term.free - state.multiplier),
        }

    def begin_stage(self, point: Iterate, penalty: float, *, update: bool = True) -> Iterate:
        """A stage of the proximal method of multipliers."""
        fields = self.fields(point)
        rho = _PENALTY_SHARE * penalty * max(self.gain, self.problem.alpha)
        return self.stage(point, fields["control"], penalty, fields["multiplier"], rho)

    def stage(
        self, point: Iterate, centre: Array, penalty: float, multiplier: Array, rho: float
    ) -> Iterate:
        """With ‖u − centre‖²/(2 penalty) and the bounds' augmented Lagrangian in the objective."""
        problem, fields, contact = self.problem, self.fields(point), _state(point).contact
        fading = 1 / (penalty * self.gain) if np.isfinite(penalty) else 1 / rho * problem.attention
        least = float(np.clip(fading, _LAST_OBSERVED, _FIRST_OBSERVED))
        before, self._least = self._least, max(least, _LEAST_TRACKING * problem.alpha / self.gain)
        faded = before != self._least and np.any(self._damping)
        if point.drifted or faded or not problem.convex:
            point = self.point_at(fields)
        (control, state), term = point.pieces, _state(point)
        curvature, self._multiplier, self._rho = term.weights / self.matrix.weights, multiplier, rho
        free = term.free + self._damping * (fields["state"] - term.centre) / curvature
        lower, upper = (
            problem.state_lower - multiplier / rho,
            problem.state_upper - multiplier / rho,
        )
        contact = violated(free, lower, upper) if contact is None else contact
        share = curvature / (curvature + rho)
        term = State(term.weights, free, lower, upper, share, fields["state"], contact)
        pieces = [
            Piece(control.term, centre, penalty, control.carried),
            replace(state, term=term, carried=fields["state"]),
        ]
        return self.iterate(point.x, point.gradient, pieces, point.peak)

    def derivatives(self, point: Iterate) -> list[Array]:
        """No flatter than those of a smoothed law, by a width that vanishes with the residual.

        Where state and control both lie on their bounds, the plain matrix is all but singular, and
        its step throws the contact set far off (Jacobian smoothing, after Chen, Qi and Sun).
        """
        plain, control, term = super().derivatives(point), point.pieces[0], _state(point)
        unsolved = self.progress(point)[0] if self.stage_steps else 0.0
        if not unsolved > 0:
            return plain
        cost, (for_control, for_state) = control.term, (k * unsolved for k in _SMOOTHING)
        for_control, for_state = for_control / cost.weights.sum(), for_state / term.weights.sum()
        assert isinstance(cost, Piecewise)
        to_kink = np.minimum(abs(control.trial - cost.low), abs(control.trial - cost.high))
        compliance = to_kink**2 / for_control + cost.alpha + 1 / control.penalty
        pressure = np.minimum(abs(term.free - term.lower), abs(term.free - term.upper))
        return [
            np.maximum(plain[0], (cost.lower < cost.upper) / compliance),
            np.maximum(plain[1], for_state / (for_state + pressure**2)),
        ]

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        weights = self.matrix.weights
        slopes = derivatives[1] * weights / _state(point).weights
        return self.matrix.solve(self.problem.seat.response(derivatives[0]), point.defect, slopes)

    def finish_stage(self, start: Iterate, max_steps: int | None = None) -> Outcome[Iterate]:
        """Steps that move the contact set freely nearly always serve, but they can cycle."""
        outcome = super().finish_stage(start, max_steps or _ACTIVE_SET_STEPS)
        if outcome.converged or max_steps or self.log.exhausted:
            return outcome
        control, state = start.pieces
        exact = replace(state, term=replace(_state(start), contact=None))
        return super().finish_stage(self.iterate(start.x, start.gradient, [control, exact]))

    def max_penalty(self, point: Iterate) -> float:
        return _MAX_PENALTY / self.gain

    def progress(self, point: Iterate) -> tuple[float, float]:
        (control, state), term, weights = point.pieces, _state(point), self.matrix.weights
        # The control's weight is α + 1/c, where c may be infinite.
        weight = self.problem.cost.term.alpha + 1 / control.penalty
        left, change = (
            (weight * control.term.weights) @ (control.multiplier - each) ** 2
            for each in (control.carried, control.previous)
        )
        left += term.weights @ ((state.multiplier - state.carried) ** 2 / state.derivative(False))
        change += weights @ (self.fields(point)["multiplier"] - self._multiplier) ** 2 / self._rho
        return left, change


def _state(point: Iterate) -> State:
    term = point.pieces[1].term
    assert isinstance(term, State)
    return term
