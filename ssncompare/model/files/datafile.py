"""A data file's numbers, read once and then interpolated to each grid."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import scipy

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located, suggestion
from ssncompare.model.document import catalogue_data
from ssncompare.model.files.doubts import require_plain_grid
from ssncompare.model.files.numbers import FileOptions
from ssncompare.model.files.readers import read_numbers
from ssncompare.model.files.scattered import (
    interpolate_scattered,
    within_dimension,
    without_repeats,
)
from ssncompare.space.sample import describe_box


def find_file(name: str, folder: Path) -> Path:
    """Beside the model, or else in the catalogue, so that copies of its models still run."""
    path = folder / name.replace("\\", "/")
    return path if path.exists() else catalogue_data().get(name, path)


@dataclass
class DataFile:
    """The contents of `{ file = "…" }`: a plain grid of values, an image, or scattered points."""

    name: str
    values: Array
    columns: list[str]
    is_image: bool
    layout: str | None
    rows: str
    """Or the order of a 3D array's indices."""
    headings: list[str]
    """Any that name neither coordinates, nor the columns of a grid."""

    @classmethod
    def read(cls, reference: dict[str, Any], folder: Path) -> "DataFile":
        if stray := [key for key in reference if key not in FileOptions.model_fields]:
            known = FileOptions.model_fields
            raise InputError(f"unknown key '{stray[0]}'; {suggestion(stray[0], known)}")
        try:
            options = FileOptions(**reference)
        except pydantic.ValidationError as failure:
            error = failure.errors()[0]
            raise InputError(f"{error['loc'][0]}: {error['msg'].lower()}") from None
        path = find_file(options.file, folder)
        numbers = read_numbers(path, options)
        rows = options.order or options.rows or ("-y" if numbers.is_image else "y")
        layout = "grid" if numbers.is_image or options.rows or options.order else options.layout
        if "x" in numbers.names and layout == "grid":
            if not numbers.has_coordinates and 1 < len(numbers.names) < 20:
                raise InputError(f"{path}: its headings name coordinates, so it is no plain grid")
            layout = None if numbers.has_coordinates else layout
        values, names = numbers.values, numbers.names
        return cls(path.name, values, names, numbers.is_image, layout, rows, numbers.headings)

    def matrix(self) -> Array:
        """The numbers as the file lays them out: a vector or a matrix."""
        return self.values

    def grid(self, dimension: int, bounds: Array | None = None) -> Array | None:
        """A plain grid or an image, indexed by x, y, z; None for scattered points."""
        if self._is_scattered(dimension):
            return None
        values = np.squeeze(self.values)
        if values.ndim != dimension:
            raise InputError(
                f"{self.name}: its values have the shape {self.values.shape}, which is neither a "
                f"grid in {dimension}D nor rows of {', '.join('xyz'[:dimension])}, value"
            )
        if dimension == 2 and not self.layout:
            with located(self.name):
                require_plain_grid(values, self.headings, bounds)
        if self.rows in ("x", "xyz") or dimension == 1:
            return values
        if self.rows == "yxz":
            return values.swapaxes(0, 1)
        return np.flip(values.T, axis=1) if self.rows == "-y" else values.T

    def interpolate(self, points: Array, bounds: Array) -> Array:
        """Linear interpolation. A plain grid spans the bounding box from corner to corner."""
        if not len(bounds):
            raise InputError("a function of time alone must be a formula, not a file")
        if (grid := self.grid(len(bounds), bounds)) is not None:
            axes = [
                np.linspace(a, b, size) for (a, b), size in zip(bounds, grid.shape, strict=True)
            ]
            return scipy.interpolate.RegularGridInterpolator(axes, grid)(np.clip(points, *bounds.T))
        with located(self.name):
            known, values = without_repeats(*self._scattered(len(bounds)))
            try:
                return interpolate_scattered(known, values, points, bounds)
            except InputError as error:
                if "x" in self.columns or self.layout:
                    raise
                raise InputError(
                    f"no header names x, and read as rows of coordinates and a value, {error}; "
                    'call the coordinates x, y and z, or for a grid of values add layout = "grid"'
                ) from None

    def summary(self, bounds: Array | None) -> str:
        """Its layout, extent and range, as a field on a domain or else as a vector or matrix."""
        values, layout = self.values, f"an array of {_times(self.values.shape)}"
        if bounds is not None and (grid := self.grid(len(bounds), bounds)) is not None:
            rows = {"x": "x", "xyz": "x", "-y": "y from the top"}.get(self.rows, "y")
            order = {"y": "zyx", "x": "xyz", "-y": "zyx, y from the top"}.get(self.rows, self.rows)
            how = ("", f", its rows along {rows},", f", indexed {order},")[grid.ndim - 1]
            kind = "an image" if self.is_image else "a grid"
            axes = " × ".join("xyz"[: grid.ndim])
            layout = f"{kind} of {_times(grid.shape)} in {axes}{how} on {describe_box(bounds)}"
        elif bounds is not None:
            with located(self.name):
                points, values = self._scattered(len(bounds))
            extent = describe_box(np.column_stack([points.min(axis=0), points.max(axis=0)]))
            columns = ", ".join(
                self.columns if "x" in self.columns else [*"xyz"[: len(bounds)], "value"]
            )
            layout = f"{len(points)} points with the columns {columns}, in {extent}"
        return f"{self.name} is {layout}, with values from {values.min():.6g} to {values.max():.6g}"

    def _is_scattered(self, dimension: int) -> bool:
        if self.layout:
            return self.layout == "points"
        shape = self.values.shape
        narrow = (
            len(shape) == 2 and shape[1] == dimension + 1 and shape[0] > (1, 3, 3)[dimension - 1]
        )
        return "x" in self.columns or narrow

    def _scattered(self, dimension: int) -> tuple[Array, Array]:
        axes = list("xyz"[:dimension])
        if "x" not in self.columns:
            if self.values.shape[1:] != (dimension + 1,):
                raise InputError(f"expected the {dimension + 1} columns {', '.join(axes)}, value")
            if set(self.columns) & {"y", "z"}:
                raise InputError(f"its columns are {', '.join(self.columns)}; one must be x")
            if self.headings:
                warnings.warn(
                    f"{self.name}: its headings {', '.join(self.headings)} name no coordinates, "
                    f"so the columns are taken as {', '.join(axes)}, value; call them so",
                    stacklevel=1,
                )
            return self.values[:, :-1], self.values[:, -1]
        if missing := [axis for axis in axes if axis not in self.columns]:
            raise InputError(f"it has no column '{missing[0]}', and the domain is {dimension}D")
        table = dict(zip(self.columns, self.values.T, strict=True))
        others = [name for name in self.columns if name not in axes]
        if set(others) - {"y", "z"}:
            others = [name for name in others if name not in ("y", "z")]
        elif len(others) > 1:  # A coordinate that never changes only says where the line lies.
            others = [name for name in others if np.ptp(table[name])]
        if len(others) != 1:
            raise InputError(
                f"expected one column of values beside {', '.join(axes)}, but found "
                f'{", ".join(others) or "none"}; name it value, or add column = "…"'
            )
        values = table.pop(others[0])
        coordinates = {axis: table[axis] for axis in "xyz" if axis in table}
        kept, points, values = within_dimension(coordinates, values, dimension)
        if kept != axes:
            warnings.warn(
                f"{self.name}: its {' and '.join(kept)} are taken as the domain's "
                f"{' and '.join(axes)}, since the values depend on no other coordinate",
                stacklevel=1,
            )
        return points, values


def _times(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
