"""Comparing runs with a baseline."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from ssncompare.errors import InputError
from ssncompare.model.document import catalogue
from ssncompare.result import Status
from ssncompare.study.conclude.baseline_rows import (
    BaselineRow,
    RunKey,
    count_change,
    data_change,
    engine_change,
    gated_counts,
    not_run,
    objective_change,
    redefined,
    same_objective,
    same_solution,
)
from ssncompare.study.conclude.rate import series_rate
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.conclude.verdict import VERDICTS, verdict

NEWTON_SLACK = "0"
IPOPT_SLACK = "3,25%"
WORK_SLACK = "2,25%"


class Outcome(StrEnum):
    SAME = "same"
    BETTER = "better"
    NEW_SIZE = "new size"
    UNJUDGED = "unjudged"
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
class Slacks:
    newton: Slack
    ipopt: Slack
    work: Slack


@dataclass(frozen=True)
class Finding:
    model: str
    parameters: str
    solver: str
    n: int | None
    """None for a finding on a solver's whole series."""
    outcome: Outcome
    detail: str
    counts: Mapping[str, tuple[int | None, int | None]] = field(default_factory=dict)
    """The baseline's value and today's, for each count that is gated."""
    remarks: Sequence[str] = ()
    """What else has changed without failing the check. Many runs may share a remark."""

    @property
    def fails(self) -> bool:
        return self.outcome not in (
            Outcome.SAME,
            Outcome.BETTER,
            Outcome.NEW_SIZE,
            Outcome.UNJUDGED,
        )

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
    rows: Sequence[BaselineRow],
    baseline: Sequence[BaselineRow],
    slacks: Slacks,
    complete: Collection[str] = (),
) -> list[Finding]:
    """A finding for each run, for each verdict that changed, and for each row in `not_run`.

    `rows` are the `baseline_rows` of the tables.
    """
    known = {row.key: row for row in baseline}
    findings, series = [], dict[tuple[str, str, str], list[BaselineRow]]()
    for row, run in zip(rows, tables.runs.to_dict("records"), strict=True):
        finding = _compare_run(row, known.get(row.key), run, slacks)
        if finding.outcome == Outcome.MISSING and _added_to_catalogue(row, baseline):
            detail = "the catalogue lacked it when the baseline was written"
            finding = replace(finding, outcome=Outcome.NEW_SIZE, detail=detail)
        findings.append(finding)
        # IPOPT's counts vary between builds, within their slack, and its verdict with them.
        if run["side"] == "newton" and finding.outcome != Outcome.NEW_SIZE:
            series.setdefault(row.key[:3], []).append(row)
    for current in series.values():
        findings += _compare_verdicts(current, known, findings)
    for row in not_run(baseline, rows, complete):
        counts = {name: (count, None) for name, count in _gated_alone(row).items()}
        detail = "it is in the baseline but was not run"
        findings.append(Finding(*row.key, Outcome.MISSING, detail, counts))
    return findings


def _gated_alone(row: BaselineRow) -> dict[str, int]:
    """The counts that would be gated, if the other row had them too."""
    return {name: count for name, (count, _) in gated_counts(row, row).items()}


def _compare_run(
    row: BaselineRow, old: BaselineRow | None, run: dict[str, Any], slacks: Slacks
) -> Finding:
    if old and old.converged and row.converged:
        finding = _compare_converged(old, row, run["side"], slacks)
    else:
        counts: dict[str, tuple[int | None, int | None]]
        counts = {name: (count, None) for name, count in _gated_alone(old or row).items()}
        counts |= {name: (None, count) for name, count in _gated_alone(row).items()}
        if old and old.status == row.status == Status.UNJUDGED:
            outcome, detail = Outcome.UNJUDGED, "neither its answer nor its count is checked"
        elif not row.converged:
            outcome = Outcome.STILL_FAILING if old and not old.converged else Outcome.NEWLY_FAILING
            detail = f"{row.status}: {run['message']}"
        elif old is None:
            outcome = Outcome.MISSING
            detail = f"it takes {row.iterations} steps, and has no row in the baseline"
        else:
            outcome, detail = Outcome.BETTER, f"it converges, where the baseline has {old.status}"
        if old and redefined(old, row):
            outcome = Outcome.NOT_COMPARABLE if row.converged else outcome
            detail += f"; {data_change(old, row)}"
        finding = Finding(*row.key, outcome, detail, counts)
    if row.converged and run["agrees"] is False:
        return replace(finding, outcome=Outcome.DISAGREES, detail=run["message"])
    return finding


