"""The findings of a check, for a terminal and for CI systems."""

from collections.abc import Sequence

from ssncompare.report.markup import Table, one_line
from ssncompare.report.pages import render
from ssncompare.study.conclude.gate import Finding, Outcome, tally


def check_text(findings: Sequence[Finding]) -> str:
    table = _changes(findings)
    return f"{table.plain()}\n\n{tally(findings)}" if table.rows else tally(findings)


def check_markdown(findings: Sequence[Finding]) -> str:
    return render("check.md", tally=tally(findings), table=_changes(findings))


def check_junit(findings: Sequence[Finding]) -> str:
    return render("junit.xml", findings=findings, clean=one_line)


def _changes(findings: Sequence[Finding]) -> Table:
    """All but the unchanged runs, with the failures first."""
    changed = sorted((f for f in findings if f.outcome != Outcome.SAME), key=lambda f: not f.fails)
    rows = [[finding.subject, finding.outcome, finding.detail] for finding in changed]
    return Table("Changes", ["run", "outcome", "detail"], rows, {0, 1, 2})
