"""The baseline file: a sorted CSV table that reads well in a diff, and that git can merge."""

import csv
import io
import re
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from ssncompare.errors import InputError, located
from ssncompare.model.files import table
from ssncompare.model.text import read_text
from ssncompare.result import Status
from ssncompare.study.conclude.baseline_rows import (
    TO_TOLERANCE,
    WORK,
    BaselineRow,
    RunKey,
    environment_of,
    run_name,
    versions_in,
)
from ssncompare.study.conclude.rate import RATES
from ssncompare.study.store.files import as_text, write_atomically

FORMAT = 3
"""The version of a baseline file. What an earlier format lacks reads as empty."""

_REQUIRED = ("model", "solver", "n", "status", "iterations", "objective")
_COUNTS = (TO_TOLERANCE, *WORK)
_COLUMNS = (
    *(*_REQUIRED, "parameters", *_COUNTS, "counts", "norm", "rate", "engine"),
    *("definition", "model_data", "model_file", "environment"),
)
_MARKER = re.compile(r"(<{7,}|\|{7,}|={7,}|>{7,})(?: |[,;\t]*$)")


@dataclass
class Baseline:
    rows: list[BaselineRow] = field(default_factory=list)
    swept: list[str] = field(default_factory=list)
    """The further columns. Their order is kept, so that a new sweep moves no cell of another."""
    disputed: list[BaselineRow] = field(default_factory=list)
    """Every version of each row that a merge has left in several. These are not in `rows`."""
    merged: bool = False
    """Whether the file has conflict markers."""


def write_baseline(path: Path, rows: Sequence[BaselineRow], swept: Sequence[str] = ()) -> None:
    """Git reports a conflict wherever two branches touch neighbouring lines.

    So an empty line and a comment stand between two rows, and a new row goes between those two.
    """
    names = [name for row in rows for name in row.swept if table.column_name(name) not in _COLUMNS]
    further = list(dict.fromkeys([*(name for name in swept if name in names), *names]))
    text = f"# ssncompare baseline format {FORMAT}\n{_line([*_COLUMNS, *further])}\n"
    for row in rows:
        cells = _cells(row)
        values = [_number_or_text(row.swept.get(name, "")) for name in further]
        while values and values[-1] == "":
            values.pop()
        label = re.sub(r"[^\w=.+-]+", " ", run_name(*row.key)).strip()
        text += f"# {label}\n{_line([*(cells.get(name) for name in _COLUMNS), *values])}\n"
    write_atomically(path, text)


def _line(cells: Iterable[object]) -> str:
    csv.writer(buffer := io.StringIO(), lineterminator="\n").writerow(map(as_text, cells))
    return buffer.getvalue()


def _cells(row: BaselineRow) -> dict[str, object]:
    own = {name: count for name, count in row.counts.items() if name not in _COUNTS}
    return {
        **vars(row),
        **{name: row.counts.get(name) for name in _COUNTS},
        # These digits are far more than the check needs.
        "objective": None if np.isnan(row.objective) else float(f"{row.objective:.10g}"),
        "norm": None if np.isnan(row.norm) else float(f"{row.norm:.8g}"),
        "counts": _pairs_text(own),
        "model_data": _pairs_text(row.data),
        "model_file": row.file,
    }


def _pairs_text(pairs: Mapping[str, object]) -> str:
    """As in `alpha=0.001 beta=2`. Within a name or a value, a space is %20 as in a URL."""

    def escaped(text: object) -> str:
        return re.sub(r"[\s=%,;]", lambda character: quote(character[0]), str(text))

    return " ".join(f"{escaped(name)}={escaped(value)}" for name, value in pairs.items())


def _pairs(column: str, text: str) -> dict[str, str]:
    if stray := [word for word in text.split() if "=" not in word]:
        raise InputError(f"{column}: expected NAME=VALUE, not {stray[0]!r}")
    pairs = (word.split("=", 1) for word in text.split())
    return {unquote(name): unquote(value) for name, value in pairs}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def read_baseline(path: Path) -> list[BaselineRow]:
    """Read a baseline, also after a spreadsheet has saved it."""
    if not path.exists():
        raise InputError(f"{path}: there is no baseline here; write one with check --update")
    if conflict := _conflict(path):
        raise InputError(
            f"{path}: line {conflict[0]} is a conflict marker of git. To repair the file, run "
            "check with --update, or pytest with --update-baselines"
        )
    return _read(path, allow_twice=False).rows


def read_content(content: bytes, name: str, ending: str = ".csv") -> list[BaselineRow]:
    """Read a baseline that is in no file. Messages call it by this name."""
    return _from_content(content, name, ending, lambda path: Baseline(read_baseline(path))).rows


def read_for_update(path: Path) -> Baseline:
    """Read a baseline that may be absent, or that a merge has left with rows in two versions."""
    if not (path.exists() and path.stat().st_size):
        return Baseline()
    if conflict := _conflict(path):
        sides = [_from_content(text.encode(), str(path), ".csv", _read) for text in conflict[1]]
    else:
        sides = [_read(path)]
    versions: dict[RunKey, dict[str, BaselineRow]] = {}
    for row in (row for side in sides for row in side.rows):
        versions.setdefault(row.key, {})[repr(row)] = row
    return Baseline(
        [row for rows in versions.values() if len(rows) == 1 for row in rows.values()],
        [name for side in sides for name in side.swept],
        [row for rows in versions.values() if len(rows) > 1 for row in rows.values()],
        merged=bool(conflict),
    )