def _compare_converged(old: BaselineRow, row: BaselineRow, side: str, slacks: Slacks) -> Finding:
    counts = gated_counts(old, row)
    outcome, beyond_slack = _compare_counts(counts, side, slacks)
    shown = dict.fromkeys([next(iter(counts)), *beyond_slack])
    clauses, remarks = [count_change(name, *counts[name]) for name in shown], []
    if any(before != now for before, now in counts.values()) and engine_change(old, row):
        clauses.append(engine_change(old, row))
    if beyond_slack and side == "ipopt" and old.engine not in ("", row.engine):
        outcome = Outcome.NOT_COMPARABLE
    if redefined(old, row) and same_solution(old, row):
        remarks.append(f"{data_change(old, row)}, but the solution is the same")
    elif redefined(old, row):
        outcome = Outcome.NOT_COMPARABLE
        clauses += [data_change(old, row), objective_change(old, row)]
    elif not same_objective(old, row):
        outcome = Outcome.OBJECTIVE_CHANGED
        clauses.append(objective_change(old, row))
    if lost := [name for name in old.counts if name not in row.counts]:
        remarks.append(f"{row.solver} no longer counts {', '.join(lost)}")
    # A baseline of format 1 or 2 has no norm, and lacks the work in every row.
    if not np.isnan(old.norm) and (gained := [k for k in row.counts if k not in old.counts]):
        remarks.append(f"{row.solver} now counts {', '.join(gained)}, which the baseline lacks")
    return Finding(*row.key, outcome, "; ".join(clauses), counts, remarks)


def _compare_counts(
    counts: Mapping[str, tuple[int, int]], side: str, slacks: Slacks
) -> tuple[Outcome, list[str]]:
    """The outcome, and the names of the counts that have moved by more than their slack."""
    (steps, (old_steps, new_steps)), *work = counts.items()
    allowed = (slacks.newton if side == "newton" else slacks.ipopt).allowed(old_steps)
    risen = [steps] if new_steps - old_steps > allowed else []
    fallen = [steps] if old_steps - new_steps > allowed else []
    # Further steps that their own slack allows may do their share of the work.
    growth = new_steps / old_steps if 0 < old_steps < new_steps and not risen else 1
    for name, (old, new) in work:
        if new > growth * old + slacks.work.allowed(old):
            risen.append(name)
        elif new < old - slacks.work.allowed(old):
            fallen.append(name)
    if risen:
        return Outcome.WORSE, risen + fallen
    return (Outcome.BETTER if fallen and new_steps <= old_steps else Outcome.SAME), fallen


def _added_to_catalogue(row: BaselineRow, baseline: Sequence[BaselineRow]) -> bool:
    """Release 1's catalogue doubled its sizes, and lacked those in between."""
    sizes = {old.n for old in baseline if old.key[:3] == row.key[:3] and not old.rate}
    between = any(n < row.n < 2 * n and 2 * n in sizes for n in sizes)
    return between and row.model in catalogue()


def _compare_verdicts(
    current: Sequence[BaselineRow], known: Mapping[RunKey, BaselineRow], findings: Sequence[Finding]
) -> list[Finding]:
    series, sizes = current[0].key[:3], [row.n for row in current]
    old = [known[row.key] for row in current if row.key in known]
    if len(old) < len(current) or not all(row.converged for row in (*old, *current)):
        return []
    pairs = list(zip(old, current, strict=True))
    if any(redefined(*pair) and not same_solution(*pair) for pair in pairs):
        return []
    # Today's rule judges the stored counts too, so that a change of rule alone fails nobody.
    old_steps, new_steps = ([row.iterations or 0 for row in rows] for rows in (old, current))
    before, now = (verdict(sizes, steps).name for steps in (old_steps, new_steps))
    found = []
    # Counts within their slack can tip a verdict to `undecided`, which shows no worsening.
    if before != now and "undecided" not in (before, now):
        # More steps on the coarse grids flatten a series, which is no gain.
        regressed = max(np.subtract(new_steps, old_steps)) > 0 or any(
            f.fails for f in findings if (f.model, f.parameters, f.solver) == series
        )
        if VERDICTS.index(now) > VERDICTS.index(before):
            found.append(Finding(*series, None, Outcome.WORSE_VERDICT, f"{before} → {now}"))
        elif not regressed:
            found.append(Finding(*series, None, Outcome.BETTER, f"{before} → {now}"))
    rates = [series_rate([row.rate for row in rows]) for rows in (old, current)]
    if rates == ["superlinear", "linear"]:
        found.append(Finding(*series, None, Outcome.WORSE_RATE, " → ".join(rates)))
    return found
