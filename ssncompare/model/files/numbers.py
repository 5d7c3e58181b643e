"""What every reader of data files takes, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pydantic
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.errors import InputError

MAX_VALUES = 100_000_000
BESIDE = "beside the file's name"


class FileOptions(pydantic.BaseModel, extra="forbid"):
    """The keys of `{ file = "…" }`. All but the first settle what a file leaves open."""

    file: str
    layout: Literal["grid", "points"] | None = None
    rows: Literal["y", "-y", "x"] | None = None
    order: Literal["zyx", "yxz", "xyz"] | None = None
    column: str | None = None
    variable: str | None = None
    sheet: str | None = None
    header: bool | None = None
    labels: bool | None = None
    decimal: Literal[".", ","] | None = None


@dataclass
class Numbers:
    values: Array
    names: list[str] = field(default_factory=list)
    """The columns' headings, if there are any."""
    is_image: bool = False
    has_coordinates: bool = False
    """Whether the reader has put a grid's own coordinates beside its values."""
    headings: list[str] = field(default_factory=list)
    """Any that name neither coordinates, nor the columns of a grid."""
    assumptions: list[str] = field(default_factory=list)
    """What the reader has taken for granted, of which the user is warned."""

    @classmethod
    def at(cls, coordinates: Sequence[Array], values: Array, axes: str = "xyz") -> "Numbers":
        columns = np.column_stack([array.ravel() for array in (*coordinates, values)])
        return cls(columns, [*axes[: len(coordinates)], "value"], has_coordinates=True)

    @classmethod
    def on_axes(cls, axes: Sequence[Array], values: Array, order: str) -> "Numbers":
        """`order` names the axis of each index, as "yx" does for rows along y."""
        names = "".join(sorted(order))
        spread = np.meshgrid(*(axes[names.index(axis)] for axis in order), indexing="ij")
        return cls.at([spread[order.index(axis)] for axis in names], values, names)


def real(array: Any) -> Array:
    require_modest(array.shape)
    array = array.toarray() if sparse.issparse(array) else array
    if array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"expected real numbers, not {array.size} of the type {array.dtype}")
    values = np.array(array, dtype=float)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"the entry {index}, counted from 0, is {values[tuple(index)]}")
    return values


def require_modest(shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"its shape {shape} is beyond the limit of {MAX_VALUES:,} values")
