"""The rule that turns iteration counts into a verdict on mesh independence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ssncompare.arrays import Array
from ssncompare.errors import InputError

VERDICTS = ("independent", "logarithmic", "growing", "undecided")
"""From best to worst."""

_DOUBLINGS, _LATE_DOUBLINGS = 4, 2
_CONFIDENCE = 0.8
_LEAST_SCATTER = 0.35
"""In steps. Whole numbers can lie on a line by chance."""
_MARGIN, _RELATIVE_MARGIN = 0.7, 0.04
"""A rise per doubling of so many steps, or this share of the count, is no longer none."""
_FIT = 0.15
"""A law fits if the counts scatter about it by no more than this share, or one step."""
_LEAST_EXPONENT = 0.3
_LEAST_FALL = 2
"""In steps. A count that loses a single step may merely scatter."""


@dataclass(frozen=True)
class Verdict:
    """What iteration counts show under refinement."""

    name: str
    """`independent`, `logarithmic`, `growing` or `undecided`."""
    rise: float = np.nan
    """The steps that a doubling of n adds."""
    rise_low: float = np.nan
    rise_high: float = np.nan
    exponent: float = np.nan
    """If the count is `growing` like a power of n, that power."""
    reason: str = ""
    """Why it is `undecided`."""
    next_size: int | None = None
    """The size to run next, if it is `undecided`."""
    falling: bool = False
    """Whether an `independent` count still falls on the finest grids, and so has not settled."""


def verdict(
    sizes: Sequence[int], counts: Sequence[int], *, h: Sequence[float] | None = None
) -> Verdict:
    """The verdict on the iteration counts of converged runs, from any code, on grids of these n.

    Where n only names a mesh, give the mesh sizes `h`. A doubling then means a halving of h.
    """
    given, (sizes, steps) = sizes, _checked(sizes, counts)
    fineness = np.array(sizes, dtype=float) if h is None else 1 / _checked_widths(given, h)
    doublings = np.log2(fineness)
    if len(sizes) < 3 or fineness[-1] < 2 * fineness[0]:
        reason = "a verdict needs three sizes that span a factor of two"
        return Verdict("undecided", reason=reason, next_size=2 * sizes[-1] if sizes else None)
    first = min(int(np.searchsorted(doublings, doublings[-1] - _DOUBLINGS - 0.1)), len(sizes) - 3)
    sizes, doublings, steps = sizes[first:], doublings[first:], steps[first:]
    rise, doubt = _rise(doublings, steps)
    found = Verdict("undecided", rise, rise - doubt, rise + doubt)
    margin = max(_MARGIN, _RELATIVE_MARGIN * steps[-1])
    # A line hides a late rise behind an early fall, and a late plateau behind an early rise.
    late = doublings >= doublings[-1] - _LATE_DOUBLINGS - 0.1
    if late.sum() < 3:
        late[:] = True
    late_rise = _rise(doublings[late], steps[late])[0]
    rises_late = late_rise >= margin
    if found.rise_low > margin:
        if rises_late:
            return _law(found, doublings, steps)
        reason = "the count rises overall, but not on the finest grids"
    elif found.rise_high < margin:
        if not rises_late:
            falling = late_rise <= -margin and steps[late][0] - steps[-1] >= _LEAST_FALL
            return replace(found, name="independent", falling=bool(falling))
        reason = "the count rises on the finest grids, but not overall"
    else:
        reason = (
            f"a doubling of n changes the count by {found.rise_low:+z.2f} to "
            f"{found.rise_high:+z.2f} steps, which may be below or above {margin:.2f}, "
            "the margin for mesh independence"
        )
    return replace(found, reason=reason, next_size=_next_size(sizes))


def _checked(sizes: Sequence[int], counts: Sequence[int]) -> tuple[list[int], Array]:
    """The sizes in rising order, and their counts."""
    try:
        n, steps = np.asarray(sizes, dtype=float), np.asarray(counts, dtype=float)
    except (TypeError, ValueError):
        raise InputError("sizes and counts must be lists of numbers") from None
    if n.ndim != 1 or n.shape != steps.shape:
        raise InputError(f"expected a count for each size, not {steps.size} for {n.size}")
    if not (np.isfinite(n) & (n >= 1) & (n == np.round(n))).all() or len(set(n)) < len(n):
        raise InputError("sizes: they must be different whole numbers from 1, such as n = 1/h")
    if not (np.isfinite(steps) & (steps >= 0)).all():
        raise InputError("counts: they must be finite and not negative; leave out failed runs")
    return np.sort(n).astype(int).tolist(), steps[np.argsort(n)]


def _checked_widths(sizes: Sequence[int], h: Sequence[float]) -> Array:
    """In the order of rising n."""
    if np.shape(h) == np.shape(sizes) and np.asarray(h).dtype.kind in "fiu":
        widths = np.asarray(h, dtype=float)[np.argsort(sizes)]
        if (np.isfinite(widths) & (widths > 0)).all() and (np.diff(widths) < 0).all():
            return widths
    raise InputError("h: expected a positive mesh size for each n, which falls as n grows")


def _rise(doublings: Array, steps: Array) -> tuple[float, float]:
    """The slope of a line through the counts, and the distance to its one-sided bounds."""
    centred, freedom = doublings - doublings.mean(), len(steps) - 2
    slope = centred @ steps / (centred @ centred)
    scatter = np.linalg.norm(steps - steps.mean() - slope * centred) / np.sqrt(freedom)
    error = max(scatter, _LEAST_SCATTER) / np.linalg.norm(centred)
    return float(slope), float(stdtrit(freedom, _CONFIDENCE) * error)


def _law(found: Verdict, doublings: Array, steps: Array) -> Verdict:
    """Name a rise that the data show."""
    steps = np.maximum(steps, 1)
    line = np.polyfit(doublings, steps, 1, w=1 / steps)
    power = np.polyfit(doublings, np.log2(steps), 1)
    line_misfit, power_misfit = (
        np.linalg.norm((fit - steps) / np.maximum(_FIT * steps, 1)) / np.sqrt(len(steps) - 2)
        for fit in (np.polyval(line, doublings), 2 ** np.polyval(power, doublings))
    )
    steep = power[0] >= _LEAST_EXPONENT and steps[-1] >= 2 * steps[0]
    if steep and power_misfit <= 1 and power_misfit < line_misfit / 2:
        return replace(found, name="growing", exponent=float(power[0]))
    return replace(found, name="logarithmic" if line_misfit <= 1 else "growing")


def _next_size(sizes: list[int]) -> int:
    """The middle of the finest wide gap, which is cheap and not aligned; else one beyond."""
    wide = np.flatnonzero((np.diff(np.log2(sizes)) > 0.75) & (np.diff(sizes) > 1))
    if wide.size and sizes[-1] >= 8 * sizes[0]:
        return round(np.sqrt(sizes[wide[-1]] * sizes[wide[-1] + 1]))
    return 2 * sizes[-1]
