"""The figures that every model gets: counts, residual histories, errors and times."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ssncompare.report.markup import one_line
from ssncompare.report.style import chart, legend, logarithmic
from ssncompare.result import Status
from ssncompare.study.conclude.order import comparable_errors

Styles: TypeAlias = Mapping[str, Mapping[str, Any]]

_DASHES = (":", "-.", "--", "-")


def charts(
    runs: pd.DataFrame, iterations: pd.DataFrame, summary: pd.DataFrame, styles: Styles
) -> Iterator[tuple[str, str, Figure]]:
    """The name, caption and figure of each chart that one case has data for."""
    solved = runs[runs["status"] == Status.CONVERGED]
    if len(solved):
        yield "counts", "Iteration counts under refinement.", _counts(solved, styles)
    kept = [i for _, series in solved.groupby("solver") for i in comparable_errors(series).index]
    if len(known := solved[solved.index.isin(kept) & (solved["error"] > 0)]):
        caption = "Distance to the finest grid's solution, an estimate of the error."
        if (known["error_kind"] == "exact").any():
            caption = f"Error in the {known['error_in'].iloc[0]}, against the exact solution."
        yield "error", caption, _errors(known, summary, styles)
    if len(solved):
        yield "time", "Time of the solve, without building the NLP.", _times(solved, styles)
    if len(steps := iterations[iterations["residual"] > 0]):
        caption = "Each solver's own residual, on all grids. A rise may start a continuation stage."
        yield "history", caption, _histories(steps, styles)


def _plot(axes: Any, runs: pd.DataFrame, x: str, y: str, styles: Styles) -> dict[str, Any]:
    """A line a solver. Hollow markers of falling size keep lines visible that coincide."""
    lines, groups = {}, runs.groupby("solver", sort=False)
    for index, (solver, series) in enumerate(groups):
        look = {"fillstyle": "none", "markersize": 8 - 4 * index / len(groups), **styles[solver]}
        dashes = "--" if series["side"].iloc[0] == "ipopt" else "-"
        (lines[solver],) = axes.plot(
            series[x].astype(float), series[y].astype(float), dashes, **look
        )
    return lines


def _counts(solved: pd.DataFrame, styles: Styles) -> Figure:
    figure, axes = chart("Iteration counts", "n", "iterations")
    legend(figure, _plot(axes, solved, "n", "iterations", styles))
    logarithmic(axes, "x")
    sizes = sorted(solved["n"].unique())
    axes.set_xticks(sizes, map(str, sizes))
    if solved["iterations"].max() > 300 and solved["iterations"].min() > 0:
        logarithmic(axes, "y")
    else:
        axes.set_ylim(0, 1.08 * max(solved["iterations"].max(), 1))
        axes.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def _errors(known: pd.DataFrame, summary: pd.DataFrame, styles: Styles) -> Figure:
    exact = (known["error_kind"] == "exact").any()
    figure, axes = chart("Error" if exact else "Estimated error", "h", "")
    orders = summary.set_index("solver")["order"]
    legend(
        figure,
        {
            solver + ("" if pd.isna(orders[solver]) else f", order {orders[solver]:.2f}"): line
            for solver, line in _plot(axes, known, "h", "error", styles).items()
        },
    )
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    spacings = sorted(known["h"].unique())
    axes.set_xticks(spacings, [f"{h:.3g}" for h in spacings])
    return figure


def _times(solved: pd.DataFrame, styles: Styles) -> Figure:
    figure, axes = chart("Time", "unknowns", "seconds")
    timed = solved.assign(solving=solved["seconds"] - solved["build_seconds"].fillna(0))
    legend(figure, _plot(axes, timed, "unknowns", "solving", styles))
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    return figure


def _histories(steps: pd.DataFrame, styles: Styles) -> Figure:
    """A panel a solver, in its colour; finer grids are darker."""
    groups, sizes = steps.groupby("solver", sort=False), sorted(steps["n"].unique())
    columns = min(len(groups), 2)
    rows = -(-len(groups) // columns)
    height = max(3.7, round(1.3 * rows + 0.8, 1))
    figure = Figure(figsize=(4.4, height))
    margins = {"left": 0.13, "right": 0.97, "bottom": 0.85 / height, "top": 1 - 0.3 / height}
    grid = figure.add_gridspec(rows, columns, hspace=0.55, wspace=0.36, **margins)

    def look(n: int, colour: str) -> dict[str, Any]:
        paleness = 0.6 * (1 - (sizes.index(n) + 1) / len(sizes))
        shade = np.add(np.multiply(to_rgb(colour), 1 - paleness), paleness)
        return {"color": shade, "linestyle": _DASHES[(sizes.index(n) - len(sizes)) % len(_DASHES)]}

    for index, (solver, series) in enumerate(groups):
        axes = figure.add_subplot(grid[divmod(index, columns)], title=one_line(solver))
        for n, run in series.groupby("n"):
            x, y = run["iteration"].astype(float), run["residual"]
            marker = "." if len(run) == 1 else ""
            axes.plot(x, y, marker=marker, **look(n, styles[solver]["color"]))
        logarithmic(axes, "y")
        axes.yaxis.set_major_locator(ticker.LogLocator(numticks=4))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True))
        axes.set_xlabel("iteration" if index >= len(groups) - columns else "")
    legend(figure, {f"n = {n}": Line2D([], [], **look(n, "black")) for n in sizes})
    return figure
