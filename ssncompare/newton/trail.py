"""How fast the last iterates approach their limit, for which the very last one stands in."""

from collections import deque

import numpy as np

from ssncompare.arrays import Array

_LENGTH = 7
_MARGIN = 20
"""A distance counts if it is so many times the error of the last iterate."""
_EXACT = 1e-4
"""A residual that falls by this factor tells that error better than the steps' lengths do."""


class Trail:
    """The last iterates of one sequence, each with its residual and its row in the history."""

    def __init__(self) -> None:
        self._iterates: deque[tuple[int, Array, float]] = deque(maxlen=_LENGTH)

    def add(self, row: int, x: Array, residual: float) -> None:
        self._iterates.append((row, x, residual))

    def ends_at(self, x: Array) -> bool:
        return bool(self._iterates) and np.array_equal(self._iterates[-1][1], x)

    def holds(self, shape: tuple[int, ...]) -> bool:
        return bool(self._iterates) and self._iterates[-1][1].shape == shape

    def error_ratios(self) -> dict[int, float]:
        """By row. Slow convergence gives none: its distances to the last iterate would flatter."""
        if len(self._iterates) < 3:
            return {}
        rows, iterates, residuals = zip(*self._iterates, strict=True)
        with np.errstate(all="ignore"):
            distances = np.array([np.linalg.norm(x - iterates[-1]) for x in iterates[:-1]])
            factor = distances[-1] / np.linalg.norm(iterates[-2] - iterates[-3])
            if residuals[-1] < _EXACT * residuals[-2]:
                factor = min(factor, residuals[-1] / residuals[-2])
            error = distances[-1] * factor / (1 - factor) if factor < 1 else np.inf
            known = distances > _MARGIN * error + 1e-14 * np.linalg.norm(iterates[-1])
        steps = np.flatnonzero(known[1:] & known[:-1]) + 1
        return {rows[k]: float(distances[k] / distances[k - 1]) for k in steps}
