"""One solver's counts over the commits of a baseline."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure

from ssncompare.report.markup import one_line
from ssncompare.study.conclude.baseline_rows import BaselineRow

_MOST_LABELS = 30


def history_chart(
    title: str, commits: Sequence[str], versions: Sequence[Sequence[BaselineRow]]
) -> Figure:
    """A panel for each count, and a line for each size. `versions` has each commit's rows."""
    counts = [{row.n: row.all_counts for row in rows} for rows in versions]
    sizes = sorted({n for by_size in counts for n in by_size})
    used = (
        name for rows in versions for row in rows for name, count in row.counts.items() if count
    )
    names = list(dict.fromkeys(["iterations", *used]))
    figure = Figure(figsize=(7, 1 + 2 * len(names)), layout="constrained")
    figure.suptitle(one_line(title))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(sizes)))
    # Mesh independent counts coincide, so each line is thinner than the one below it.
    widths = np.linspace(1, min(len(sizes), 5), len(sizes))[::-1]
    moved = {0, len(commits) - 1}
    for name, axes in zip(names, panels, strict=True):
        for n, colour, width in zip(sizes, colours, widths, strict=True):
            values = [by_size.get(n, {}).get(name, np.nan) for by_size in counts]
            look = {"color": colour, "linewidth": width, "markersize": 2 + 1.6 * width}
            axes.plot(values, "o-", drawstyle="steps-post", label=f"n = {n}", **look)
            moved |= set((np.flatnonzero(np.abs(np.diff(values)) > 0) + 1).tolist())
        axes.set_title(one_line(name), loc="left")
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
        axes.grid()
    # In a long history, the labels go to the commits at which a count has moved.
    ticks = list(range(len(commits))) if len(commits) <= _MOST_LABELS else sorted(moved)
    ticks = ticks[:: -(-len(ticks) // _MOST_LABELS)]
    panels[-1].set_xticks(ticks, [commits[k] for k in ticks], rotation=90, family="monospace")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure
