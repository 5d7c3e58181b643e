"""The baseline file: a sorted CSV table that reads well in a diff."""

import re
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssncompare.errors import InputError, located
from ssncompare.model.files import table
from ssncompare.result import Status
from ssncompare.study.conclude.gate import BaselineRow, baseline_rows, not_run
from ssncompare.study.conclude.rate import RATES
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.conclude.verdict import VERDICTS
from ssncompare.study.store.files import csv_text, write_atomically

FORMAT = 2
"""The version of a baseline file. Format 1 has no rates, which read as empty."""

_REQUIRED = ("model", "solver", "n", "status", "iterations", "objective")
_OPTIONAL = ("parameters", "verdict", "engine", "definition", "rate")


def update_baseline(
    path: Path, old: Sequence[BaselineRow], tables: Tables, complete: Collection[str]
) -> None:
    """Write these runs, and keep the old rows that lie outside them and whose model is the same."""
    fresh = baseline_rows(tables)
    definitions = {row.key[:2]: row.definition for row in fresh}
    dropped = {row.key for row in not_run(old, fresh, complete)}
    rows = {
        row.key: row
        for row in old
        if row.key not in dropped and definitions.get(row.key[:2], row.definition) == row.definition
    }
    rows |= {row.key: row for row in fresh}
    if stale := [row for row in old if row.key not in rows and row.key not in dropped]:
        warnings.warn(
            f"{path}: {len(stale)} row(s) that were not run again are dropped, since the data of "
            f"{', '.join(sorted({row.key[0] for row in stale}))} have changed",
            stacklevel=1,
        )
    environment = "; ".join(f"{k} {v}" for k, v in tables.manifest["environment"].items())
    preamble = f"# ssncompare baseline format {FORMAT}\n# {re.sub('[,;]', ' /', environment)}\n"
    write_atomically(path, preamble + csv_text(_frame(rows[key] for key in sorted(rows))))


def _frame(rows: Iterable[BaselineRow]) -> pd.DataFrame:
    records = []
    for row in rows:
        swept = dict(pair.split("=", 1) for pair in row.parameters.split("; ") if "=" in pair)
        # Ten digits are far more than the check needs, and few enough to survive rounding noise.
        rounded = {"objective": float(f"{row.objective:.10g}")}
        records.append(asdict(row) | rounded | {k: _number_or_text(v) for k, v in swept.items()})
    frame = pd.DataFrame(records).astype({"iterations": "Int64"})
    return frame[list(dict.fromkeys([*_REQUIRED, *_OPTIONAL, *frame.columns]))]


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def read_baseline(path: Path) -> list[BaselineRow]:
    """Read a baseline, also after a spreadsheet has saved it."""
    if not path.exists():
        raise InputError(f"{path}: there is no baseline here; write one with check --update")
    cells = table.read_cells(path, heading="status")
    with located(path):
        for comment in cells.comments:
            version = re.search(r"baseline\W+format\W+(\d+)", " ".join(comment.cells), re.I)
            if version and int(version[1]) not in range(1, FORMAT + 1):
                raise InputError(
                    f"it has format {version[1]}, and this version reads up to {FORMAT}; "
                    "upgrade ssncompare"
                )
        names, body = _split_header(cells.rows)
        body = sorted(body + _taken_for_comments(cells, names, body))
        entries = [(row.line, _by_name(names, row)) for row in body]
        # Only this program and spreadsheets write these numbers, and neither groups thousands.
        mark = "," if any("," in entry["objective"] for _, entry in entries) else "."
        rows: dict[Any, BaselineRow] = {}
        for line, entry in entries:
            with located(f"line {line}"):
                if (row := _parse(entry, mark)).key in rows:
                    raise InputError(f"{row.model}, {row.solver}, n = {row.n} is listed twice")
            rows[row.key] = row
    return list(rows.values())


def _split_header(rows: list[table.Row]) -> tuple[list[str], list[table.Row]]:
    headings = [[table.column_name(cell) for cell in row.cells] for row in rows]
    index = max(range(len(rows)), key=lambda i: len(set(_REQUIRED) & set(headings[i])), default=0)
    names = headings[index] if rows else []
    if missing := [name for name in _REQUIRED if name not in names]:
        raise InputError(f"this is not a baseline: it has no column '{missing[0]}'")
    if twice := [name for name in (*_REQUIRED, *_OPTIONAL) if names.count(name) > 1]:
        raise InputError(f"two columns are called '{twice[0]}'")
    return names, rows[index + 1 :]


def _taken_for_comments(
    cells: table.Cells, names: list[str], body: list[table.Row]
) -> list[table.Row]:
    """Format 1 does not mark a name that begins with # or %.

    A row that was commented out differs from those in that its model has other rows too.
    """
    models, status = {row.cells[0] for row in body}, slice(at := names.index("status"), at + 1)
    return [
        row
        for row in cells.comments
        if "".join(row.cells[status]).lower() in list(Status)
        and row.cells[0].lstrip("#% ") not in models
    ]


def _by_name(names: list[str], row: table.Row) -> dict[str, str]:
    if len(row.cells) > len(names):
        raise InputError(f"line {row.line} has {len(row.cells)} cells, the header {len(names)}")
    cells = dict(zip(names, row.cells, strict=False))
    return {name: cells.get(name, "").removeprefix("'") for name in (*_REQUIRED, *_OPTIONAL)}


def _parse(entry: Mapping[str, str], mark: str) -> BaselineRow:
    def number(name: str, *, whole: bool = False) -> float:
        try:
            value = table.to_float(entry[name], "," if whole and "," in entry[name] else mark)
        except ValueError:
            value = np.nan
        if not np.isfinite(value) or (whole and (value < 0 or not value.is_integer())):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{name}: {entry[name]!r} is not {kind}")
        return value

    if empty := [name for name in ("model", "solver") if not entry[name]]:
        raise InputError(f"{empty[0]}: the name is missing")
    status, verdict = entry["status"].lower(), entry["verdict"].lower()
    # A swept parameter of that name takes the column for itself.
    rate = "" if re.search(r"(^|; )rate=", entry["parameters"]) else entry["rate"].lower()
    for name, word, known in (
        ("status", status, list(Status)),
        ("verdict", verdict, ["", *VERDICTS]),
        ("rate", rate, ["", *RATES]),
    ):
        if word not in known:
            raise InputError(f"{name}: {word!r} is none of {', '.join(filter(None, known))}")
    converged = status == Status.CONVERGED
    return BaselineRow(
        entry["model"],
        entry["parameters"],
        entry["solver"],
        int(number("n", whole=True)),
        status,
        int(number("iterations", whole=True)) if converged else None,
        number("objective") if converged else np.nan,
        verdict,
        entry["engine"],
        entry["definition"].lower(),
        rate,
    )
