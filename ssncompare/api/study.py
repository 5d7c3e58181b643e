"""Running a study from Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ssncompare.report import findings
from ssncompare.report.markup import one_line
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.plan.runs import ModelSource, plan_cases
from ssncompare.study.run.isolation import Limits
from ssncompare.study.run.progress import Progress
from ssncompare.study.run.sweep import Execution, Sweep
from ssncompare.study.store.folder import Folder, locked
from ssncompare.study.store.results import Results


class Study:
    """The results of `run`. Print it for the counts and verdicts."""

    def __init__(self, results: Results) -> None:
        self._results, self._tables = results, results.tables()

    @property
    def runs(self) -> pd.DataFrame:
        """A row for each model, parameter value, solver and n."""
        return self._tables.runs

    @property
    def iterations(self) -> pd.DataFrame:
        """A row for each step."""
        return self._tables.iterations

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each model, parameter value and solver, with the verdict."""
        return self._tables.summary

    @property
    def ok(self) -> bool:
        """Whether every run converged, and none disagrees with the other side."""
        return self._tables.faults.empty

    def report(self, folder: str | Path) -> Path:
        """Add the study to a results folder, write the reports, and return report.html's path."""
        path, records = Path(folder), list(self._results.records.values())
        with locked(path):
            target = Folder(path)
            fingerprints = {record.key[:3]: record.fingerprint for record in records}
            if archive := target.begin(list(self._results.entries.values()), fingerprints):
                Progress().superseded(archive)
            target.add_all(records)
            return _write_report(target.finish(), path)

    def __repr__(self) -> str:
        blocks = []
        for model, runs in self.runs.groupby("model", sort=False):
            table = findings.counts_table(runs, self.summary[self.summary["model"] == model], model)
            blocks.append(f"{one_line(model)}: iterations\n{table.plain()}")
        if not self.ok:
            blocks.append(findings.fault_table(self._tables).plain())
        return "\n\n".join([*blocks, "\n".join(findings.headline(self._tables))])


def run(
    *models: ModelSource | Sequence[ModelSource],
    sizes: Sequence[int] | None = None,
    solvers: Sequence[str] | None = None,
    set: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    timeout: float | None = None,
    memory: float | None = None,
    scheduler: str | None = None,
    ipopt: str | None = None,
    refine: float | None = None,
    progress: bool = False,
) -> Study:
    """Solve models with each of their solvers on each of their sizes, a process a run.

    A model is a catalogue name, a .toml or .py file, or a `Model`; none means the whole catalogue.
    The other arguments are the flags of `ssncompare run`, with `timeout` and `refine` in seconds
    and `memory` in GB. With `out`, rows are stored as they end, a second call resumes, and the
    reports are written.

    Bad input raises `InputError`. A solver's failure does not raise: it keeps its row.
    """
    sources: list[Any] = []
    for item in models:
        sources += item if isinstance(item, list | tuple) else [item]
    if jobs is None:  # The catalogue's runs are many and small; a user's may each need the machine.
        jobs = 1 if sources else min(2, os.cpu_count() or 1)
    execution = Execution(Limits(timeout, memory), jobs, scheduler, ipopt, refine)
    solvers = [solvers] if isinstance(solvers, str) else solvers
    cases = plan_cases(sources, sizes=sizes, solvers=solvers, settings=set, sweep=sweep)
    planned = Sweep(cases, execution)
    if out is None:
        return Study(planned.run(Progress(progress)))
    with locked(path := Path(out)):
        folder = Folder(path)
        results = planned.run(Progress(progress), folder)
        _write_report(folder.finish(), path)
    return Study(results)


def _write_report(tables: Tables, path: Path) -> Path:
    from ssncompare.report.study_report import write_report  # Matplotlib is slow to import.

    return write_report(tables, path)
