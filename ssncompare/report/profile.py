"""The performance profile of Dolan and Moré, over the runs of several models."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ssncompare.report.charts import Chart, Styles
from ssncompare.report.style import chart, legend, logarithmic
from ssncompare.result import Status
from ssncompare.study.columns import CASE


def time_ratios(runs: pd.DataFrame) -> pd.DataFrame:
    """Each time over the fastest, with a column a solver. A failure is infinitely slow.

    Only solvers that every model has take part, and only on the grids that all of them ran.
    """
    runs = runs[~runs["regularised"].fillna(False)]
    models = runs.groupby("solver", sort=False)["model"].nunique()
    solvers = models.index[models == runs["model"].nunique()]
    solving = (runs["seconds"] - runs["build_seconds"].fillna(0)).clip(lower=1e-6)
    timed = runs.assign(solving=solving.where(runs["status"] == Status.CONVERGED, np.inf))
    times = timed.pivot(index=[*CASE, "n"], columns="solver", values="solving")[solvers].dropna()
    return times.div(times.min(axis=1), axis=0).fillna(np.inf)


def performance_profile(runs: pd.DataFrame, styles: Styles, ax: Axes | None = None) -> Chart:
    """Its caption and figure, if several solvers share several models."""
    ratios = time_ratios(runs)
    if ratios.shape[1] < 2 or (models := ratios.index.unique("model").size) < 2:
        return None
    figure, axes = chart(
        "Performance profile", "time over the fastest solver's", "share of runs", ax
    )
    end, lines = 1.5 * ratios[np.isfinite(ratios)].fillna(1).max(axis=None), {}
    for solver, column in ratios.items():
        factors = np.unique([1, *column[column < end], end])
        shares = [(column <= factor).mean() for factor in factors]
        (lines[solver],) = axes.step(factors, shares, where="post", color=styles[solver]["color"])
    axes.set_ylim(-0.02, 1.02)
    logarithmic(axes, "x")
    legend(figure, lines, ax)
    caption = (
        "The share of runs that each solver finishes within a factor of the fastest, on the "
        f"{len(ratios)} grids of {models} models that all of these solvers ran."
    )
    return caption, figure
