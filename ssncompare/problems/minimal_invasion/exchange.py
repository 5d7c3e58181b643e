"""The exact finish: Newton's method on the unregularised system, changing one bound a step.

At most m + 1 active bounds are independent, so the plain active-set method, which takes in every
violated bound at once, meets singular systems. Here the multipliers stay non-negative on
independent rows and the dual objective rises, as in the dual method of Goldfarb and Idnani. So it
ends after finitely many steps, with the solution or with a proof that there is none.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ssncompare.arrays import Array, Indices
from ssncompare.linalg.work import count_factorisation
from ssncompare.newton.loop import Point, System
from ssncompare.problems.minimal_invasion.reduced import Reduced

_SENSITIVITY = 1e-6
"""An excess counts against this share of the level: weak combinations of wells magnify it."""
_DEPENDENT = 1e-12
"""The sine of the angle below which a row lies in the span of others."""


@dataclass
class Basis(Point):
    """`x` holds the unknowns and then the masses."""

    primal: Array
    masses: Array
    violation: Array
    settled: bool
    """Whether this is the solution with the active bounds as equations."""


class Exchange(System[Basis]):
    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self.infeasible = False
        self._longest_step = 1.0

    def start(self, primal: Array, masses: Array) -> Array:
        """A penalised solution, with its masses kept on independent rows, the heaviest first."""
        kept, loaded = np.zeros_like(masses), np.flatnonzero(masses > 0)
        if loaded.size:
            columns = self.reduced.rows[loaded].T * masses[loaded]
            count_factorisation()
            triangle, order = linalg.qr(columns, mode="r", pivoting=True)
            order = order[: min(columns.shape)]
            lengths = np.linalg.norm(columns[:, order], axis=0)
            chosen = loaded[order[np.abs(triangle.diagonal()) > 100 * _DEPENDENT * lengths]]
            kept[chosen] = masses[chosen]
        return np.r_[primal, kept]

    def evaluate(self, x: Array) -> Basis:
        reduced = self.reduced
        primal, masses = np.split(x, [reduced.size])
        active, magnitudes = masses > 0, np.abs(reduced.rows)
        excess = reduced.excess(primal)
        rounding = reduced.rounding(primal)
        gap = (np.where(active, np.abs(excess), excess) - rounding).max(initial=0.0)
        imbalance = np.linalg.norm(primal + masses @ reduced.rows)
        residual = max(
            gap / (_SENSITIVITY * reduced.level),
            imbalance / (np.linalg.norm(np.abs(primal) + masses @ magnitudes) or 1.0),
        )
        violation = np.where(active, -np.inf, excess - rounding)
        return Basis(x, float(residual), primal, masses, violation, not x.any(), active=active)

    def direction(self, point: Basis) -> Array:
        """Towards the solution with the active bounds, and the most violated one, as equations."""
        reduced, working = self.reduced, np.flatnonzero(point.masses)
        self._longest_step = 1.0
        if point.violation.max() > 0 and point.settled:
            entering = int(point.violation.argmax())
            if (trade := self._trade(working, entering)) is not None:
                self._longest_step = np.inf
                return np.r_[np.zeros(reduced.size), trade]
            working = np.append(working, entering)
        rows, limits = reduced.rows[working], reduced.limits[working]
        count_factorisation()
        span, triangle = np.linalg.qr(rows.T)
        coordinates = np.linalg.solve(triangle.T, limits)
        primal = span @ coordinates
        # One refinement, since a small α makes the columns of G differ greatly in size.
        primal += span @ np.linalg.solve(triangle.T, limits - rows @ primal)
        masses = np.zeros_like(point.masses)
        masses[working] = -np.linalg.solve(triangle, coordinates)
        defect = primal + masses @ reduced.rows
        primal -= defect - span @ (span.T @ defect)
        return np.r_[primal, masses] - point.x

    def step(self, point: Basis, direction: Array) -> tuple[float, Basis]:
        """As far as the masses stay non-negative. A bound whose mass runs out leaves."""
        size = self.reduced.size
        falling = size + np.flatnonzero(direction[size:] < 0)
        room = point.x[falling] / -direction[falling]
        length = float(room.min(initial=self._longest_step))
        if length == np.inf:
            self.infeasible = True
            return 0.0, point
        x = point.x + length * direction
        x[falling[room <= length]] = 0.0
        following = self.evaluate(x)
        following.settled = length >= (1 - 1e-9) * self._longest_step
        self.infeasible = self.reduced.proves_infeasible(following.masses)
        return (0.0, point) if self.infeasible else (length, following)

    def _trade(self, working: Indices, entering: int) -> Array | None:
        """If the entering row depends on the working ones, the change of masses that leaves Gᵀμ."""
        rows = self.reduced.rows
        count_factorisation()
        span, triangle = np.linalg.qr(rows[working].T)
        shadow = span.T @ rows[entering]
        height = np.linalg.norm(rows[entering] - span @ shadow)
        if height > _DEPENDENT * np.linalg.norm(rows[entering]):
            return None
        trade = np.zeros(len(rows))
        trade[working], trade[entering] = -np.linalg.solve(triangle, shadow), 1.0
        return trade
