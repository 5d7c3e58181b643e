"""Comparing runs with a baseline."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd

from ssncompare.errors import InputError
from ssncompare.model.document import catalogue
from ssncompare.result import Status
from ssncompare.study.columns import RUN
from ssncompare.study.conclude.agreement import OBJECTIVE_LIMIT
from ssncompare.study.conclude.rate import run_rates, series_rate
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.conclude.verdict import VERDICTS, verdict

NEWTON_SLACK = "0"
IPOPT_SLACK = "3,25%"


class Outcome(StrEnum):
    SAME = "same"
    BETTER = "better"
    NEW_SIZE = "new size"
    WORSE = "worse"
    NEWLY_FAILING = "newly failing"
    STILL_FAILING = "still failing"
    MISSING = "missing"
    NOT_COMPARABLE = "not comparable"
    OBJECTIVE_CHANGED = "objective changed"
    WORSE_VERDICT = "worse verdict"
    WORSE_RATE = "worse rate"
    DISAGREES = "disagrees"


@dataclass(frozen=True)
class Slack:
    """By how much a count may rise: some steps or a share of the baseline, whichever is more."""

    steps: float = 0
    share: float = 0

    @classmethod
    def parse(cls, text: str | int) -> "Slack":
        """From "2", "10%" or "2,10%"."""
        parts = [re.fullmatch(r"\s*(?:(\d+)|(\d+\.?\d*)\s*%)\s*", p) for p in str(text).split(",")]
        if not all(parts):
            raise InputError(f"slack: expected steps, a share or both, as in 2,10%, not '{text}'")
        steps, share = (max(float(p[group] or 0) for p in parts if p) for group in (1, 2))
        return cls(steps, share / 100)

    def allowed(self, baseline: int) -> float:
        return max(self.steps, self.share * baseline)


@dataclass(frozen=True)
class BaselineRow:
    model: str
    parameters: str
    solver: str
    n: int
    status: str
    iterations: int | None
    objective: float
    verdict: str
    engine: str
    definition: str
    """A digest of the model's problem, domain, operator and data."""
    rate: str = ""
    """That of this run. Release 1 stored none."""

    @property
    def key(self) -> tuple[str, str, str, int]:
        return self.model, self.parameters, self.solver, self.n

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED


def baseline_rows(tables: Tables) -> list[BaselineRow]:
    """A row for each run, in the order of `tables.runs`."""
    definitions = {(m["name"], m["label"]): m["definition"] for m in tables.manifest["models"]}
    verdicts = {(s.model, s.parameters, s.solver): s.verdict for s in tables.summary.itertuples()}
    rates = run_rates(tables.iterations)
    return [
        BaselineRow(
            run.model,
            run.parameters,
            run.solver,
            int(run.n),
            run.status,
            None if pd.isna(run.iterations) else int(run.iterations),
            float(run.objective),
            verdicts[run.model, run.parameters, run.solver],
            run.engine,
            _short(definitions[run.model, run.parameters]),
            rates.get((run.model, run.parameters, run.solver, run.n), "undecided"),
        )
        for run in tables.runs.itertuples()
    ]


def up_to_date(baseline: Sequence[BaselineRow], tables: Tables) -> list[BaselineRow]:
    """With today's digest for a model that is what release 1's digest says it was."""
    renewed = {
        (entry["name"], entry["label"], _short(former)): _short(entry["definition"])
        for entry in tables.manifest["models"]
        if (former := entry.get("former_definition"))
    }
    return [
        row
        if row.rate
        else replace(row, definition=renewed.get((*row.key[:2], row.definition), row.definition))
        for row in baseline
    ]


def _short(digest: str) -> str:
    """The letter keeps a spreadsheet from reading 12e345… as a number."""
    return "m" + digest[:11]


def not_run(
    baseline: Sequence[BaselineRow], current: Sequence[BaselineRow], complete: Collection[str]
) -> list[BaselineRow]:
    """The rows of a baseline that the current runs should have covered, and do not.

    `complete` names those of model, parameters, solver and n that were not narrowed on purpose.
    """
    narrowed = [column for column in RUN if column not in complete]

    def scope(row: BaselineRow) -> tuple[Any, ...]:
        return tuple(getattr(row, column) for column in narrowed)

    ran, asked = {row.key for row in current}, set(map(scope, current))
    return [row for row in baseline if row.key not in ran and scope(row) in asked]


@dataclass(frozen=True)
class Finding:
    model: str
    parameters: str
    solver: str
    n: int | None
    """None for a finding on a solver's whole series."""
    outcome: Outcome
    detail: str

    @property
    def fails(self) -> bool:
        return self.outcome not in (Outcome.SAME, Outcome.BETTER, Outcome.NEW_SIZE)

    @property
    def subject(self) -> str:
        whole = "rate" if self.outcome == Outcome.WORSE_RATE else "verdict"
        size = whole if self.n is None else f"n={self.n}"
        return " ".join(filter(None, (self.model, self.parameters, self.solver, size)))


