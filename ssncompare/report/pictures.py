"""Drawing the panels in which a problem shows its solution."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from ssncompare.report.style import PALETTE, chart, figure_of, label_axes, legend, logarithmic
from ssncompare.space.panels import Curves, Map, Panel

_OUTLINES = ("#000000", "#009E73", "#E69F00", "#CC79A7")
_HALO: Any = [patheffects.withStroke(linewidth=2.2, foreground="white")]


def draw(panel: Panel, ax: Axes | None = None) -> Figure:
    return _map(panel, ax) if isinstance(panel, Map) else _curves(panel, ax)


def _map(panel: Map, ax: Axes | None) -> Figure:
    axes = ax or Figure(figsize=(4.4, 3.7)).add_axes((0.14, 0.2, 0.66, 0.72))
    figure = figure_of(axes)
    label_axes(axes, panel.title, panel.x_label, panel.y_label)
    colours, lines = _colours(panel), {}
    image: Any
    outline: Any
    if panel.triangles is None:
        image = axes.pcolormesh(panel.x, panel.y, panel.values.T, rasterized=True, **colours)
    else:
        mesh = Triangulation(panel.x, panel.y, panel.triangles)
        image = axes.tripcolor(mesh, panel.values, shading="gouraud", rasterized=True, **colours)
    for (label, inside), colour in zip(panel.outlines.items(), cycle(_OUTLINES)):
        inside = np.asarray(inside, dtype=float)
        if not inside.min() < 0.5 < inside.max():
            continue
        look: Any = {"levels": [0.5], "colors": colour, "linewidths": 1.1}
        if panel.triangles is None:
            outline = axes.contour(panel.x, panel.y, inside.T, **look)
        else:
            outline = axes.tricontour(mesh, inside, **look)
        outline.set_path_effects(_HALO)
        lines[label] = Line2D([], [], color=colour)
    axes.set(xlim=(panel.x.min(), panel.x.max()), ylim=(panel.y.min(), panel.y.max()))
    if (panel.x_label, panel.y_label) == ("x", "y") and 0.1 < np.ptp(panel.x) / np.ptp(
        panel.y
    ) < 10:
        axes.set_aspect("equal")
    if ax is None:
        axes.apply_aspect()
        place = axes.get_position()
        bar = figure.colorbar(
            image, figure.add_axes((0.83, place.y0, 0.03, max(place.height, 0.3)))
        )
    else:
        bar = ax.figure.colorbar(image, ax=ax)
    bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    bar.ax.yaxis.set_offset_position("left")
    legend(figure, lines, ax)
    return figure


def _colours(panel: Map) -> dict[str, Any]:
    """Diverging about 0 for a function that changes its sign, else from dark to light."""
    least, greatest = panel.values.min(), panel.values.max()
    if panel.grey:
        return {"cmap": "gray"}
    if min(-least, greatest) > 0.01 * (reach := max(-least, greatest)):
        return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    return {"cmap": "viridis"}


def _curves(panel: Curves, ax: Axes | None) -> Figure:
    figure, axes = chart(panel.title, panel.x_label, panel.y_label, ax)
    entries: dict[str, Any] = {}
    for (label, (x, y)), colour in zip(panel.lines.items(), cycle(PALETTE)):
        y = np.where(np.asarray(y) > 0, y, np.nan) if panel.log_y else y
        (entries[label],) = axes.plot(x, y, color=colour, marker="o" if len(x) <= 30 else "")
    if list(entries) == [panel.title]:
        entries = {}
    for (label, (x, inside)), colour in zip(panel.bands.items(), cycle(PALETTE[2:])):
        if (where := np.asarray(inside) > 0.5).any():
            look: Any = {"transform": axes.get_xaxis_transform(), "alpha": 0.18, "linewidth": 0}
            entries[label] = axes.fill_between(x, 0, 1, where=where, color=colour, **look)
    for position in panel.marks:
        axes.axvline(position, color="#777777", linestyle=":", linewidth=1)
    if panel.to_scale:
        axes.set_aspect("equal", adjustable="datalim")
    if panel.log_x:
        logarithmic(axes, "x")
    if panel.log_y and any((np.asarray(y) > 0).any() for _, y in panel.lines.values()):
        logarithmic(axes, "y")
    legend(figure, entries, ax)
    return figure
