"""What differs between two sets of runs, and what an update makes of a baseline."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ssncompare.study.conclude.baseline_rows import (
    TO_TOLERANCE,
    BaselineRow,
    count_change,
    data_change,
    engine_change,
    gated_counts,
    not_run,
    objective_change,
    redefined,
    run_name,
    same_objective,
    same_solution,
)


class Change(NamedTuple):
    run: str
    detail: str


def changes(old: Sequence[BaselineRow], new: Sequence[BaselineRow]) -> list[Change]:
    """A change for each run that differs, or that only one side has. No slack applies."""
    before, now = ({row.key: row for row in rows} for rows in (old, new))
    found = []
    for key in sorted(before.keys() | now.keys()):
        if key not in before:
            detail = f"added, with {_steps(now[key])}"
        elif key not in now:
            detail = f"removed, with {_steps(before[key])}"
        else:
            detail = "; ".join(filter(None, _differences(before[key], now[key])))
        if detail:
            found.append(Change(run_name(*key), detail))
    return found


def _steps(row: BaselineRow) -> str:
    return f"{row.iterations} steps" if row.converged else f"the status {row.status}"


def _differences(old: BaselineRow, new: BaselineRow) -> Iterator[str]:
    before, now = old.all_counts, new.all_counts
    moved = [name for name in now if before.get(name, now[name]) != now[name]]
    yield from (count_change(name, before[name], now[name]) for name in moved)
    if old.status != new.status:
        yield f"{old.status} → {new.status}"
    elif old.converged:
        if gained := [name for name in now if name not in before]:
            yield f"now counts {', '.join(gained)}"
        if lost := [name for name in before if name not in now]:
            yield f"no longer counts {', '.join(lost)}"
        if not (same_solution if redefined(old, new) else same_objective)(old, new):
            yield objective_change(old, new)
        if old.rate and new.rate and old.rate != new.rate:
            yield f"rate {old.rate} → {new.rate}"
    if redefined(old, new):
        yield data_change(old, new)
    if moved or old.engine != new.engine:
        yield engine_change(old, new)


def updated(
    old: Sequence[BaselineRow], fresh: Sequence[BaselineRow], complete: Collection[str]
) -> list[BaselineRow]:
    """These runs, and the old rows that lie outside them and whose problem is the same."""
    dropped = {row.key for row in not_run(old, fresh, complete)}
    rows = {row.key: row for row in old if row.key not in dropped}
    ran = {row.key for row in fresh}
    if stale := [row for row in _of_changed_problems(old, fresh) if row.key in rows.keys() - ran]:
        warnings.warn(
            f"{len(stale)} row(s) that were not run again are dropped from the baseline, since "
            f"the data of {', '.join(sorted({row.model for row in stale}))} have changed",
            stacklevel=1,
        )
    for row in stale:
        del rows[row.key]
    for row in fresh:
        # A row that only rounding has touched stays as it is, and so causes no merge conflict.
        if row.key not in rows or not _still_holds(rows[row.key], row):
            rows[row.key] = row
    return [rows[key] for key in sorted(rows)]


def _of_changed_problems(
    old: Sequence[BaselineRow], fresh: Sequence[BaselineRow]
) -> Iterator[BaselineRow]:
    known = {row.key: row for row in old}
    for case, sample in {row.case: row for row in fresh}.items():
        pairs = [(known[row.key], row) for row in fresh if row.case == case and row.key in known]
        if not pairs or any(redefined(*pair) and not same_solution(*pair) for pair in pairs):
            yield from (row for row in old if row.case == case and redefined(row, sample))


def _still_holds(old: BaselineRow, new: BaselineRow) -> bool:
    # IPOPT's rate is that of its last steps, which rounding decides.
    facts = ["engine", "definition", "data", "file", "counts"]
    facts += [] if TO_TOLERANCE in new.counts else ["rate"]
    return (
        all(getattr(old, name) == getattr(new, name) for name in facts)
        and all(before == now for before, now in gated_counts(old, new).values())
        and same_solution(old, new)
    )
