"""The single figures that `Study.plot` and `Solution.plot` return."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ssncompare.errors import InputError, suggestion
from ssncompare.report.charts import CHARTS, sweep_chart
from ssncompare.report.error_chart import error_chart, main_norms
from ssncompare.report.findings import case_name
from ssncompare.report.paper import one_solvers_errors
from ssncompare.report.pictures import draw
from ssncompare.report.profile import performance_profile
from ssncompare.report.style import house_style, png_bytes, solver_styles
from ssncompare.space.panels import Panel
from ssncompare.study.columns import CASE, RUN, SERIES
from ssncompare.study.conclude.tables import Tables

KINDS = (*CHARTS, "sweep", "solution", "difference", "profile")
_PICTURES = ("solution", "difference")


def plot_study(
    tables: Tables,
    runs: pd.DataFrame,
    kind: str,
    field: str | None,
    norm: str | None,
    ax: Axes | None,
) -> Figure:
    """`runs` are those rows of the study that the caller has chosen."""
    if kind not in KINDS:
        raise InputError(f"unknown kind '{kind}'; {suggestion(kind, KINDS)}")
    if norm is not None and kind != "error":
        raise InputError("only the kind 'error' takes a norm")
    if field is not None and kind not in ("error", *_PICTURES):
        raise InputError("only the kinds 'error', 'solution' and 'difference' take a field")
    cases = list(runs[CASE].drop_duplicates().itertuples(index=False, name=None))
    if kind == "sweep" and runs["model"].nunique() > 1:
        raise InputError(f"choose one model from {', '.join(runs['model'].unique())}")
    if kind == "sweep" and len(cases) < 2:
        raise InputError("the kind 'sweep' needs at least two values of a swept parameter")
    if kind not in ("sweep", "profile") and len(cases) > 1:
        names = ", ".join(case_name(*key) for key in cases)
        raise InputError(f"choose one case by model and parameters, from {names}")
    if kind in _PICTURES:
        chosen = set(zip(runs["solver"], runs["n"], strict=True))
        pictures = [picture for picture in tables.pictures[cases[0]] if picture.kind == kind]
        if panels := [each.panel for each in pictures if (each.solver, each.n) in chosen]:
            return plot_panel(panels, field, ax)
        if pictures:
            raise InputError(
                f"the study has this picture only from {pictures[0].solver} at n = "
                f"{pictures[0].n}; draw another run from `study.fields`, or `ssncompare.solve` it"
            )
    styles, found = solver_styles(tables.runs["solver"]), None
    own = replace(
        tables,
        runs=runs,
        iterations=tables.iterations.merge(runs[RUN]),
        summary=tables.summary.merge(runs[SERIES].drop_duplicates()),
        errors=tables.errors.merge(runs[RUN]),
    )
    with _style(ax):
        if kind == "error":
            found = error_chart(_chosen_errors(one_solvers_errors(own), field, norm), ax)
        elif kind in CHARTS:
            found = CHARTS[kind](own, styles, ax)
        elif kind == "sweep":
            found = sweep_chart(own, styles, ax)
        elif kind == "profile":
            found = performance_profile(runs, styles, ax)
    if found is None:
        raise InputError(f"these runs give no '{kind}': too few have converged with its data")
    return _for_notebooks(found[1], ax)


def plot_panel(panels: Sequence[Panel], field: str | None, ax: Axes | None) -> Figure:
    """The first panel, or the one whose title is `field`, or else contains it."""
    titles = [panel.title for panel in panels]
    matching = [panel for panel in panels if field is None or panel.title == field]
    matching += [panel for panel in panels if str(field).lower() in panel.title.lower()]
    if not matching:
        raise InputError(f"there is no picture of '{field}'; {suggestion(str(field), titles)}")
    with _style(ax):
        return _for_notebooks(draw(matching[0], ax), ax)


def _chosen_errors(errors: pd.DataFrame, field: str | None, norm: str | None) -> pd.DataFrame:
    for column, name in (("field", field), ("norm", norm)):
        if name is not None and len(errors):
            if name not in (known := list(errors[column].unique())):
                raise InputError(f"no error has the {column} '{name}'; {suggestion(name, known)}")
            errors = errors[errors[column] == name]
    return main_norms(errors) if norm is None else errors


@contextmanager
def _style(ax: Axes | None) -> Iterator[None]:
    """The caller's own axes keep the caller's fonts."""
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Matplotlib Axes, not {type(ax).__name__}")
    with house_style() if ax is None else matplotlib.rc_context({"text.parse_math": False}):
        yield


def _for_notebooks(figure: Figure, ax: Axes | None) -> Figure:
    """Without pyplot, a notebook would print the figure's name."""
    if ax is None:
        figure._repr_png_ = partial(png_bytes, figure)  # type: ignore[attr-defined]
    return figure
