"""Step lengths: by the slope of a convex function, or by backtracking on a merit function."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def convex_step(slope: Callable[[float], float], *, flatness: float = 0.1) -> float:
    """A length in [0, 1] near the minimiser of a convex function, given its derivative on the line.

    It stops where the slope has shrunk to `flatness` times the first, trying the full step first.
    Slopes stay accurate near a solution, where differences of function values are all rounding.
    """
    first = slope(0.0)
    if not first < 0:
        return 0.0
    low, low_slope, high, high_slope = 0.0, first, 1.0, slope(1.0)
    if high_slope <= -flatness * first:
        return 1.0
    for attempt in range(100):
        # The secant is exact on a quadratic piece; bisecting in between bounds the worst case.
        secant = attempt % 2 == 0 and np.isfinite(high_slope)
        length = low + (high - low) * (low_slope / (low_slope - high_slope) if secant else 0.5)
        value = slope(length)
        if flatness * first <= value <= -1e-6 * first:
            return length
        if value < 0:
            low, low_slope = length, value
        else:
            high, high_slope = length, value
    return low


def backtrack(
    trial: Callable[[float], T], merit: Callable[[T], float], current: T, slope: float
) -> tuple[float, T]:
    """Armijo's rule: halve the length until `merit(trial(length))` falls enough.

    `slope` is the merit's derivative along the line; for a residual norm under a Newton step it is
    minus that norm. Returns the length 0 and `current` if no length serves.
    """
    value = merit(current)
    rounding = 10 * np.finfo(float).eps * abs(value)
    for halvings in range(34):
        length = 0.5**halvings
        candidate = trial(length)
        if merit(candidate) <= value + 1e-4 * length * slope + rounding:
            return length, candidate
    return 0.0, current
