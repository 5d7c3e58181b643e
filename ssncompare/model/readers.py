"""The numbers in a data file of any supported format. Nothing is ever unpickled."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pydantic
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located, suggestion
from ssncompare.model import table
from ssncompare.model.text import require_readable

MAX_VALUES = 100_000_000

_TABLES = (".csv", ".tsv", ".txt", ".dat", ".xyz", ".xlsx", ".xlsm")
_ARRAYS = (".npy", ".npz", ".mat")
_IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")


class FileOptions(pydantic.BaseModel, extra="forbid"):
    """The keys of `{ file = "…" }`. All but the first settle what a file leaves open."""

    file: str
    layout: Literal["grid", "points"] | None = None
    rows: Literal["y", "-y", "x"] | None = None
    column: str | None = None
    variable: str | None = None
    sheet: str | None = None
    header: bool | None = None
    decimal: Literal[".", ","] | None = None


@dataclass
class Numbers:
    values: Array
    names: list[str] = field(default_factory=list)
    """The columns' headings, if there are any."""
    is_image: bool = False


def read_numbers(path: Path, options: FileOptions) -> Numbers:
    suffix = path.suffix.lower()
    require_readable(path)
    if suffix in _TABLES:
        cells = table.read_cells(path, options.sheet)
        with located(path):
            return _from_cells(cells, options)
    with located(path):
        if suffix not in _ARRAYS + _IMAGES:
            known = " ".join(_TABLES + _ARRAYS + _IMAGES)
            raise InputError(f"unknown kind of file; the known endings are {known}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return _from_image(path) if suffix in _IMAGES else _from_arrays(path, options)
        except InputError:
            raise
        except NotImplementedError:
            raise InputError("MATLAB's format 7.3 is not supported; save it with -v7") from None
        except Exception as error:  # Each library has its own errors for a damaged file.
            pickled = "pickle" in str(error) or "Python objects" in str(error)
            cause = "it holds pickled objects, which are never loaded" if pickled else error
            raise InputError(f"this is not a readable {suffix} file: {cause}") from None


def _from_cells(cells: table.Cells, options: FileOptions) -> Numbers:
    names, rows = _split_header(cells, options.header)
    if cells.delimiter == "," and _may_be_decimal_commas(names, rows, options.decimal):
        rows = [table.Row(row.line, [",".join(row.cells)]) for row in rows]
    width = max(len(names), Counter(len(row.cells) for row in rows).most_common(1)[0][0])
    if len(names) == 1 < width and names != ["x"]:
        names = []  # It was a title.
    if names and len(names) < width:
        raise InputError(f"line {rows[0].line} has {width} values, but the header {len(names)}")
    wanted = _wanted_columns(names, options.column) or range(width)
    for row in rows:
        if len(row.cells) > width:
            raise InputError(f"line {row.line} has {len(row.cells)} values, the others {width}")
        row.cells.extend([""] * (width - len(row.cells)))
    mark = options.decimal or table.decimal_mark(
        ((row.line, row.cells[j]) for row in rows for j in wanted), cells.delimiter
    )
    values = np.array([[_number(row, j, mark) for j in wanted] for row in rows])
    return Numbers(values, [names[j] for j in wanted] if names else [])


def _split_header(cells: table.Cells, header: bool | None) -> tuple[list[str], list[table.Row]]:
    """Skip any title, and take the headings from the line above the first numbers."""
    rows = cells.rows
    width = len(rows[-1].cells) if rows else 0

    def holds_data(row: table.Row) -> bool:
        numbers = [cell for cell in row.cells if table.is_number(cell)]
        missing = [
            cell for cell in row.cells if cell.lower() in ("nan", "na", "n/a", "inf", "-inf")
        ]
        alike = len(row.cells) == width and (cells.delimiter != " " or 2 * len(numbers) >= width)
        return len(numbers + missing) == len(row.cells) or bool(numbers and alike)

    first = next((index for index, row in enumerate(rows) if holds_data(row)), None)
    if first is None:
        raise InputError("it holds no numbers")
    numbered = [str(k) for k in range(width)], [str(k + 1) for k in range(width)]
    if header and not first:
        return [], rows[1:] or rows
    unlike_the_rest = any(row.cells != rows[first].cells for row in rows[first:])
    if header is None and width > 2 and not first and rows[0].cells in numbered and unlike_the_rest:
        raise InputError(
            f"line {rows[first].line} may be data or may number the columns; "
            "add header = true or header = false beside the file's name"
        )
    above = [row for row in cells.comments if row.line < rows[first].line][-1:] + rows[:first]
    for row in reversed(above):  # A row of units may stand between the headings and the data.
        if "x" in (names := _names(row)):
            return names, rows[first:]
    names = _names(rows[first - 1]) if first else []
    return (names if len(names) in (width, 1) else []), rows[first:]


def _names(row: table.Row) -> list[str]:
    return [table.column_name(cell) for cell in row.cells if cell not in ("#", "%")]


def _may_be_decimal_commas(names: list[str], rows: list[table.Row], decimal: str | None) -> bool:
    """Whether lines such as 0,25 are one number each."""
    if len(names) > 1 or decimal == "." or any(len(row.cells) > 2 for row in rows):
        return False
    pairs = [row for row in rows if len(row.cells) == 2]
    if not pairs or any("." in cell for row in rows for cell in row.cells):
        return False
    if not all(row.cells[1][:1].isdigit() for row in pairs):
        return False
    if decimal is None and not names:
        raise InputError(
            f"line {pairs[0].line}: '{','.join(pairs[0].cells)}' may be one number or two; "
            'add a header, or decimal = "," or decimal = "." beside the file\'s name'
        )
    return True


def _wanted_columns(names: list[str], column: str | None) -> list[int]:
    """In a table of points: the coordinates and the value, without labels or row numbers."""
    chosen = table.column_name(column) if column else "value"
    if column and chosen not in names:
        raise InputError(f"it has no column '{column}'; {suggestion(column, names)}")
    if twice := [name for name in ("x", "y", "z", chosen) if names.count(name) > 1]:
        raise InputError(f"two columns are called '{twice[0]}'")
    if chosen in names and (column or "x" in names):
        return [j for j, name in enumerate(names) if name in ("x", "y", "z", chosen)]
    return [j for j, name in enumerate(names) if name and "x" in names]


def _number(row: table.Row, column: int, mark: str) -> float:
    cell, place = row.cells[column], f"line {row.line}, column {column + 1}"
    try:
        value = table.to_float(cell, mark)
    except ValueError:
        cause = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
        raise InputError(f"{place}: {cause}") from None
    if abs(value) == np.inf:
        raise InputError(f"{place}: {cell[:40]!r} is too large")
    return value


def _from_arrays(path: Path, options: FileOptions) -> Numbers:
    if path.suffix.lower() == ".npy":
        return Numbers(_real(np.load(path, mmap_mode="r", allow_pickle=False)))
    if path.suffix.lower() == ".npz":
        table.require_modest_archive(path)
        with np.load(path, allow_pickle=False) as archive:
            return _choose(archive, options.variable)
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(path):
        _require_modest(shape)
    return _choose({k: v for k, v in loadmat(path).items() if k[:2] != "__"}, options.variable)


def _choose(arrays: Mapping[str, Any], variable: str | None) -> Numbers:
    """The one array, or the one beside coordinates x, y and z."""
    if variable is not None and variable not in arrays:
        raise InputError(f"it has no variable '{variable}'; {suggestion(variable, arrays)}")
    axes = sorted((name for name in arrays if name.lower() in ("x", "y", "z")), key=str.lower)
    others = [variable] if variable else [name for name in arrays if name not in axes] or axes[-1:]
    if len(others) != 1:
        raise InputError(f'it holds {", ".join(arrays) or "nothing"}; add variable = "…" to choose')
    values = _real(arrays[others[0]])
    axes = [name for name in axes if name != others[0]]
    if not axes or axes[0].lower() != "x":
        return Numbers(values)
    coordinates = [_real(arrays[name]) for name in axes]
    if any(axis.size != values.size for axis in coordinates):
        coordinates = _spread([axis.ravel() for axis in coordinates], values.shape)
    columns = np.column_stack([array.ravel() for array in (*coordinates, values)])
    return Numbers(columns, [*map(str.lower, axes), "value"])


def _spread(axes: list[Array], shape: tuple[int, ...]) -> list[Array]:
    """Coordinates for each entry of a grid: rows are y, as in meshgrid, unless only x fits."""
    lengths = tuple(map(len, axes))
    if shape == lengths[::-1]:
        return list(np.meshgrid(*axes[::-1], indexing="ij"))[::-1]
    if shape == lengths:
        return list(np.meshgrid(*axes, indexing="ij"))
    raise InputError(
        f"its values have the shape {shape}, and its coordinates the lengths {lengths}"
    )


def _real(array: Any) -> Array:
    _require_modest(array.shape)
    array = array.toarray() if sparse.issparse(array) else array
    if array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"expected real numbers, not {array.size} of the type {array.dtype}")
    values = np.array(array, dtype=float)
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"the entry {index}, counted from 0, is {values[tuple(index)]}")
    return values


def _require_modest(shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise InputError(f"its shape {shape} is beyond the limit of {MAX_VALUES:,} values")


def _from_image(path: Path) -> Numbers:
    from PIL import Image, ImageOps

    with Image.open(path, formats=["PNG", "JPEG", "TIFF", "BMP"]) as file:
        _require_modest(file.size)
        if file.format == "TIFF" and getattr(file, "n_frames", 1) > 1:
            raise InputError("it holds several images; save the one that you want")
        image = ImageOps.exif_transpose(file)
    if image.mode == "F" or image.mode.startswith("I"):
        full_scale = 1 if image.mode == "F" else 65535
        return Numbers(_real(np.asarray(image)) / full_scale, is_image=True)
    paper = Image.new("RGBA", image.size, "white")
    colours = np.asarray(Image.alpha_composite(paper, image.convert("RGBA")))[..., :3]
    return Numbers(colours @ np.array([299, 587, 114]) / 255_000, is_image=True)
