"""Errors against the mesh size, with triangles that show reference slopes."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssncompare.report.markup import mesh_size
from ssncompare.report.paper import NORMS, reference_of, unjudged_note, without_nodal
from ssncompare.report.style import PALETTE, chart, grid_ticks, legend, logarithmic
from ssncompare.study.conclude.errors import FINEST

_LOOKS = {"L2": ("-", "o"), "H1": ("--", "s"), "max": ("-.", "^"), "nodal": (":", "D")}
_SLOPES = 3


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
    """A triangle for each order, rounded to a half, below the lowest curve that has it."""
    lowest: dict[float, pd.DataFrame] = {}
    for curve in sorted(curves, key=lambda curve: curve["error"].iloc[-1]):
        if len(orders := curve["order"].dropna()) and (slope := round(2 * orders.median()) / 2) > 0:
            lowest.setdefault(slope, curve)
    for slope, curve in list(lowest.items())[:_SLOPES]:
        h, errors = curve["h"].to_numpy(), curve["error"].to_numpy()
        fine, coarse = h.min(), h.max()
        left, right = fine * (coarse / fine) ** np.array([0.08, 0.33])
        beneath = np.exp(np.interp(np.log([left, right]), np.log(h[::-1]), np.log(errors[::-1])))
        rise = (right / left) ** slope
        bottom = 0.65 * min(beneath[0], beneath[1] / rise)
        corners = [left, right, right, left], [bottom, bottom, bottom * rise, bottom]
        axes.plot(*corners, color="#555555", linewidth=0.7)
        axes.annotate(
            "$h$" if slope == 1 else f"$h^{{{slope:g}}}$",
            (right, bottom * rise**0.3),
            xytext=(2, 0),
            textcoords="offset points",
            verticalalignment="center",
            color="#333333",
            parse_math=True,
        )
    return bool(lowest)
