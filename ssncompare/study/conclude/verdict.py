"""The rule that turns iteration counts into a verdict, and errors into an order of convergence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ssncompare.arrays import Array

VERDICTS = ("independent", "logarithmic", "growing", "undecided")
"""From best to worst."""

_LEAST_EXPONENT = 0.3


class Verdict(NamedTuple):
    name: str
    exponent: float = np.nan
    """For `growing`: the count goes like n to this power."""


def verdict(sizes: Sequence[int], counts: Sequence[int]) -> Verdict:
    """The verdict on the counts of converged runs, at increasing sizes."""
    if len(sizes) < 3 or sizes[-1] < 2 * sizes[0]:
        return Verdict("undecided")
    doublings, steps = np.log2(sizes), np.array(counts, dtype=float)
    finest, recent = _last(doublings, 2), _last(doublings, 3)
    rise = np.polyfit(doublings[finest], steps[finest], 1)[0]
    # A rise of one step at every doubling is small, but it is not independence.
    steady = np.ptp(doublings[recent]) >= 3 and (np.diff(steps[recent]) > 0).all()
    if rise <= max(1, 0.05 * steps[-1]) + 1e-9 and not steady:
        return Verdict("independent")
    window = _last(doublings, 4)
    doublings, steps = doublings[window], np.maximum(steps[window], 1)
    power = np.polyfit(doublings, np.log2(steps), 1)
    line = np.polyfit(doublings, steps, 1, w=1 / steps)
    power_misfit = np.linalg.norm(2 ** np.polyval(power, doublings) / steps - 1)
    line_misfit = np.linalg.norm(np.polyval(line, doublings) / steps - 1)
    if power[0] >= _LEAST_EXPONENT and power_misfit < line_misfit and steps[-1] >= 2 * steps[0]:
        return Verdict("growing", float(power[0]))
    return Verdict("logarithmic")


def _last(doublings: Array, span: int) -> slice:
    """The finest grids: at least three, and enough to span this many doublings if there are."""
    first = np.searchsorted(doublings, doublings[-1] - span + 1e-9) - 1
    return slice(max(0, min(int(first), len(doublings) - 3)), None)


def observed_order(h: Array, errors: Array, reference_h: float = 0.0) -> float:
    """The p of error ≈ C hᵖ on the three finest grids, given from coarse to fine.

    For distances to the solution on a grid `reference_h`, the law is C (hᵖ − reference_hᵖ); without
    that correction a first-order method would seem to have the order 1.6.
    """
    h, errors = h[-3:], errors[-3:]
    if len(set(h)) < 2 or not (errors > 0).all() or not (h > reference_h).all():
        return np.nan
    if reference_h == 0:
        return float(np.polyfit(np.log(h), np.log(errors), 1)[0])

    def misfit(order: float) -> float:
        return float(np.var(np.log(errors / (h**order - reference_h**order))))

    order = minimize_scalar(misfit, bounds=(0.01, 8), method="bounded").x
    return float(order) if 0.02 < order < 7.9 else np.nan
