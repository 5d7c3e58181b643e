"""The problem with the state eliminated: the shortest x = (√α u, c) with G x ≤ b."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its slow subpackages then load on first use.

from ssncompare.arrays import Array
from ssncompare.judge.certificate import error_radius, fenchel_gap
from ssncompare.space.pointwise import shrink
from ssncompare.space.scale import ROUNDING
from ssncompare.statement.terms.piecewise import Bounds


@dataclass(frozen=True)
class Reduced:
    """G has a row for each bound and m + 1 columns, so no Newton step solves a PDE.

    Multipliers are masses here: the density λ times the node's weight.
    """

    rows: Array
    limits: Array
    weights: Array
    units: Array
    """The size of each column of G."""
    level: float
    """The size of the state."""

    @property
    def size(self) -> int:
        return self.rows.shape[1]

    def excess(self, x: Array) -> Array:
        return self.rows @ x - self.limits

    def rounding(self, x: Array) -> Array:
        """The excess that rounding explains."""
        return 16 * ROUNDING * (np.abs(self.rows) @ np.abs(x) + np.abs(self.limits))

    def radius(self, x: Array, masses: Array) -> float:
        """A bound on |x − x*|, which is infinite unless x is feasible."""
        masses = np.maximum(masses, 0)
        gap = fenchel_gap(Bounds(upper=0.0), shrink(self.excess(x), self.rounding(x)), masses)
        # Entry by entry, lest the rounding of c hide a well that has next to no effect.
        defect = shrink(x + masses @ self.rows, ROUNDING * np.abs(x))
        return error_radius(float(np.linalg.norm(defect)), gap)

    def least_distance(self, length: float) -> tuple[Array, Array]:
        """The solution and its masses by Lawson and Hanson's method, given about its length.

        If there is none, the masses are Farkas' certificate.
        """
        matrix = np.vstack([self.rows.T, self.limits / (length or 1.0)])
        scales, last = np.linalg.norm(matrix, axis=0), np.eye(self.size + 1)[-1]
        scales[scales == 0] = 1
        masses = (
            scipy.optimize.nnls(matrix / scales, -last, maxiter=100 * self.size + 1000)[0] / scales
        )
        if self.proves_infeasible(masses):
            return np.zeros(self.size), masses
        # The method finds the active bounds, and solving on them finds the last digits.
        active, x = masses > 0, np.zeros(self.size)
        inverse = np.linalg.pinv(self.rows[active])
        for _ in range(3):
            x -= inverse @ self.excess(x)[active]
            defect = x + masses @ self.rows
            masses[active] -= defect @ inverse
            x -= defect - inverse @ (self.rows[active] @ defect)
        return x, masses

    def proves_infeasible(self, masses: Array) -> bool:
        """Farkas' lemma: whether these masses combine the bounds into one that nothing can meet.

        In floating point, "nothing" is no u or c below 1e10 times the size that the data suggest.
        """
        masses = np.maximum(masses, 0)
        reach = np.linalg.norm(masses @ self.rows / self.units)
        return bool(
            not self.rows[:, -1].all() and 1e10 * reach < -(masses @ self.limits) / self.level
        )
