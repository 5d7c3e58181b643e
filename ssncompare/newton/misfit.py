"""Newton's method on the dual of a control problem with α > 0, in the misfit w = z − y.

With T the map from control to state, the dual is ½|w|² − (w, b) + cost*(T*w), where b is the misfit
of no control. Its Newton matrix I + T D T*, with D = χ/α on the inactive set, is a compact
perturbation of the identity. So conjugate gradients need as many steps on every grid.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from ssncompare.arrays import Array, LinearMap
from ssncompare.convex.composite import IDENTITY, Composite, Map, Part
from ssncompare.convex.terms import Piecewise
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.lagrangian import Iterate, Lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.space.scale import ROUNDING, ratio, working_scale

_STAGE_TOLERANCE = 1e-2
_LOOSEST_FORCING = 1e-3
_LOOSEST_PRODUCT = 1e-2
_PLAIN_STEPS = 60
"""Beyond this many CG steps, building a preconditioner costs less than going on without."""


class MisfitDual(Lagrangian):
    """`adjoint` is T*, in coordinates of the state whose Euclidean norm is the tracking term's."""

    def __init__(self, adjoint: Map, misfit: Array, cost: Piecewise, gain: float, log: Log) -> None:
        """`gain` is about ‖T‖."""
        super().__init__(Composite(IDENTITY, misfit, [Part(cost, adjoint)], np.asarray), log)
        self.gain, self.alpha = gain, float(np.min(cost.alpha))
        self.tolerance, self.needs_preconditioner = _STAGE_TOLERANCE, False
        self._rounding = ROUNDING * float(np.linalg.norm(misfit))

    def preconditioner(self, diagonal: Array) -> LinearMap | None:
        """About (I + T D T*)⁻¹, given the weights times D, at a cost that holds up as α falls."""
        return None

    def relaxed(self, tolerance: float) -> AbstractContextManager[None]:
        """Within this, T and T* need only be right to a relative tolerance."""
        return nullcontext()

    def minimise(self, start: Array, tolerance: float, first: float = 0.0) -> Outcome[Iterate]:
        """From a misfit, with continuation from the weight `first` if that is above α."""

        def stage(alpha: float, point: Iterate) -> Outcome[Iterate]:
            self.tolerance = tolerance if alpha == self.alpha else _STAGE_TOLERANCE
            if point.pieces[0].penalty != self._penalty(alpha):
                point = self.begin_stage(point, self._penalty(alpha), update=False)
            return newton(self, point, self.log, self.tolerance)

        first = max(first, self.alpha)
        point = self.start(start, penalty=self._penalty(first))
        *_, (_, outcome) = follow_path(
            stage, point, self.log, first=first, last=self.alpha, factor=0.1
        )
        return outcome

    def residual(self, point: Iterate) -> float:
        """The defect is a change of target for which the point is exact, and the control answers
        one with the gain s/(s² + α), for some s ≤ ‖T‖."""
        (piece,) = point.pieces
        alpha = self.alpha + 1 / piece.penalty
        worst = min(self.gain, np.sqrt(alpha))
        defect = max(float(np.linalg.norm(point.defect)) - self._rounding, 0.0)
        scale = working_scale(piece.multiplier, piece.term.weights) * (worst + alpha / worst)
        return ratio(defect, scale or defect)

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        (part,), (derivative,) = self.form.parts, derivatives
        # Solve no more exactly than the next active set, or the tolerance, can use.
        forcing = max(min(_LOOSEST_FORCING, point.residual), 0.1 * self.tolerance / point.residual)

        # The directions shrink with the residual, and so need ever fewer digits.
        allowed = forcing * np.linalg.norm(point.defect) / max(1, self.gain**2 * derivative.max())

        def product(w: Array, *, relaxed: bool) -> Array:
            with self.relaxed(min(allowed / np.linalg.norm(w), _LOOSEST_PRODUCT) * relaxed):
                return w + part.force(derivative * (part.operator @ w))

        def attempt(precondition: LinearMap | None, max_steps: int) -> tuple[Array, bool]:
            x, steps, converged = conjugate_gradients(
                partial(product, relaxed=precondition is None),
                point.defect,
                forcing,
                precondition=precondition,
                max_steps=max_steps,
            )
            self.log.linear_iterations += steps
            return x, converged

        if not self.needs_preconditioner:
            x, converged = attempt(None, _PLAIN_STEPS)
            if converged:
                return x
            self.needs_preconditioner = True
        return attempt(self.preconditioner(part.term.weights * derivative), 1000)[0]

    def watched(self, point: Iterate) -> Array:
        """The control, in coordinates whose Euclidean norm is its L² norm."""
        (piece,) = point.pieces
        return np.sqrt(piece.term.weights) * piece.multiplier

    def _penalty(self, alpha: float) -> float:
        """Without a multiplier, a penalty c adds 1/c to α."""
        return 1 / (alpha - self.alpha) if alpha > self.alpha else np.inf