def tally(findings: Sequence[Finding]) -> str:
    counts = Counter(finding.outcome for finding in findings)
    word = "failed" if any(finding.fails for finding in findings) else "passed"
    return f"Check {word}: {', '.join(f'{counts[o]} {o}' for o in Outcome if counts[o])}."


def compare(
    tables: Tables,
    baseline: Sequence[BaselineRow],
    newton: Slack,
    ipopt: Slack,
    complete: Collection[str] = (),
) -> list[Finding]:
    """A finding for each run, for each verdict that changed, and for each row in `not_run`."""
    known, rows = {row.key: row for row in baseline}, baseline_rows(tables)
    findings, series = [], dict[tuple[str, str, str], list[BaselineRow]]()
    for row, run in zip(rows, tables.runs.to_dict("records"), strict=True):
        slack = newton if run["side"] == "newton" else ipopt
        outcome, detail = _compare_run(row, known.get(row.key), run, slack)
        if outcome == Outcome.MISSING and _added_to_catalogue(row, baseline):
            outcome, detail = (
                Outcome.NEW_SIZE,
                "the catalogue lacked it when the baseline was written",
            )
        findings.append(Finding(*row.key, outcome, detail))
        # IPOPT's counts vary between builds, within their slack, and its verdict with them.
        if run["side"] == "newton" and outcome != Outcome.NEW_SIZE:
            series.setdefault(row.key[:3], []).append(row)
    for current in series.values():
        findings += _compare_verdicts(current, baseline)
    for row in not_run(baseline, rows, complete):
        findings.append(Finding(*row.key, Outcome.MISSING, "it is in the baseline but was not run"))
    return findings


def _compare_run(
    row: BaselineRow, old: BaselineRow | None, run: dict[str, Any], slack: Slack
) -> tuple[Outcome, str]:
    if old and _redefined(old, row):
        return Outcome.NOT_COMPARABLE, "the model has changed since the baseline was written"
    if not row.converged:
        outcome = Outcome.STILL_FAILING if old and not old.converged else Outcome.NEWLY_FAILING
        return outcome, f"{row.status}: {run['message']}"
    if run["agrees"] is False:
        return Outcome.DISAGREES, run["message"]
    if old is None:
        return Outcome.MISSING, "it has no row in the baseline"
    if old.iterations is None or row.iterations is None:
        return Outcome.BETTER, f"it converges, where the baseline has {old.status}"
    change = abs(row.objective - old.objective)
    if change > OBJECTIVE_LIMIT * np.fmax(abs(old.objective), run["objective_scale"]):
        return Outcome.OBJECTIVE_CHANGED, f"{old.objective:.10g} → {row.objective:.10g}"
    rise, steps = row.iterations - old.iterations, f"{old.iterations} → {row.iterations} steps"
    if abs(rise) <= slack.allowed(old.iterations):
        return Outcome.SAME, steps
    if run["side"] == "ipopt" and old.engine not in ("", row.engine):
        return Outcome.NOT_COMPARABLE, f"{steps}, but through {row.engine} and not {old.engine}"
    return (Outcome.WORSE if rise > 0 else Outcome.BETTER), steps


def _added_to_catalogue(row: BaselineRow, baseline: Sequence[BaselineRow]) -> bool:
    """Release 1's catalogue doubled its sizes, and lacked those in between."""
    sizes = {old.n for old in baseline if old.key[:3] == row.key[:3] and not old.rate}
    between = any(n < row.n < 2 * n and 2 * n in sizes for n in sizes)
    return between and row.model in catalogue()


def _redefined(old: BaselineRow, row: BaselineRow) -> bool:
    return old.definition not in ("", row.definition)


def _compare_verdicts(
    current: Sequence[BaselineRow], baseline: Sequence[BaselineRow]
) -> Iterator[Finding]:
    first, sizes = current[0], [row.n for row in current]
    stored = sorted((row for row in baseline if row.key[:3] == first.key[:3]), key=lambda r: r.n)
    old = [row for row in stored if row.n in sizes and row.converged and not _redefined(row, first)]
    if len(old) < len(current) or not all(row.converged for row in current):
        return
    # Today's rule judges the stored counts too, so that a change of rule alone fails nobody.
    before, now = (
        verdict(sizes, [r.iterations or 0 for r in rows]).name for rows in (old, current)
    )
    # Counts within their slack can tip a verdict to `undecided`, which shows no worsening.
    if before != now and "undecided" not in (before, now):
        worse = VERDICTS.index(now) > VERDICTS.index(before)
        outcome = Outcome.WORSE_VERDICT if worse else Outcome.BETTER
        yield Finding(*first.key[:3], None, outcome, f"{before} → {now}")
    rates = [series_rate([row.rate for row in rows]) for rows in (old, current)]
    if rates == ["superlinear", "linear"]:
        yield Finding(*first.key[:3], None, Outcome.WORSE_RATE, " → ".join(rates))
