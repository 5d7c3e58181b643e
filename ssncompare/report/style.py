"""One look for all figures, and the files that they are saved to."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib import mathtext, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from PIL import Image

from ssncompare.report.markup import one_line, power_of_ten
from ssncompare.study.store.ledger import Writer

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
_SOLVERS = {
    "ssn": ("#0072B2", "o"),
    "ssn-nested": ("#56B4E9", "s"),
    "al": ("#009E73", "D"),
    "pdas": ("#CC79A7", "P"),
    "ssn-paper": ("#000000", "X"),
    "uzawa": ("#777777", "h"),
    "casadi": ("#D55E00", "^"),
    "pyomo": ("#E69F00", "v"),
}
# From Paul Tol's muted palette, for users' solvers.
_SPARE = (("#332288", "p"), ("#117733", "<"), ("#882255", ">"), ("#999933", "*"), ("#44AA99", "d"))

_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e6e6e6",
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "mathtext.fontset": "cm",
    "svg.hashsalt": "ssncompare",
    "text.parse_math": False,  # A dollar sign in a user's label is a dollar sign.
    "text.usetex": False,
}


@contextmanager
def house_style() -> Iterator[None]:
    with matplotlib.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def solver_styles(solvers: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each solver, the same in every figure."""
    spare = cycle(_SPARE)
    chosen = {name: _SOLVERS.get(name) or next(spare) for name in dict.fromkeys(solvers)}
    return {name: {"color": colour, "marker": mark} for name, (colour, mark) in chosen.items()}


def chart(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    """One pair of axes with room for `legend` below. Fitted margins would draw far slower."""
    figure = Figure(figsize=(4.4, 3.7))
    axes = figure.add_axes((0.16, 0.27, 0.8, 0.65))
    axes.set(title=one_line(title), xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid()
    return figure, axes


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    if entries:
        columns = 3 if max(map(len, entries)) <= 16 else 2
        # Matplotlib would hide a label that begins with an underscore.
        labels = [f" {one_line(label)}" for label in entries]
        spacing: Any = {"columnspacing": 1.0, "handletextpad": 0.3, "labelspacing": 0.25}
        figure.legend(list(entries.values()), labels, loc="lower center", ncols=columns, **spacing)


def logarithmic(axes: Axes, which: str) -> None:
    """Call this after plotting: it sets the ticks for the range of the data."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    if high > 100 * low:
        axis.set_major_locator(ticker.LogLocator(numticks=7))
    elif high > 3 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(5))
    axis.set_minor_locator(ticker.NullLocator())
    axis.set_major_formatter(lambda value, _: _tick(value))


def _tick(value: float) -> str:
    if value <= 0 or 1e-2 <= value < 1e3:
        return f"{value:g}"
    exponent = int(np.floor(np.log10(value) + 1e-9))
    return f"{value / 10.0**exponent:.3g}·{power_of_ten(exponent)}".removeprefix("1·")


@dataclass
class SavedFigure:
    stem: str
    """The path within the report's folder, without an ending."""
    caption: str
    png: bytes

    @property
    def data_url(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def png_bytes(figure: Figure) -> bytes:
    # A palette makes the file a third of the size, and the whole catalogue's report mailable.
    raw, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="rgba", dpi=150)
    size = round(figure.get_figwidth() * 150), round(figure.get_figheight() * 150)
    image = Image.frombytes("RGBA", size, raw.getvalue()).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(packed, "PNG")
    return packed.getvalue()


def save(figure: Figure, write: Writer, name: str, caption: str) -> SavedFigure:
    """Write figures/NAME.png and a PDF copy."""
    png, pdf = png_bytes(figure), io.BytesIO()
    # Letters become outlines: publishers refuse Type 3 fonts, and embedding others is very slow.
    for text in figure.findobj(Text):
        text.set_path_effects([patheffects.Normal()])
    figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
    write(f"figures/{name}.pdf", pdf.getvalue())
    return SavedFigure(write(f"figures/{name}.png", png).removesuffix(".png"), caption, png)


@cache
def typeset(formula: str) -> str:
    """A line of LaTeX as the address of an SVG image, so that the page needs no script."""
    svg = io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": True, "savefig.transparent": True}):
        mathtext.math_to_image(f"${formula}$", svg, FontProperties(size=14), format="svg")
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
