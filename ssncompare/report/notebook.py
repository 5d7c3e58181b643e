"""Tables and pictures for a notebook's output cell."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from matplotlib.figure import Figure

from ssncompare.errors import optional_picture
from ssncompare.report.charts import charts
from ssncompare.report.markup import Table
from ssncompare.report.pages import render
from ssncompare.report.pictures import draw
from ssncompare.report.profile import performance_profile
from ssncompare.report.style import SavedFigure, house_style, png_bytes, solver_styles
from ssncompare.study.conclude.tables import CaseKey, Tables

KINDS = ("counts", "error", "time", "history", "solution", "difference", "profile")


def figures(tables: Tables, key: CaseKey, kinds: Sequence[str]) -> Iterator[tuple[str, Figure]]:
    """The captions and figures of these kinds that one case has."""
    styles = solver_styles(tables.runs["solver"])
    frames = (
        frame[(frame["model"] == key[0]) & (frame["parameters"] == key[1])]
        for frame in (tables.runs, tables.iterations, tables.summary)
    )
    runs, iterations, summary = frames
    with house_style():
        found = [
            (c, f) for kind, c, f in charts(runs, iterations, summary, styles) if kind in kinds
        ]
        pictures = [picture for picture in tables.pictures[key] if picture.kind in kinds]
        for picture in pictures:
            with optional_picture(f"{key[0]}, {picture.panel.title}"):
                found.append((picture.caption, draw(picture.panel)))
        if "profile" in kinds and (profile := performance_profile(tables.runs, styles)):
            found.append(profile)
    for caption, figure in found:
        # Without pyplot, a notebook would print the figure's name.
        figure._repr_png_ = partial(png_bytes, figure)  # type: ignore[attr-defined]
        yield caption, figure


def cell(text: str, tables: Sequence[Table], shown: Iterable[tuple[str, Figure | bytes]]) -> str:
    """`shown` holds captions, each with a figure or its PNG."""
    saved = []
    for caption, figure in shown:
        with optional_picture(caption), house_style():
            png = figure if isinstance(figure, bytes) else png_bytes(figure)
            saved.append(SavedFigure("", caption, png))
    return render("cell.html", text=text, tables=tables, figures=saved)
