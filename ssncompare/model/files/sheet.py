"""The cells of a spreadsheet, as text."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ssncompare.errors import InputError, suggestion
from ssncompare.model.text import require_modest_archive

MAX_SHEET_CELLS = 20_000_000


def sheet_rows(path: Path, sheet: str | None) -> list[tuple[int, list[str]]]:
    """The rows that are not empty, with their numbers."""
    import openpyxl

    try:
        require_modest_archive(path)
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            results, formulas = (
                openpyxl.load_workbook(file, read_only=True, data_only=only)
                for only in (True, False)
            )
            if sheet is not None and sheet not in results.sheetnames:
                raise InputError(
                    f"{path}: no sheet '{sheet}'; {suggestion(sheet, results.sheetnames)}"
                )
            pages = [page for page in results.worksheets if sheet in (None, page.title)]
            read = {page.title: _page_rows(page, formulas[page.title], path) for page in pages}
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: this is not a readable .xlsx file ({error})") from None
    if len(filled := {title: rows for title, rows in read.items() if rows}) > 1:
        names = ", ".join(filled)
        raise InputError(f'{path}: several sheets hold data ({names}); add sheet = "…" to choose')
    return next(iter(filled.values()), [])


def _page_rows(results: Any, formulas: Any, path: Path) -> list[tuple[int, list[str]]]:
    # Some programs store 0 for each formula, and leave the calculation to the next.
    with zipfile.ZipFile(path) as archive:
        pending = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    unknown, rows, count = (None, 0) if pending else (None,), [], 0
    for page in (results, formulas):
        page.reset_dimensions()  # The extent that a file declares may be out of date.
    for line, (cells, sources) in enumerate(zip(results.rows, formulas.rows, strict=True), 1):
        if (count := count + len(cells) + 1) > MAX_SHEET_CELLS:
            raise InputError(f"{path}: a sheet has more than {MAX_SHEET_CELLS:,} cells")
        for cell, source in zip(cells, sources, strict=True):
            if source.data_type == "f" and cell.data_type == "n" and cell.value in unknown:
                raise InputError(
                    f"{path}: the formula in {source.coordinate} has never been calculated; "
                    "open the file in a spreadsheet program, and save it"
                )
        if any(cell.value is not None for cell in cells):
            rows.append((line, [_text(cell.value) for cell in cells]))
    return rows


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # With an exponent, its point cannot pass for a separator.
    return "" if value is None else str(value)
