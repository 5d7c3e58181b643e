"""Signs that a table of bare numbers is not the plain grid that it would be taken for."""

from itertools import combinations

import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.model.files.numbers import BESIDE

_FEW_COLUMNS = 8
_IF_A_GRID = f'if it is a plain grid of values, add layout = "grid" {BESIDE}'


def require_plain_grid(values: Array, headings: list[str], bounds: Array | None) -> None:
    """`values` has rows and columns, and `bounds` are those of the domain, if it has any yet."""
    count, width = values.shape
    if headings:
        raise InputError(
            f"its headings {', '.join(headings[:6])} name no coordinates; "
            f"call those x and y, or {_IF_A_GRID}"
        )
    tall = count > (2 if width <= _FEW_COLUMNS else 20) * width
    pairs = combinations(range(min(width, _FEW_COLUMNS)), 2)
    if tall and any(len(np.unique(values[:, pair], axis=0)) == count for pair in pairs):
        raise InputError(
            f"its {count} rows of {width} numbers may be points; "
            f"then give it a header such as x,y,z,value, and {_IF_A_GRID}"
        )
    if min(count, width) < 3:
        return
    first, steps = values[:, 0], np.diff(values[:, :3], axis=0)
    if first[0] in (0, 1) and (steps[:, 0] == 1).all() and not _follows(values[:, :3].T):
        raise InputError(
            f"its first column may number the rows; then add labels = true, and {_IF_A_GRID}"
        )
    if bounds is None:
        return
    if count == 3 and width > 3 * count and _are_coordinates(values[:2], bounds):
        raise InputError(
            "its three lines may be the x, y and values of points; "
            f"then save them as columns, and {_IF_A_GRID}"
        )
    if _is_axis(values[0, 1:], bounds) and _is_axis(values[1:, 0], bounds):
        raise InputError(
            "its first line and column may hold coordinates; "
            f"then add header = true and labels = true, and {_IF_A_GRID}"
        )
    for lines, kind in ((values, "line"), (values.T, "column")):
        axes = next((k for k, line in enumerate(lines[:3]) if not _is_axis(line, bounds)), 0)
        if axes and not _follows(lines[axes - 1 :]):
            raise InputError(
                f"its first {kind} may hold coordinates; then remove those, and {_IF_A_GRID}"
            )


def _are_coordinates(lines: Array, bounds: Array) -> bool:
    ends = np.column_stack([lines.min(axis=1), lines.max(axis=1)])
    return bool((np.abs(ends - bounds).max(axis=1) <= 0.1 * np.ptp(bounds, axis=1)).all())


def _is_axis(line: Array, bounds: Array) -> bool:
    """Whether it runs from one end of the domain to the other."""
    steps, ends = np.diff(line), np.sort(line[[0, -1]])
    spans = np.abs(bounds - ends).max(axis=1) <= 1e-6 * np.ptp(bounds, axis=1)
    return bool(((steps > 0).all() or (steps < 0).all()) and spans.any())


def _follows(lines: Array) -> bool:
    """Whether the first line differs from the second about as that does from the third."""
    jumps = np.abs(np.diff(lines[:3], axis=0)).max(axis=1)
    return bool(jumps[0] <= 3 * jumps[-1])
