"""The rows of a baseline, and how two rows of the same run differ."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssncompare.problems.base import ERROR_LIMIT
from ssncompare.result import Status
from ssncompare.study.columns import RUN, RUN_COLUMNS
from ssncompare.study.conclude.agreement import OBJECTIVE_LIMIT
from ssncompare.study.conclude.rate import run_rates
from ssncompare.study.conclude.tables import CaseKey, Tables
from ssncompare.study.plan.outline import DIGEST_MARK
from ssncompare.study.record import Record

RunKey: TypeAlias = tuple[str, str, str, int]

TO_TOLERANCE = "iterations_to_tolerance"
WORK = ("linear_iterations", "factorisations", "operator_solves", "coarse_iterations")
_LIBRARIES = ("numpy", "scipy", "system")
_IPOPT_LIBRARIES = ("casadi", "cyipopt", "cyipopt-wheels")


@dataclass(frozen=True)
class BaselineRow:
    """One run. Nothing in it depends on another run, so that branches can change rows apart."""

    model: str
    parameters: str
    solver: str
    n: int
    status: str
    iterations: int | None
    objective: float
    engine: str = ""
    definition: str = ""
    """A digest of the model's problem, domain, operator and data."""
    rate: str = ""
    """Release 1 stored none."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """For IPOPT, `TO_TOLERANCE`. For any other solver, `WORK` and a user's own counts."""
    norm: float = np.nan
    data: Mapping[str, str] = field(default_factory=dict)
    """The outline of what `definition` digests."""
    file: str = ""
    """The file that defines the model, from the baseline's folder."""
    environment: str = ""
    objective_scale: float = 0.0
    error_scale: float = 0.0
    """A baseline does not store these two scales."""

    @property
    def key(self) -> RunKey:
        return self.model, self.parameters, self.solver, self.n

    @property
    def case(self) -> CaseKey:
        return self.model, self.parameters

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def all_counts(self) -> dict[str, int]:
        return {} if self.iterations is None else {"iterations": self.iterations, **self.counts}

    @property
    def swept(self) -> dict[str, str]:
        return dict(pair.split("=", 1) for pair in self.parameters.split("; ") if "=" in pair)


def run_name(model: str, parameters: str, solver: str, n: int) -> str:
    return " ".join(filter(None, (model, parameters, solver, f"n={n}")))


def baseline_rows(
    tables: Tables, records: Mapping[RunKey, Record], folder: Path = Path()
) -> list[BaselineRow]:
    """A row for each run, in the order of `tables.runs`, for a baseline in this folder."""
    entries = {(entry["name"], entry["label"]): entry for entry in tables.manifest["models"]}
    rates, rows = run_rates(tables.iterations), []
    for run in tables.runs.to_dict("records"):
        key: RunKey = run["model"], run["parameters"], run["solver"], int(run["n"])
        entry, own = entries[key[:2]], records[key].own_counts if key in records else []
        own = [name for name in own if name not in (*RUN_COLUMNS, TO_TOLERANCE)]
        names = [TO_TOLERANCE] if run["side"] == "ipopt" else [*WORK, *sorted(own)]
        converged = run["status"] == Status.CONVERGED
        counts = {name: run.get(name) for name in names if converged}
        row = BaselineRow(
            *key,
            status=run["status"],
            iterations=int(run["iterations"]) if converged else None,
            objective=float(run["objective"]),
            engine=run["engine"],
            definition=_short(entry["definition"]),
            rate=rates.get(key, "undecided"),
            counts={name: int(count) for name, count in counts.items() if _is_count(count)},
            norm=float(run["norm"]),
            data=entry.get("data", {}),
            file=_relative(entry.get("file", ""), folder),
            environment=environment_of(run["engine"], tables.manifest["environment"]),
            objective_scale=run["objective_scale"],
            error_scale=run["error_scale"],
        )
        rows.append(row)
    return rows


def _is_count(value: Any) -> bool:
    return not pd.isna(value) and value >= 0 and float(value).is_integer()


def _short(digest: str) -> str:
    """The letter keeps a spreadsheet from reading 12e345… as a number."""
    return "m" + digest[:11]


def _relative(file: str, folder: Path) -> str:
    with suppress(ValueError):  # There is no file, or Windows has it on another drive.
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    return ""


def environment_of(engine: str, versions: Mapping[str, str]) -> str:
    """Those versions that can move the count of a run with this engine."""
    names = (*_IPOPT_LIBRARIES, *_LIBRARIES) if engine in _IPOPT_LIBRARIES else _LIBRARIES
    return " / ".join(f"{name} {versions[name]}" for name in names if name in versions)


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
        else replace(row, definition=renewed.get((*row.case, row.definition), row.definition))
        for row in baseline
    ]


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


def redefined(old: BaselineRow, new: BaselineRow) -> bool:
    """Whether the model is written differently. It may still be the same problem."""
    return old.definition != new.definition and "" not in (old.definition, new.definition)


def same_objective(old: BaselineRow, new: BaselineRow) -> bool:
    scale = np.nanmax([abs(old.objective), old.objective_scale, new.objective_scale, 0])
    return bool(abs(new.objective - old.objective) <= OBJECTIVE_LIMIT * scale)


