"""What differs between two sets of results, and how a baseline has changed over its commits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from ssncompare.api.study import load
from ssncompare.errors import InputError, located, suggestion
from ssncompare.report.check_report import changes_text
from ssncompare.report.markup import Table, one_line, slug
from ssncompare.study.conclude.baseline_rows import (
    BaselineRow,
    RunKey,
    baseline_rows,
    count_change,
    data_change,
    engine_change,
    redefined,
    renamed_cases,
    renaming,
    run_name,
    with_new_names,
)
from ssncompare.study.conclude.changes import Change, changes
from ssncompare.study.conclude.tables import CaseKey
from ssncompare.study.conclude.verdict import verdict
from ssncompare.study.store.baseline import read_baseline
from ssncompare.study.store.folder import make_folder
from ssncompare.study.store.ledger import ledger_of
from ssncompare.study.store.revisions import Commit, Revisions, read_revision

_UNCOMMITTED = Commit("uncommitted")


def comparison(old: str, new: str) -> str:
    """Each is a results folder, a baseline, REVISION:FILE, or a revision of the other's file."""
    before, now = _rows(old, new), _rows(new, old)
    renamed = renamed_cases(before, now)
    before = with_new_names(before, renamed)
    found = changes(before, now)
    runs = len({row.key for row in (*before, *now)})
    notes = [one_line(f"{renaming(*names)}.") for names in renamed.items()]
    table = changes_text([*found, *_verdict_changes(before, now)])
    return "\n".join([*notes, table, f"{len(found)} of {runs} runs differ."])


def _rows(source: str, other: str) -> list[BaselineRow]:
    if Path(source).is_dir() and (Path(source, "manifest.json").exists() or Path(other).is_dir()):
        study = load(source)
        return baseline_rows(study._tables, study._results.records)
    if Path(source).is_file():
        return read_baseline(Path(source))
    revision, _, file = source.partition(":")
    file = file or (other if Path(other).is_file() else other.partition(":")[2])
    if not file:
        raise InputError(
            f"{source}: there is no such baseline or results folder. If it is a git revision, "
            f"name the baseline too, as in {source}:baseline.csv"
        )
    with located(f"{source}: this is no baseline or results folder, nor a revision of {file}"):
        return read_revision(revision, Path(file))


def _verdict_changes(old: Sequence[BaselineRow], new: Sequence[BaselineRow]) -> Iterator[Change]:
    before, now = _verdicts(old), _verdicts(new)
    for series in sorted(before.keys() & now.keys()):
        if before[series] != now[series]:
            name = " ".join(filter(None, series))
            yield Change(f"{name} verdict", f"{before[series]} → {now[series]}")


def _verdicts(rows: Sequence[BaselineRow]) -> dict[tuple[str, str, str], str]:
    steps: dict[tuple[str, str, str], dict[int, int]] = {}
    for row in rows:
        if row.iterations is not None:
            steps.setdefault(row.key[:3], {})[row.n] = row.iterations
    return {key: verdict(list(by_n), list(by_n.values())).name for key, by_n in steps.items()}


@dataclass
class _Version:
    commit: Commit
    rows: dict[RunKey, BaselineRow]
    """Under the names that the models have in the latest version."""
    stored_names: dict[CaseKey, CaseKey] = field(default_factory=dict)
    """For each of those names, the one in this version, if it is another."""


def show_history(path: Path, model: str | None, folder: Path) -> Iterator[str]:
    """The table of the moves, and then the name of each figure as it is written."""
    from ssncompare.report.history_chart import history_chart  # Matplotlib is slow to import.
    from ssncompare.report.style import house_style, png_bytes

    versions = _versions(revisions := Revisions(path))
    models = sorted({key[0] for version in versions for key in version.rows})
    if model not in (None, *models):
        raise InputError(
            f"{path}: it never had a model '{model}'; {suggestion(str(model), models)}"
        )
    for version in versions:
        version.rows = {key: row for key, row in version.rows.items() if model in (None, key[0])}
    moves = list(_moves(versions, revisions))
    header = ["commit", "date", "run", "old → new", "subject"]
    yield Table("Moves", header, moves, {0, 1, 2, 3, 4}).plain() if moves else "No count has moved."
    make_folder(folder)
    commits = [version.commit.name for version in versions]
    with house_style(), ledger_of(folder) as ledger:
        for series in sorted({key[:3] for version in versions for key in version.rows}):
            rows = [[row for key, row in v.rows.items() if key[:3] == series] for v in versions]
            name = " ".join(filter(None, series))
            file = f"figures/commits-{slug(name.replace(' ', '-'))}.png"
            png = png_bytes(history_chart(name, commits, rows))
            yield f"Wrote {folder / ledger.write(file, png)}"


def _versions(revisions: Revisions) -> list[_Version]:
    """From the oldest. The file as it is now comes last, if it has not been committed."""
    with located(revisions.path):
        commits = revisions.main_line()
    read = [(commit, revisions.rows(commit.name, commit.file)) for commit in commits]
    stored = [(commit, rows) for commit, rows in read if rows is not None]
    if not stored:
        raise InputError(
            f"{revisions.path}: no commit of this branch holds a baseline of this name"
        )
    if revisions.path.exists() and changes(stored[-1][1], now := read_baseline(revisions.path)):
        stored.append((_UNCOMMITTED, now))
    versions = [_Version(stored[-1][0], {row.key: row for row in stored[-1][1]})]
    latest_names: dict[CaseKey, CaseKey] = {}
    for (_, later), (commit, rows) in pairwise(reversed(stored)):
        renamed = renamed_cases(rows, later)
        latest_names |= {old: latest_names.get(new, new) for old, new in renamed.items()}
        stored_names = {latest_names[r.case]: r.case for r in rows if r.case in latest_names}
        by_key = {row.key: row for row in with_new_names(rows, latest_names)}
        versions.append(_Version(commit, by_key, stored_names))
    return versions[::-1]


def _moves(versions: Sequence[_Version], revisions: Revisions) -> Iterator[list[str]]:
    latest: dict[RunKey, BaselineRow] = {}
    for version in versions:
        merged = revisions.merged_by(version.commit)
        for key, new in sorted(version.rows.items()):
            old, latest[key] = latest.get(key, new), new
            stored = (*version.stored_names.get(new.case, new.case), new.solver, new.n)
            by_commit: dict[str, tuple[Commit, list[str]]] = {}
            for name, count in new.all_counts.items():
                if old.all_counts.get(name, count) != count:
                    commit = _origin(stored, name, count, merged, revisions) or version.commit
                    clause = count_change(name, old.all_counts[name], count)
                    by_commit.setdefault(commit.name, (commit, []))[1].append(clause)
            for commit, clauses in by_commit.values():
                causes = (
                    engine_change(old, new),
                    data_change(old, new) if redefined(old, new) else "",
                )
                detail = "; ".join(filter(None, [*clauses, *causes]))
                yield [commit.name, commit.date, run_name(*key), detail, commit.subject]


def _origin(
    key: RunKey, name: str, count: int, merged: Sequence[Commit], revisions: Revisions
) -> Commit | None:
    """The last commit on a merged branch that gave the count this value, if there is one."""

    def value(commit: str, file: str) -> int | None:
        rows = revisions.rows(commit, file) or ()
        return next((row.all_counts.get(name) for row in rows if row.key == key), None)

    for commit in reversed(merged):
        before = [value(parent, commit.file) for parent in commit.parents]
        if value(commit.name, commit.file) == count and count not in before:
            return commit
    return None
