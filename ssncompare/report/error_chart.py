"""Errors against the mesh size, with triangles that show reference slopes."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssncompare.arrays import Array
from ssncompare.report.markup import mesh_size
from ssncompare.report.paper import NORMS, reference_of, unjudged_note, without_nodal
from ssncompare.report.style import PALETTE, chart, grid_ticks, legend, logarithmic
from ssncompare.study.conclude.errors import FINEST

_LOOKS = {"L2": ("-", "o"), "H1": ("--", "s"), "max": ("-.", "^"), "nodal": (":", "D")}
_SLOPES = 3
_GAP = 0.4
"""Between a triangle and a curve, in the logarithm of the error."""


def main_norms(errors: pd.DataFrame) -> pd.DataFrame:
    """L² and H¹, and for a field that has neither, what it has."""
    errors = without_nodal(errors)
    integrated = errors["field"].isin(errors.loc[errors["norm"] == "L2", "field"])
    return errors[errors["norm"].isin(["L2", "H1"]) | ~integrated]


def error_chart(errors: pd.DataFrame, ax: Axes | None = None) -> tuple[str, Figure] | None:
    """The caption and figure for one solver's errors in one case, if any is positive."""
    errors = errors[errors["error"] > 0].sort_values("n", kind="stable")
    if errors.empty:
        return None
    estimated, norms = (errors["reference"] == FINEST).all(), errors["norm"].unique()
    quantity = "distance to the finest grid" if estimated else "error"
    if len(norms) == 1 and norms[0]:
        quantity = f"{NORMS.get(norms[0], norms[0])} {quantity}"
    figure, axes = chart("Estimated errors" if estimated else "Errors", "mesh size h", quantity, ax)
    colours = dict(zip(errors["field"].unique(), cycle(PALETTE), strict=False))
    lines, curves = {}, []
    for (field, norm), curve in errors.groupby(["field", "norm"], sort=False):
        dashes, marker = _LOOKS.get(norm, ("-", "v"))
        label = f"{field}, {NORMS.get(norm, norm)}" if norm and len(norms) > 1 else field
        (lines[label],) = axes.plot(
            curve["h"], curve["error"], linestyle=dashes, marker=marker, color=colours[field]
        )
        curves.append(curve)
    has_slopes = _reference_slopes(axes, curves)
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    grid_ticks(axes, {h: mesh_size(h) for h in errors["h"].unique()})
    legend(figure, lines, ax)
    caption = f"Errors of {errors['solver'].iloc[0]} against {reference_of(errors)}"
    caption += f"{unjudged_note(errors)}."
    if {"nodal", "max"} & set(norms):
        caption += " A nodal norm looks at the nodes only."
    return caption + " The triangles show the slopes of powers of h." * has_slopes, figure


def _reference_slopes(axes: Axes, curves: list[pd.DataFrame]) -> bool:
    """A triangle for each order, rounded to a half, below a curve that has it and has room."""
    lines = [np.log(curve[["h", "error"]].to_numpy(float)[::-1].T) for curve in curves]
    drawn: set[float] = set()
    for index in np.argsort([line[1, 0] for line in lines]):
        orders = curves[index]["order"].dropna()
        slope = round(2 * orders.median()) / 2 if len(orders) else 0.0
        if slope <= 0 or slope in drawn or len(drawn) == _SLOPES:
            continue
        if (corners := _free_triangle(index, slope, lines)) is None:
            continue
        drawn.add(slope)
        lines += [corners[:, :2], corners[:, ::2]]  # Later triangles must avoid this one.
        h, errors = np.exp(corners[:, [0, 1, 2, 0]])
        axes.plot(h, errors, color="#555555", linewidth=0.7)
        axes.annotate(
            "$h$" if slope == 1 else f"$h^{{{slope:g}}}$",
            (h[1], errors[1] ** 0.7 * errors[2] ** 0.3),
            xytext=(2, 0),
            textcoords="offset points",
            verticalalignment="center",
            color="#333333",
            parse_math=True,
        )
    return bool(drawn)


def _free_triangle(index: int, slope: float, lines: list[Array]) -> Array | None:
    """Its corners below one of the lines, where no other line crosses it. All are logarithms."""
    h, errors = lines[index]
    for start in (0.08, 0.4, 0.68):
        ends = h[0] + np.ptp(h) * np.array([start, start + 0.25])
        rise = slope * np.array([0, np.ptp(ends)])
        bottom = (np.interp(ends, h, errors) - rise).min() - _GAP
        between = np.linspace(ends[0], ends[1], 9)
        top = bottom + slope * (between - ends[0])
        heights = [np.interp(between, x, y, left=np.nan, right=np.nan) for x, y in lines]
        del heights[index]
        if not any(((bottom - _GAP < each) & (each < top + _GAP / 2)).any() for each in heights):
            return np.array([ends[[0, 1, 1]], [bottom, bottom, top[-1]]])
    return None
