"""Telling from IPOPT's iterates that it only stirs rounding errors."""

import numpy as np

from ssncompare.arrays import Array

_STEPS = 3
_NEGLIGIBLE = 1e-7
"""A step's largest change of a variable, relative to the largest variable."""


class Stagnation:
    """Watches one run. Steps that are short but still halve are convergence, and not noise."""

    def __init__(self) -> None:
        self._x: Array | None = None
        self._changes: list[float] = []
        self._wanted = _STEPS

    def reached(self, x: Array) -> bool:
        """If the run goes on after True, it takes twice as many such steps to get True again."""
        previous, self._x = self._x, x
        if previous is None:
            return False
        change = float(np.abs(x - previous).max())
        if not change <= _NEGLIGIBLE * np.abs(x).max():
            self._changes = []
            return False
        self._changes.append(change)
        if len(self._changes) < self._wanted or change < min(self._changes[:-1]) / 2:
            return False
        self._changes, self._wanted = [], 2 * self._wanted
        return True
