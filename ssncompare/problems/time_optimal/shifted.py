"""The system in coordinates that leave out a large offset, so that no digit is spent on it."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssncompare.arrays import Array
from ssncompare.problems.ode import dominant_offset
from ssncompare.problems.time_optimal.horizon import controllable_space
from ssncompare.space.scale import ROUNDING


class Shifted(NamedTuple):
    """With y = x − origin, the system is y' = A y + B u + drift, from `start` to `goal`."""

    origin: Array
    drift: Array
    start: Array
    goal: Array


def shifted(a: Array, b: Array, start: Array, goal: Array) -> Shifted:
    origin = dominant_offset(goal, np.abs(goal - start))
    if not origin.any():
        return Shifted(origin, np.zeros_like(origin), start, goal)
    uncontrolled = linalg.null_space(controllable_space(a, b).T).T

    def without_rounding(vector: Array, size: Array) -> Array:
        """The rounding of an offset must not put the goal where no input can move the state."""
        part = uncontrolled @ vector
        is_rounding = np.abs(part) <= ROUNDING * np.abs(uncontrolled) @ size
        return vector - (part * is_rounding) @ uncontrolled

    drift = without_rounding(_exact_product(a, origin), np.abs(a) @ np.abs(origin))
    way = without_rounding(goal - start, np.abs(origin))
    return Shifted(origin, drift, goal - origin - way, goal - origin)


def _exact_product(matrix: Array, vector: Array) -> Array:
    """Rounded once, for the terms cancel where the vector is nearly an equilibrium."""
    entries = [Fraction(entry) for entry in vector]
    sums = (sum(Fraction(a) * x for a, x in zip(row, entries, strict=True)) for row in matrix)
    return np.array([float(total) for total in sums])
