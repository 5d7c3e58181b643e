"""Pictures as plain data. Problems describe them; reports draw them."""

from dataclasses import dataclass, field
from typing import TypeAlias

from ssncompare.arrays import Array, Indices


@dataclass
class Map:
    """A function of two variables, with the outlines of some sets drawn over it."""

    title: str
    x: Array
    y: Array
    values: Array
    """values[i, j] at (x[i], y[j]); with `triangles`, values[k] at (x[k], y[k])."""
    triangles: Indices | None = None
    outlines: dict[str, Array] = field(default_factory=dict)
    """Indicator functions, shaped like `values`, by legend label."""
    x_label: str = "x"
    y_label: str = "y"
    grey: bool = False


@dataclass
class Curves:
    """Lines in one pair of axes."""

    title: str
    x_label: str
    lines: dict[str, tuple[Array, Array]]
    """Abscissae and ordinates by legend label. NaN leaves a gap."""
    y_label: str = ""
    log_x: bool = False
    log_y: bool = False
    marks: list[float] = field(default_factory=list)
    """Abscissae to mark with a vertical rule, such as switching times."""
    bands: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    """Abscissae and an indicator function by legend label: the set is shaded."""
    to_scale: bool = False


Panel: TypeAlias = Map | Curves