def _from_content(
    content: bytes, name: str, ending: str, read: Callable[[Path], Baseline]
) -> Baseline:
    with tempfile.TemporaryDirectory(prefix="ssncompare-") as folder:
        (path := Path(folder, f"baseline{ending}")).write_bytes(content)
        try:
            return read(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from None


def _conflict(path: Path) -> tuple[int, list[str]] | None:
    """The line of the first conflict marker, and the file as each of the two branches has it."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return None
    first, section, ours, theirs = 0, ">", list[str](), list[str]()
    for number, line in enumerate(read_text(path, table.MAX_TABLE_BYTES).split("\n"), 1):
        # A line of equals signs outside a conflict is an ornament, unless it is exactly git's.
        if _MARKER.match(line) and (section != ">" or line[0] in "<>" or line == "=" * 7):
            first, section, line = first or number, line[0], ""
        ours.append(line if section in "<>" else "")
        theirs.append(line if section in "=>" else "")
    sides = ["\n".join(lines) for lines in (ours, theirs) if any(lines)]
    return (first, sides) if first else None


def _read(path: Path, *, allow_twice: bool = True) -> Baseline:
    cells = table.read_cells(path, heading="status")
    with located(path):
        versions = {}
        for comment in (" ".join(comment.cells) for comment in cells.comments):
            version = re.search(r"baseline\W+format\W+(\d+)", comment, re.I)
            if version and int(version[1]) not in range(1, FORMAT + 1):
                raise InputError(
                    f"it has format {version[1]}, and this version reads up to {FORMAT}; "
                    "upgrade ssncompare"
                )
            if " / numpy " in comment:  # Formats 1 and 2 have one environment for all rows.
                versions = versions_in(comment)
        header, body = _split_header(cells.rows)
        names = [table.column_name(cell) for cell in header]
        body = sorted(body + _taken_for_comments(cells, names, body))
        entries = [(row.line, _by_name(names, row)) for row in body]
        # Only this program and spreadsheets write these two, and neither groups thousands.
        mark = (
            "," if any("," in entry["objective"] + entry["norm"] for _, entry in entries) else "."
        )
        rows, seen = [], set[RunKey]()
        for line, entry in entries:
            entry["environment"] = entry["environment"] or environment_of(entry["engine"], versions)
            with located(f"line {line}"):
                if (row := _parse(entry, mark)).key in seen and not allow_twice:
                    raise InputError(
                        f"{row.model}, {row.solver}, n = {row.n} is listed twice; "
                        "check --update repairs the file"
                    )
            rows.append(row)
            seen.add(row.key)
    return Baseline(rows, [cell for cell in header if table.column_name(cell) not in _COLUMNS])


def _split_header(rows: list[table.Row]) -> tuple[list[str], list[table.Row]]:
    headings = [[table.column_name(cell) for cell in row.cells] for row in rows]
    index = max(range(len(rows)), key=lambda i: len(set(_REQUIRED) & set(headings[i])), default=0)
    names = headings[index] if rows else []
    if missing := [name for name in _REQUIRED if name not in names]:
        raise InputError(f"this is not a baseline: it has no column '{missing[0]}'")
    if twice := [name for name in _COLUMNS if names.count(name) > 1]:
        raise InputError(f"two columns are called '{twice[0]}'")
    return rows[index].cells, rows[index + 1 :]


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
    entry = {name: cells.get(name, "").removeprefix("'") for name in _COLUMNS}
    # Before format 3, which has `counts`, a swept parameter took the column of its name for itself.
    for name in _COLUMNS if "counts" not in names else ():
        if re.search(rf"(^|; ){name}=", entry["parameters"]) and name not in _REQUIRED:
            entry[name] = ""
    return entry


def _parse(entry: Mapping[str, str], mark: str) -> BaselineRow:
    def number(name: str, text: str, *, whole: bool = False) -> float:
        try:
            value = table.to_float(text, "," if whole and "," in text else mark)
        except ValueError:
            value = np.nan
        if not np.isfinite(value) or (whole and (value < 0 or not value.is_integer())):
            raise InputError(f"{name}: {text!r} is not {'a whole number' if whole else 'a number'}")
        return value

    def count(name: str, text: str) -> int:
        # Work runs into thousands, where 1.200 or 1,000 is a spreadsheet's grouping.
        grouped = re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text)
        if grouped and grouped[1][0] != mark:
            text = text.replace(grouped[1][0], "")
        return int(number(name, text, whole=True))

    if empty := [name for name in ("model", "solver") if not entry[name]]:
        raise InputError(f"{empty[0]}: the name is missing")
    status, rate = entry["status"].lower(), entry["rate"].lower()
    for name, word, known in (("status", status, list(Status)), ("rate", rate, ["", *RATES])):
        if word not in known:
            raise InputError(f"{name}: {word!r} is none of {', '.join(filter(None, known))}")
    converged = status == Status.CONVERGED
    counts = {name: entry[name] for name in _COUNTS if entry[name]}
    counts |= _pairs("counts", entry["counts"])
    return BaselineRow(
        entry["model"],
        entry["parameters"],
        entry["solver"],
        count("n", entry["n"]),
        status,
        count("iterations", entry["iterations"]) if converged else None,
        number("objective", entry["objective"]) if converged else np.nan,
        engine=entry["engine"],
        definition=entry["definition"].lower(),
        rate=rate,
        counts={name: count(name, text) for name, text in counts.items()},
        norm=number("norm", entry["norm"]) if entry["norm"] else np.nan,
        data=_pairs("model_data", entry["model_data"]),
        file=entry["model_file"],
        environment=entry["environment"],
    )
