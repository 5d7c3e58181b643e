"""Delimited text and spreadsheets, as people really save them: cells, and numbers in cells."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ssncompare.errors import InputError
from ssncompare.model.files.sheet import sheet_rows
from ssncompare.model.text import read_text, require_readable

MAX_TABLE_BYTES = 1 << 28

_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_SPACE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[\u00a0\u202f\u2009 '’]\d{3})+(?:[.,]\d*)?")
_TO_ASCII = str.maketrans("−–dDE", "--eee")
_SNIFFED_LINES = 200


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class Cells:
    """The rows of a table, without the empty ones."""

    rows: list[Row]
    comments: list[Row]
    """The lines that begin with # or %."""
    delimiter: str
    """Empty for a spreadsheet."""


def read_cells(path: Path, sheet: str | None = None, heading: str | None = None) -> Cells:
    """If the table is known to have some inner `heading`, the delimiter is what surrounds it."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        require_readable(path, MAX_TABLE_BYTES)
        return _sorted([Row(*row) for row in sheet_rows(path, sheet)], "")
    lines = read_text(path, MAX_TABLE_BYTES).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = (heading and _delimiter_beside(heading, lines)) or _delimiter(lines)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return _sorted([Row(reader.line_num, cells) for cells in reader], delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark of some (line, cell) pairs. Refuses to guess whether 1,234 is about one."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if ("," not in cell and "." in proof) or not is_number(cell):
            continue
        text = _plain(cell)
        if (last := max(text.rfind("."), text.rfind(","))) < 0:
            continue
        mark = text[last]
        if text.count(mark) > 1:
            proof.setdefault(_other(mark), (line, cell))
        else:
            (doubt if _GROUPED[mark].fullmatch(text) else proof).setdefault(mark, (line, cell))
    if len(proof) == 2:
        (first, a), (second, b) = sorted(proof.values())
        raise InputError(
            f"line {first} has '{a}' and line {second} has '{b}'; use one decimal mark throughout"
        )
    mark = next(iter(proof), "")
    # A German 1.234 may be a whole number, but so may a point among commas be a slip of the hand.
    unclear = doubt.get(_other(mark)) if mark else doubt.get(",")
    unclear = unclear or (doubt.get(".") if delimiter == ";" and not mark else None)
    if unclear:
        raise InputError(
            f"line {unclear[0]}: '{unclear[1]}' may have a decimal mark or a thousands separator; "
            'remove any separators, or add decimal = "," or decimal = "." beside the file\'s name'
        )
    return mark or "."


def to_float(cell: str, mark: str) -> float:
    """Raises `ValueError` if the cell is no number with this decimal mark."""
    text, separator = _plain(cell), _other(mark)
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    if separator in text:
        whole, found, fraction = text.partition(mark)
        if not _GROUPED[separator].fullmatch(whole):
            raise ValueError(cell)
        text = whole.replace(separator, "") + found + fraction
    return float(text.replace(",", "."))


def column_name(heading: str) -> str:
    """A heading without its letter case, spaces and unit. COMSOL's "T (K) @ t=1" is t@t=1."""
    quantity, at, case = heading.strip("#% \u00a0").partition("@")
    name = re.sub(r"[\s_-]+", "_", _bare(quantity.rstrip(" _") if at else quantity))
    return name + at + re.sub(r"[\s_]+", "", _bare(case))


def _bare(heading: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", heading).lower()


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _plain(cell: str) -> str:
    text = cell.translate(_TO_ASCII)
    return re.sub(r"[^-\d.,]", "", text) if _SPACE_GROUPED.fullmatch(text) else text


def _is_comment(text: str) -> bool:
    return bool(re.match(r'[\s"]*(?:%|#(?![A-Z/0]+[!?]|N/A))', text))  # Not Excel's #DIV/0!


def _delimiter_beside(heading: str, lines: Sequence[str]) -> str | None:
    pattern = re.compile(rf'([\t;|,])[ "]*{heading}[ "]*\1', re.IGNORECASE)
    return next((found[1] for line in lines if (found := pattern.search(line))), None)


def _delimiter(lines: Sequence[str]) -> str:
    body = [
        line for line in lines[-_SNIFFED_LINES:] if re.search(r"\d", line) and not _is_comment(line)
    ]
    body = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in body]
    for candidate in "\t;|,":
        if 2 * sum(candidate in line for line in body) > len(body):
            spaced = all(re.search(r"\d +[-+−]?\d", line) for line in body[len(body) // 2 :])
            return " " if candidate == "," and spaced else candidate
    return " "


def _sorted(rows: Iterable[Row], delimiter: str) -> Cells:
    table = Cells([], [], delimiter)
    for line, raw in rows:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            (table.comments if _is_comment(cells[0]) else table.rows).append(Row(line, cells))
    # A table need not start in the first column.
    rows = table.rows[len(table.rows) // 2 :]
    margin = min((next(i for i, cell in enumerate(r.cells) if cell) for r in rows), default=0)
    if margin and not any(is_number(cell) for row in table.rows for cell in row.cells[:margin]):
        table.rows = [Row(r.line, r.cells[margin:]) for r in table.rows if r.cells[margin:]]
    return table
