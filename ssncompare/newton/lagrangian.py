"""Newton's method on the augmented Lagrangian of a composite problem.

For multipliers λ and a penalty c, its gradient is Qx − f + Σ Λ* prox(Λx + λ/c). With λ = 0 this is
the Moreau-Yosida regularisation. On a dual problem it is the proximal point method for the control.

An iterate is updated by increments, with each term shifted to it. So its distance to a kink keeps
all its digits, which c would otherwise amplify the loss of.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array
from ssncompare.convex.composite import Composite
from ssncompare.convex.terms import Proximable
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.newton.matrix import NewtonMatrix
from ssncompare.space.scale import ratio

_SHRINKAGE = np.array([1e2, 1e4])
"""Once x or Qx is this much smaller than it was, the increments have gathered too much rounding."""


def magnitudes(x: Array, product: Array) -> Array:
    """Those of x and Qx. Where Q is stiff, the second can shrink while the first stays."""
    return np.array([np.abs(x).max(), np.abs(product).max()])


def shrunk(before: Array, now: Array) -> bool:
    return bool((before > _SHRINKAGE * now).any())


@dataclass(frozen=True)
class Heuristics:
    """What a problem may choose about its Newton steps. docs/methods.md says why each helps."""

    carry: bool = False
    """Carry the multiplier as an unknown of its own, and take secants through it."""
    full_steps: int = 0
    """So many steps of a stage are taken without a line search."""
    accuracy: float = 1e-3
    """A stage ends once what is left of it is this share of the multiplier's change."""
    flatness: float = 0.1
    """The line search stops where the slope has shrunk to this share of the first."""


@dataclass(frozen=True)
class Piece:
    """One term at an iterate, shifted so that the iterate is z = 0."""

    term: Proximable
    previous: Array
    """The multiplier that the stage began with."""
    penalty: float
    carried: Array
    """The multiplier that the last Newton step predicted."""

    @cached_property
    def trial(self) -> Array:
        return self.previous / self.penalty

    @cached_property
    def multiplier(self) -> Array:
        return self.term.prox(self.trial, self.penalty)

    @property
    def active(self) -> Array:
        return self.term.active(self.trial, self.penalty, self.multiplier)

    def derivative(self, carry: bool) -> Array:
        carried = self.carried if carry else None
        return self.term.derivative(self.trial, self.penalty, self.multiplier, carried)

    def energy(self, other: Array) -> float:
        """‖multiplier − other‖² / c."""
        return float(self.term.weights @ (self.multiplier - other) ** 2) / self.penalty

    @cached_property
    def lag(self) -> float:
        return self.energy(self.carried)


@dataclass
class Iterate(Point):
    gradient: Array
    """Qx − f."""
    pieces: list[Piece]
    defect: Array
    """Minus the gradient of the augmented Lagrangian."""
    peak: Array
    """The largest `magnitudes` since the gradient and the pieces were computed afresh."""
    drifted: bool
    imbalance: float | None = None
    """The dual norm of the defect at the carried multipliers. It costs a solve."""

    @property
    def multipliers(self) -> list[Array]:
        return [piece.multiplier for piece in self.pieces]

    @property
    def carried(self) -> list[Array]:
        return [piece.carried for piece in self.pieces]


