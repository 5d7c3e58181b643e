"""Timing a solver through the harness: a process and one thread for each run."""

import io
import sys
import time
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np
from cases import Variant
from floors import one_state_solve

from ssncompare.linalg.kernels import solver_clock
from ssncompare.study.conclude.agreement import Answer, distance
from ssncompare.study.plan.case import Solver
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import Run
from ssncompare.study.record import Record
from ssncompare.study.run.isolation import Limits, Runner, Task

REPEATS = 5
REPEAT_SECONDS = 6.0
"""A solver is run again until it has had this long, or all its repeats."""

_NEAR = 2e-6

RUNNER = Runner()


@dataclass
class Timing:
    """`seconds` is a median, or with `lower_bound` the time at which the solver was stopped."""

    setting: str
    seconds: float = np.inf
    runs: int = 0
    iterations: int | None = None
    lower_bound: bool = False
    overhead: float = 0.0
    peak_mb: float | None = None


def run_of(variant: Variant, n: int, solver: str | Solver, engine: str | None = None) -> Run:
    case = load_model_file(variant.model, variant.settings, [n], [solver])
    return Run(case, case.solvers[0], n, engine)


def execute(run: Run, limit: float) -> Record:
    content = RUNNER.run(Task.of(run, Limits(limit)), lambda: False)
    return Record.read(io.BytesIO(content))


def measure(
    run: Run, setting: str, reference: Record | None, limit: float, repeats: int = 1
) -> tuple[Timing, Record]:
    """Only an answer that counts has a time."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < REPEAT_SECONDS:
        began, record = time.perf_counter(), execute(run, limit)
        row = record.row
        if row["status"] == "crashed":  # A broken peer must not pass for a slow one.
            raise SystemExit(f"{run.case.name}, n = {run.n}, {setting}: {row['message']}")
        if not _counts(record, reference, own=run.solver.function is None):
            print(f"  n = {run.n}, {setting}: {row['status']}, not counted", file=sys.stderr)
            return Timing(setting, lower_bound=row["status"] == "timeout"), record
        times.append(row["seconds"] - (row["build_seconds"] or 0))
        overhead = time.perf_counter() - began - times[-1]
    print(f"  n = {run.n}, {setting}: {median(times):.3g} s", file=sys.stderr)
    timing = Timing(setting, median(times), len(times), row["iterations"], False, overhead)
    return replace(timing, peak_mb=row["peak_mb"]), record


def _counts(record: Record, reference: Record | None, *, own: bool) -> bool:
    """Our solvers must satisfy the judge. Another's answer need only be near the solution."""
    if record.sample is None or reference is None:
        return record.converged
    gap = distance(Answer.of(record), Answer.of(reference))
    return (record.converged and gap.agrees) or (not own and gap.field <= _NEAR)


def floor_seconds(run: Run) -> float:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < 1:
        problem: Any = run.case.build(run.n)
        problem.assemble()
        began = solver_clock()
        one_state_solve(run.case.problem, problem)
        times.append(solver_clock() - began)
    return median(times)
