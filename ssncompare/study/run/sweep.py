"""Running the runs of some cases, and resuming where a folder already holds some."""

import io
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass

from ssncompare.errors import InputError
from ssncompare.study.plan.case import Case
from ssncompare.study.plan.runs import Run, check_runs, plan_runs
from ssncompare.study.record import Record
from ssncompare.study.run.executors import run_locally, run_on_cluster
from ssncompare.study.run.isolation import Limits, Task
from ssncompare.study.run.progress import Progress
from ssncompare.study.store.folder import Folder
from ssncompare.study.store.results import Results, describe_case


@dataclass(frozen=True)
class Execution:
    """How and where to run."""

    limits: Limits
    jobs: int = 1
    scheduler: str | None = None
    engine: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.jobs, int) or self.jobs < 1:
            raise InputError(f"jobs: it must be at least 1, not {self.jobs}")


class Sweep:
    """The constructor refuses bad input; only `run` does long work or writes."""

    def __init__(self, cases: Sequence[Case], execution: Execution) -> None:
        self.execution = execution
        self.entries = [describe_case(case) for case in cases]
        self.runs = plan_runs(cases, execution.engine)
        check_runs(self.runs, remote=execution.scheduler is not None)
        self._tasks = {run.key: Task.of(run, execution.limits) for run in self.runs}
        series = {run.key[:3]: run for run in self.runs}
        self._fingerprints = {key: run.fingerprint for key, run in series.items()}

    def run(self, progress: Progress, folder: Folder | None = None) -> Results:
        """The results that were asked for. A folder gets each row as it ends, and keeps others."""
        results = Results(self.entries)
        if folder:
            if archive := folder.begin(self.entries, self._fingerprints):
                progress.superseded(archive)
            for run in self.runs:
                if (stored := folder.results.records.get(run.key)) and stored.converged:
                    results.add(stored)
        pending = [run for run in self.runs if run.key not in results.records]
        counting = progress.counting(len(pending), len(results.records))
        with closing(self._execute(pending)) as stream, counting as announce:
            for index, content in stream:
                record = self._labelled(Record.read(io.BytesIO(content)), pending[index])
                results.add(record)
                if folder:
                    folder.add(record)
                announce(record)
        return results

    def _execute(self, runs: Sequence[Run]) -> Generator[tuple[int, bytes]]:
        tasks = [self._tasks[run.key] for run in runs]
        if self.execution.scheduler is not None and tasks:
            return run_on_cluster(tasks, self.execution.scheduler)
        return run_locally(tasks, self.execution.jobs)

    def _labelled(self, record: Record, run: Run) -> Record:
        case, solver = run.case, run.solver
        record.row = {"engine": run.engine} | record.row
        record.row |= {
            name: value if isinstance(value, int | float) else str(value)
            for name, value in case.parameters.items()
        }
        record.row |= {"model": case.name, "problem": case.problem, "parameters": case.label}
        record.row |= {"solver": solver.name, "side": solver.side, "n": run.n}
        record.row["regularised"] = solver.regularised
        record.fingerprint = self._fingerprints[run.key[:3]]
        return record
