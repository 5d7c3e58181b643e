"""The findings of a check, for a terminal and for CI systems."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ssncompare.report.markup import Table, one_line
from ssncompare.report.pages import render
from ssncompare.study.conclude.changes import Change
from ssncompare.study.conclude.gate import Finding, Outcome, tally

_ABSENT = "–"


class Cell(NamedTuple):
    text: str = ""
    marked: bool = False


class CountsBySize(NamedTuple):
    """One model's table, with a row for each solver and count."""

    name: str
    sizes: list[int]
    rows: list[tuple[str, str, list[Cell]]]

    @property
    def changed(self) -> bool:
        return any(cell.marked for _, _, cells in self.rows for cell in cells)


def check_text(findings: Sequence[Finding], notes: Sequence[str], accept: str) -> str:
    """`accept` is the command that updates the baseline, or empty if that would be refused."""
    table = _changes(findings)
    lines = [f"{table.plain()}\n"] if table.rows else []
    lines += map(one_line, notes)
    if accept and (table.rows or notes):
        lines.append(f"To accept the changes: {one_line(accept)}")
    return "\n".join([*lines, tally(findings)])


def check_markdown(findings: Sequence[Finding], notes: Sequence[str], accept: str) -> str:
    cases: dict[str, list[Finding]] = {}
    for finding in (finding for finding in findings if finding.n is not None):
        cases.setdefault(f"{finding.model} {finding.parameters}".strip(), []).append(finding)
    return render(
        "check.md",
        tally=tally(findings),
        notes=notes,
        table=_changes(findings),
        cases=[_counts_by_size(name, runs) for name, runs in cases.items()],
        accept=one_line(accept),
        fence="`" * max(3, 1 + max(map(len, re.findall("`+", accept)), default=0)),
    )


def check_junit(findings: Sequence[Finding], accept: str) -> str:
    return render("junit.xml", findings=findings, accept=accept, clean=one_line)


def changes_text(changes: Sequence[Change]) -> str:
    if not changes:
        return "No count, status or objective has changed."
    return Table("Changes", ["run", "old → new"], [list(each) for each in changes], {0, 1}).plain()


def _changes(findings: Sequence[Finding]) -> Table:
    """All but the unchanged runs, with the failures first."""
    changed = [f for f in findings if f.outcome != Outcome.SAME]
    changed.sort(key=lambda finding: not finding.fails)
    rows = [[finding.subject, finding.outcome, finding.detail] for finding in changed]
    return Table("Changes", ["run", "outcome", "detail"], rows, {0, 1, 2})


def _counts_by_size(name: str, runs: Sequence[Finding]) -> CountsBySize:
    sizes = sorted({run.n for run in runs if run.n})
    cells: dict[str, dict[str, dict[int | None, Cell]]] = {}
    for run in runs:
        for count, (old, new) in (run.counts or {"iterations": (None, None)}).items():
            cells.setdefault(run.solver, {}).setdefault(count, {})[run.n] = _cell(old, new)
    rows = [
        (solver, count, [by_size.get(n, Cell()) for n in sizes])
        for solver, counts in cells.items()
        for count, by_size in counts.items()
        if count == "iterations" or any(cell.text != "0" for cell in by_size.values())
    ]
    return CountsBySize(name, sizes, rows)


def _cell(old: int | None, new: int | None) -> Cell:
    before, now = (_ABSENT if count is None else str(count) for count in (old, new))
    return Cell(now) if old == new else Cell(f"{before} → {now}", marked=True)
