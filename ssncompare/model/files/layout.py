"""Which cells of a table are its title, its headings, its rows' labels and its numbers."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import InputError, suggestion
from ssncompare.model.files import table
from ssncompare.model.files.headings import names_of, number_the_columns
from ssncompare.model.files.numbers import BESIDE, FileOptions, Numbers
from ssncompare.model.files.table import Cells, Row

_MISSING = ("nan", "na", "n/a", "inf", "-inf")
_MASK = "vtkvalidpointmask"
"""ParaView fills the rows with zeros where this column is 0."""
_LABEL = re.compile(r"([xy])\s*=\s*(\S+)", re.IGNORECASE)


def numbers_in(cells: Cells, options: FileOptions) -> Numbers:
    if sectioned := _below_its_axes(cells, options):
        return sectioned
    first = _first_data_row(cells)
    body = _without_prefixes(cells.rows[first - 1 :]) if first else None
    if framed := _between_its_axes(body or cells.rows[first:], cells.delimiter, options):
        return framed
    names, rows = _split_header(cells, first, options.header)
    if _MASK in names:
        names[mask := names.index(_MASK)] = ""
        rows = [row for row in rows if row.cells[mask : mask + 1] != ["0"]]
        if not rows:
            raise InputError("its vtkValidPointMask marks every point as invalid")
    if cells.delimiter == "," and _may_be_decimal_commas(names, rows, options.decimal):
        rows = [Row(row.line, [",".join(row.cells)]) for row in rows]
    width = max(len(names), Counter(len(row.cells) for row in rows).most_common(1)[0][0])
    if len(names) == 1 < width and names != ["x"]:
        names = []  # It was a title.
    if names and len(names) == width - 1 and _label_the_rows(rows):
        names = ["", *names]  # As from R's write.table.
    if names and len(names) < width:
        raise InputError(f"line {rows[0].line} has {width} values, but the header {len(names)}")
    if wanted := _wanted_columns(names, options.column, rows):
        return Numbers(
            _numbers(rows, wanted, width, cells.delimiter, options), [names[j] for j in wanted]
        )
    start = int(_has_labels(names, rows, options.labels))
    values, names = (
        _numbers(rows, range(start, width), width, cells.delimiter, options),
        names[start:],
    )
    return Numbers(values, names, headings=[] if number_the_columns(names) else names)


def _numbers(
    rows: Sequence[Row], wanted: Sequence[int], width: int, delimiter: str, options: FileOptions
) -> Array:
    for row in rows:
        if len(row.cells) > width:
            raise InputError(f"line {row.line} has {len(row.cells)} values, the others {width}")
        row.cells.extend([""] * (width - len(row.cells)))
    if not (rows and wanted):
        raise InputError("it holds no numbers")
    mark = options.decimal or table.decimal_mark(
        ((row.line, row.cells[j]) for row in rows for j in wanted), delimiter
    )
    return np.array([[_number(row, j, mark) for j in wanted] for row in rows])


def _below_its_axes(cells: Cells, options: FileOptions) -> Numbers | None:
    """COMSOL's format: "% Grid", a line for each axis, "% Data", and rows along x."""
    start = cells.rows[0].line if cells.rows else 0
    marks = [(row.line, table.column_name(" ".join(row.cells))) for row in cells.comments]
    sections = [line for line, word in marks if line > start and word in ("data", "elements")]
    if not sections:
        return None
    if len(sections) > 1 or not any(word == "grid" for _, word in marks):
        raise InputError(
            f"a further section begins at line {sections[-1]}; "
            "export one quantity, as a grid or as rows of coordinates and values"
        )
    lines = [row for row in cells.rows if row.line < sections[0]]
    axes = [_all_numbers([row], cells.delimiter, options)[0] for row in lines]
    values = _all_numbers(cells.rows[len(lines) :], cells.delimiter, options)
    shape = [len(axis) for axis in reversed(axes)]
    if len(axes) > 3 or values.size != np.prod(shape):
        raise InputError(f"it has {values.size} values for axes of the lengths {shape[::-1]}")
    return Numbers.on_axes(axes, values.reshape(shape), "zyx"[-len(axes) :])


def _between_its_axes(rows: list[Row], delimiter: str, options: FileOptions) -> Numbers | None:
    """A grid with numbers above it and to its left, as from pandas or a pivot table."""
    head, body = rows[0].cells, rows[1:]
    if len(body) < 2 or len(head) < 2 or options.labels is False or options.header is False:
        return None
    corner = table.column_name(head[0])
    marked = not table.is_number(head[0]) and corner not in _MISSING
    if not (marked or (options.labels and options.header)) or not all(
        map(table.is_number, [*head[1:], *(row.cells[0] for row in body)])
    ):
        return None
    framed = _all_numbers([Row(rows[0].line, ["0", *head[1:]]), *body], delimiter, options)
    across, down, values = framed[0, 1:], framed[1:, 0], framed[1:, 1:]
    named = corner[0] if corner in ("x", "y", "x\\y", "y\\x", "x/y", "y/x") else None
    if not named and _counts(across) and _counts(down):
        return Numbers(values)
    if not (named or options.labels):
        fault = f"{head[0][:40]!r} is not a number" if head[0] else "a value is missing"
        raise InputError(
            f"line {rows[0].line}, column 1: {fault}; if the first line and column "
            f'hold the coordinates, add labels = true, and rows = "y" or "x", {BESIDE}'
        )
    if (named or options.rows) == "x":
        return Numbers.on_axes([down, across], values, "xy")
    return Numbers.on_axes([across, down], values, "yx")