class Lagrangian(System[Iterate]):
    """A problem with a fast linear solver overrides `solve`."""

    def __init__(self, form: Composite, log: Log, heuristics: Heuristics | None = None) -> None:
        self.form, self.log, self.heuristics = form, log, heuristics or Heuristics()
        self._derivatives: list[Array] = []
        self.stage_steps, self._first = 0, 0.0

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        """(Q + Σ Λ* D Λ)⁻¹ defect, for each term's derivative D."""
        return self._matrix.solve(derivatives, point.defect)

    def max_penalty(self, point: Iterate) -> float:
        """The c at which the rounding of Λ*cΛ would drown Q, on functions like x."""
        size = np.abs(point.x)
        noise = sum(p.term.weights @ (p.magnitudes @ size) ** 2 for p in self.form.parts)
        return 0.1 * self.form.energy_norm(point.x) ** 2 / (np.finfo(float).eps * noise or np.nan)

    def residual(self, point: Iterate) -> float:
        """The optimality system's defect at the carried multipliers, relative to the first."""
        if point.imbalance is None:
            point.imbalance = self.form.dual_norm(point.gradient + self.form.force(point.carried))
        lag = sum(piece.lag for piece in point.pieces)
        size = float(np.sqrt(point.imbalance**2 + lag)) or self.form.dual_norm(point.defect)
        self._first = self._first or max(size, self.form.energy_norm(point.x))
        return ratio(size, self._first)

    def start(self, x: Array, multipliers: Sequence[Array] = (), penalty: float = 1.0) -> Iterate:
        """The iterate at x, computed afresh. The multipliers are 0 unless given."""
        form = self.form
        multipliers = multipliers or [np.zeros_like(part.term.weights) for part in form.parts]
        pieces = [
            Piece(part.term.shifted(part.operator @ x), each, penalty, each)
            for part, each in zip(form.parts, multipliers, strict=True)
        ]
        return self.iterate(x, form.hessian @ x - form.load, pieces)

    evaluate = start

    def begin_stage(self, point: Iterate, penalty: float, *, update: bool = True) -> Iterate:
        """The same x under a new penalty, and unless `update` is off, with new multipliers."""
        latest = point.carried if self.heuristics.carry else point.multipliers
        imbalance = point.imbalance if self.heuristics.carry and not point.drifted else None
        if point.drifted:
            point = self.start(point.x, [piece.previous for piece in point.pieces], penalty)
        pieces = [
            Piece(piece.term, each if update else piece.previous, penalty, each)
            for piece, each in zip(point.pieces, latest, strict=True)
        ]
        return self.iterate(point.x, point.gradient, pieces, point.peak, imbalance)

    def solve_stage(
        self, point: Iterate, penalty: float, *, update: bool = True, max_steps: int | None = None
    ) -> Outcome[Iterate]:
        return self.finish_stage(self.begin_stage(point, penalty, update=update), max_steps)

    def finish_stage(self, start: Iterate, max_steps: int | None = None) -> Outcome[Iterate]:
        """Newton steps until the relative error criterion of Solodov and Svaiter holds."""

        def nearly_solved(_: Iterate, point: Iterate) -> bool:
            left, change = self.progress(point)
            return left <= self.heuristics.accuracy**2 * change

        self.stage_steps = 0
        return newton(self, start, self.log, 0.0, max_steps=max_steps, stop=nearly_solved)

    def progress(self, point: Iterate) -> tuple[float, float]:
        """What the last step left unsolved, and the multipliers' change in this stage, squared."""
        left = sum(piece.lag for piece in point.pieces)
        return left, sum(piece.energy(piece.previous) for piece in point.pieces)

    def derivatives(self, point: Iterate) -> list[Array]:
        return [piece.derivative(self.heuristics.carry) for piece in point.pieces]

    def direction(self, point: Iterate) -> Array:
        self._derivatives = self.derivatives(point)
        return self.solve(point, self._derivatives)

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        """A line search in x. The carried multipliers always take their full step."""
        changes = [part.operator @ direction for part in self.form.parts]
        bend = self.form.hessian @ direction
        self.stage_steps += 1
        searches = self.stage_steps > self.heuristics.full_steps
        length = self._search(point, direction, bend, changes) if searches else 1.0
        pieces = [
            replace(
                piece,
                term=piece.term.shifted(length * change),
                carried=piece.term.predict(piece.multiplier, derivative, change),
            )
            for piece, change, derivative in zip(
                point.pieces, changes, self._derivatives, strict=True
            )
        ]
        x, gradient = point.x + length * direction, point.gradient + length * bend
        return length, self.iterate(x, gradient, pieces, point.peak)

    def moved(self, point: Iterate, step: Array) -> Iterate:
        """The iterate at x + step, for a predictor."""
        pieces = [
            replace(piece, term=piece.term.shifted(part.operator @ step))
            for piece, part in zip(point.pieces, self.form.parts, strict=True)
        ]
        return self.iterate(
            point.x + step, point.gradient + self.form.hessian @ step, pieces, point.peak
        )

    def _search(self, point: Iterate, direction: Array, bend: Array, changes: list[Array]) -> float:
        """A length near the minimiser of the augmented Lagrangian, which is convex."""
        descent, curvature = float(direction @ point.defect), float(direction @ bend)

        def slope(length: float) -> float:
            total = length * curvature - descent
            for piece, change in zip(point.pieces, changes, strict=True) if length else ():
                moved = piece.term.prox(piece.trial + length * change, piece.penalty)
                total += (piece.term.weights * change) @ (moved - piece.multiplier)
            return total

        # No descent means that x is right to rounding; the multipliers may still have to catch up.
        return convex_step(slope, flatness=self.heuristics.flatness) or 1.0

    def iterate(
        self,
        x: Array,
        gradient: Array,
        pieces: list[Piece],
        peak: Array | float = 0.0,
        imbalance: float | None = None,
    ) -> Iterate:
        defect = -gradient - self.form.force([piece.multiplier for piece in pieces])
        active = np.concatenate([piece.active for piece in pieces])
        now = magnitudes(x, gradient + self.form.load)
        peak = np.maximum(peak, now)
        point = Iterate(
            x, np.nan, gradient, pieces, defect, peak, shrunk(peak, now), imbalance, active=active
        )
        point.residual = self.residual(point)
        return point

    @cached_property
    def _matrix(self) -> NewtonMatrix:
        return NewtonMatrix(self.form)