def same_solution(old: BaselineRow, new: BaselineRow) -> bool:
    """Whether the objective is the same, and the solution's norm too where both rows have one."""
    # Each of two accepted answers may be ERROR_LIMIT from the solution.
    limit = 2 * ERROR_LIMIT * np.nanmax([old.norm, old.error_scale, new.error_scale, 0])
    other_norm = abs(new.norm - old.norm) > limit
    return old.converged and new.converged and same_objective(old, new) and not other_norm


def gated_counts(old: BaselineRow, new: BaselineRow) -> dict[str, tuple[int, int]]:
    """The old and the new value of each count that both rows have, with the steps first.

    IPOPT's last steps wander about at the level of rounding, so its total counts only where one of
    the rows lacks `TO_TOLERANCE`.
    """
    before, now = old.all_counts, new.all_counts
    pairs = {name: (before[name], now[name]) for name in now if name in before}
    if TO_TOLERANCE in pairs:
        del pairs["iterations"]
    return pairs


def count_change(name: str, old: int, new: int) -> str:
    words = {"iterations": "steps", TO_TOLERANCE: "steps to tolerance"}
    return f"{old} → {new} {words.get(name, name)}"


def objective_change(old: BaselineRow, new: BaselineRow) -> str:
    if same_objective(old, new):
        return f"the solution's norm {old.norm:.7g} → {new.norm:.7g}"
    return f"objective {old.objective:.10g} → {new.objective:.10g}"


def data_change(old: BaselineRow, new: BaselineRow) -> str:
    """What is different in the model, for rows that are `redefined`."""
    if old.data == new.data or (
        np.isnan([old.norm, new.norm]).any() and not (old.data and new.data)
    ):
        return "the model's data have changed"
    clauses = []
    added = {key: value for key, value in new.data.items() if key not in old.data}
    for key, value in old.data.items():
        if key not in new.data:
            heir = next((name for name in added if added[name] == value), None)
            clauses.append(f"{key} is now called {heir}" if heir else f"{key} is gone")
            added.pop(heir or "", None)
        elif value != new.data[key]:
            shown = not any(text.startswith(DIGEST_MARK) for text in (value, new.data[key]))
            clauses.append(f"{key} {value} → {new.data[key]}" if shown else f"{key} has changed")
    clauses += [f"{key} is new" for key in added]
    return f"in the model, {', '.join(clauses)}"


def engine_change(old: BaselineRow, new: BaselineRow) -> str:
    """Empty unless the engine has changed, or else a library or the system."""
    if old.engine and new.engine and old.engine != new.engine:
        return f"the engine has changed from {old.engine} to {new.engine}"
    before, now = (versions_in(row.environment) for row in (old, new))
    changed = [f"{k} {before[k]} → {now[k]}" for k in now if before.get(k, now[k]) != now[k]]
    return f"the environment has changed: {', '.join(changed)}" if changed else ""


def versions_in(environment: str) -> dict[str, str]:
    return dict(
        item.strip().split(" ", 1) for item in environment.split("/") if " " in item.strip()
    )


def renamed_cases(old: Iterable[BaselineRow], new: Iterable[BaselineRow]) -> dict[CaseKey, CaseKey]:
    """The new name of each case that has vanished, if one has appeared with the same solutions.

    Either the model has a new name, or a swept parameter has.
    """
    before, now = _by_case(old), _by_case(new)
    vanished, renamed = [case for case in before if case not in now], {}
    for case in (case for case in now if case not in before):
        likeness = {former: _likeness(before[former], now[case]) for former in vanished}
        best = [former for former in vanished if likeness[former] == max(1, *likeness.values())]
        if len(best) == 1:
            renamed[best[0]] = case
            vanished.remove(best[0])
    return renamed


def _by_case(rows: Iterable[BaselineRow]) -> dict[CaseKey, list[BaselineRow]]:
    cases: dict[CaseKey, list[BaselineRow]] = {}
    for row in rows:
        cases.setdefault(row.case, []).append(row)
    return cases


def _likeness(old: Sequence[BaselineRow], new: Sequence[BaselineRow]) -> int:
    """0 for different problems, 1 for the same solutions, and 2 for the same definition too."""
    same_values = list(old[0].swept.values()) == list(new[0].swept.values())
    if not (
        old[0].parameters == new[0].parameters or (old[0].model == new[0].model and same_values)
    ):
        return 0
    known = {row.key[2:]: row for row in old if row.converged}
    pairs = [(known[row.key[2:]], row) for row in new if row.converged and row.key[2:] in known]
    if not pairs or not all(same_solution(*pair) for pair in pairs):
        return 0
    return 1 if redefined(*pairs[0]) else 2


def with_new_names(
    rows: Iterable[BaselineRow], renamed: Mapping[CaseKey, CaseKey]
) -> list[BaselineRow]:
    named = ((row, renamed.get(row.case, row.case)) for row in rows)
    return [replace(row, model=model, parameters=label) for row, (model, label) in named]


def renaming(old: CaseKey, new: CaseKey) -> str:
    return f"{' '.join(old).strip()} is now called {' '.join(new).strip()}"