def _without_prefixes(rows: list[Row]) -> list[Row] | None:
    """A grid whose rows and columns are labelled like x=0.5, as one with x or y in its corner."""
    head, *body = rows
    across = [found for cell in head.cells[1:] if (found := _LABEL.fullmatch(cell))]
    down = [found for row in body if (found := _LABEL.fullmatch(row.cells[0]))]
    if not (across and len(across) == len(head.cells) - 1 and len(down) == len(body)):
        return None
    numbers = (Row(row.line, [x[2], *row.cells[1:]]) for row, x in zip(body, down, strict=True))
    return [Row(head.line, [down[0][1], *(found[2] for found in across)]), *numbers]


def _all_numbers(rows: Sequence[Row], delimiter: str, options: FileOptions) -> Array:
    width = len(rows[0].cells) if rows else 0
    return _numbers(rows, range(width), width, delimiter, options)


def _counts(values: Array) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _label_the_rows(rows: Sequence[Row]) -> bool:
    """Whether the first column holds words, or rising whole numbers."""
    cells = [row.cells[0] for row in rows]
    if all(cell.isascii() and cell.isdigit() for cell in cells):
        return bool((np.diff([float(cell) for cell in cells]) > 0).all())
    return not any(map(table.is_number, cells))


def _has_labels(names: list[str], rows: Sequence[Row], labels: bool | None) -> bool:
    if labels is not None or not (len(names) > 1 and names[0] == ""):
        return bool(labels)
    if not _label_the_rows(rows):
        raise InputError(f"its first column has no heading; add labels = true or false {BESIDE}")
    return True


def _first_data_row(cells: Cells) -> int:
    width = len(cells.rows[-1].cells) if cells.rows else 0
    for index, row in enumerate(cells.rows):
        numbers = sum(map(table.is_number, row.cells))
        missing = sum(cell.lower() in _MISSING for cell in row.cells)
        alike = len(row.cells) == width and (cells.delimiter != " " or 2 * numbers >= width)
        if numbers + missing == len(row.cells) or (numbers and alike):
            return index
    raise InputError("it holds no numbers")


def _split_header(cells: Cells, first: int, header: bool | None) -> tuple[list[str], list[Row]]:
    """Skip any title, and take the headings from the line above the first numbers."""
    rows, width = cells.rows[first:], len(cells.rows[-1].cells)
    above = [row for row in cells.comments if row.line < rows[0].line][-1:] + cells.rows[:first]
    for row in reversed(above):  # A row of units may stand between the headings and the data.
        if "x" in (names := names_of(row.cells, cells.delimiter)):
            return names, rows
    names = names_of(above[-1].cells, cells.delimiter) if first else []
    if len(names) == width or (len(names) == width - 1 > 1 and _label_the_rows(rows)):
        return names, rows
    if header and len(names) <= 1:
        return [], rows[1:] or rows
    numbered = [str(k) for k in range(width)], [str(k + 1) for k in range(width)]
    unlike_the_rest = any(row.cells != rows[0].cells for row in rows)
    # A program that writes 2.0 below would not write a plain 0 above, if both were data.
    telling = width > 2 or any(row.cells[0].endswith(".0") for row in rows)
    if header is None and telling and rows[0].cells in numbered and unlike_the_rest:
        raise InputError(
            f"line {rows[0].line} may be data or may number the columns; "
            f"add header = true or header = false {BESIDE}"
        )
    return (names if len(names) == 1 else []), rows


def _may_be_decimal_commas(names: list[str], rows: list[Row], decimal: str | None) -> bool:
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
            f'add a header, or decimal = "," or decimal = "." {BESIDE}'
        )
    return True


def _wanted_columns(names: list[str], column: str | None, rows: Sequence[Row]) -> list[int]:
    """In a table of points: the coordinates and the value, without labels or row numbers."""
    chosen = table.column_name(column) if column else "value"
    if column and chosen not in names:
        raise InputError(f"it has no column '{column}'; {suggestion(column, names)}")
    for j, name in enumerate(names):
        if name in ("x", "y", "z", chosen) and (earlier := names.index(name)) < j:
            if any(row.cells[j : j + 1] != row.cells[earlier : earlier + 1] for row in rows):
                raise InputError(f"two columns are called '{name}'")
            names[j] = ""  # Fluent repeats the coordinates if they are asked for.
    if chosen in names and (column or "x" in names):
        return [j for j, name in enumerate(names) if name in ("x", "y", "z", chosen)]
    return [j for j, name in enumerate(names) if name and "x" in names]


def _number(row: Row, column: int, mark: str) -> float:
    cell, place = row.cells[column], f"line {row.line}, column {column + 1}"
    try:
        value = table.to_float(cell, mark)
    except ValueError:
        cause = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
        raise InputError(f"{place}: {cause}") from None
    if abs(value) == np.inf:
        raise InputError(f"{place}: {cell[:40]!r} is too large")
    return value
