"""Time the Newton side against IPOPT, PIQP and Clarabel, and on very fine grids.

Usage: python benchmarks/speed.py [MODEL | large | harness ...]
With arguments, only those parts are measured again. Run it on an otherwise idle machine.
"""

import io
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import median
from typing import Any

import cloudpickle
import numpy as np
import peers
from cases import CONTESTS, IPOPT_OPTIONS, LARGE_RUNS, PEER_OPTIONS, Contest
from floors import one_state_solve
from speed_report import REPORTS, write_report

import ssncompare
from ssncompare.study.conclude.agreement import Answer, distance
from ssncompare.study.environment import describe_environment
from ssncompare.study.plan.case import Solver
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import Run
from ssncompare.study.record import Record
from ssncompare.study.run.isolation import Limits, Runner, Task

TIME_LIMIT = 60.0
"""For IPOPT. The other peers have only to be shown three times slower, and stop sooner."""
REPEATS = 5
REPEAT_SECONDS = 6.0
"""A solver is run again until it has had this long, or all its repeats."""

RUNNER = Runner()
cloudpickle.register_pickle_by_value(peers)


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


def execute(run: Run, limit: float) -> Record:
    content = RUNNER.run(Task.of(run, Limits(limit)), lambda: False)
    return Record.read(io.BytesIO(content))


def measure(
    run: Run, setting: str, reference: Record | None, limit: float, repeats: int = 1
) -> tuple[Timing, Record]:
    """Only an answer that the judge accepts, and that agrees with the reference, has a time."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < REPEAT_SECONDS:
        began, record = time.perf_counter(), execute(run, limit)
        row = record.row
        if not record.converged or (
            reference and not distance(Answer.of(record), Answer.of(reference)).agrees
        ):
            print(f"  n = {run.n}, {setting}: {row['status']}, not counted", file=sys.stderr)
            return Timing(setting, lower_bound=row["status"] == "timeout"), record
        times.append(row["seconds"] - (row["build_seconds"] or 0))
        overhead = time.perf_counter() - began - times[-1]
    print(f"  n = {run.n}, {setting}: {median(times):.3g} s", file=sys.stderr)
    timing = Timing(setting, median(times), len(times), row["iterations"], False, overhead)
    return replace(timing, peak_mb=row["peak_mb"]), record


def builtin(model: str, n: int, solver: str | Solver, engine: str | None = None) -> Run:
    case = load_model_file(model, None, [n], [solver])
    return Run(case, case.solvers[0], n, engine)


def newton(model: str, n: int) -> tuple[Timing, Record]:
    nested, record = measure(builtin(model, n, "ssn-nested"), "ssn-nested", None, 600, REPEATS)
    limit = min(1.5 * nested.seconds + nested.overhead + 1, 600)
    cold, _ = measure(builtin(model, n, "ssn"), "ssn", record, limit, REPEATS)
    return min(nested, cold, key=lambda timing: timing.seconds), record


def ipopt_run(model: str, n: int, engine: str, options: dict[str, Any]) -> tuple[Run, str]:
    run = builtin(model, n, "casadi", engine)
    setting = ", ".join([engine, *(f"{name} = {value}" for name, value in options.items())])
    return replace(run, case=replace(run.case, ipopt_options=options)), setting


def ipopt_candidates(
    contest: Contest, n: int, reference: Record
) -> tuple[list[tuple[Run, str]], float]:
    """A greedy search on a smaller grid: the engine first, then one change of options at a time."""
    best, engine, accepted = Timing(""), "casadi", [dict[str, Any]()]

    def improves(name: str, options: dict[str, Any]) -> bool:
        nonlocal best
        limit = min(1.2 * best.seconds + best.overhead + 1, TIME_LIMIT)
        timing, _ = measure(*ipopt_run(contest.model, n, name, options), reference, limit)
        if faster := timing.seconds < 0.95 * best.seconds:
            best = timing
        return faster

    for name in ("casadi", "cyipopt"):
        engine = name if improves(name, {}) else engine
    for change in IPOPT_OPTIONS:
        if improves(engine, accepted[-1] | change):
            accepted.append(accepted[-1] | change)
    # What was accurate enough on the smaller grid may not be on the full one.
    fallbacks = [accepted[-1], {k: v for k, v in accepted[-1].items() if k != "tol"}, {}]
    distinct = [options for i, options in enumerate(fallbacks) if options not in fallbacks[:i]]
    return [ipopt_run(contest.model, contest.n, engine, o) for o in distinct], best.overhead


def peer_candidates(
    peer: str, contest: Contest, n: int, reference: Record, limit: float
) -> tuple[list[tuple[Run, str]], float]:
    """From the loosest tolerance that serves on a smaller grid."""
    kind, choices = load_model_file(contest.model).problem, PEER_OPTIONS[peer]

    def peer_run(size: int, options: dict[str, Any]) -> tuple[Run, str]:
        solver = Solver(peer, "newton", partial(peers.solve_with, peer, kind, options))
        return builtin(contest.model, size, solver), f"tolerance {next(iter(options.values())):g}"

    for index, options in enumerate(choices):
        timing, _ = measure(*peer_run(n, options), reference, limit)
        if timing.runs or timing.lower_bound:
            return [peer_run(contest.n, o) for o in choices[index:]], timing.overhead
    return [peer_run(contest.n, choices[-1])], 0.0


def first_that_counts(
    candidates: list[tuple[Run, str]], overhead: float, reference: Record, limit: float
) -> Timing:
    # Building and judging on the full grid take at most this, which no lower bound may include.
    allowance = 5 * overhead + 2
    for run, setting in candidates:
        timing, _ = measure(run, setting, reference, limit + allowance, REPEATS)
        if timing.lower_bound:
            return replace(timing, seconds=limit)
        if timing.runs:
            break
    return timing


def floor_seconds(run: Run) -> float:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < 1:
        problem: Any = run.case.build(run.n)
        problem.assemble()
        began = time.perf_counter()
        one_state_solve(run.case.problem, problem)
        times.append(time.perf_counter() - began)
    return median(times)


def contest_results(contest: Contest) -> dict[str, Any]:
    half = contest.n // 2
    small = execute(builtin(contest.model, half, "ssn-nested"), 600)
    ours, reference = newton(contest.model, contest.n)
    timings = {"Newton": ours}
    timings["IPOPT"] = first_that_counts(
        *ipopt_candidates(contest, half, small), reference, TIME_LIMIT
    )
    limit = float(np.ceil(max(15, 5 * ours.seconds)))
    for peer in PEER_OPTIONS if contest.quadratic else ():
        timings[peer] = first_that_counts(
            *peer_candidates(peer, contest, half, small, limit), reference, limit
        )
    floor = floor_seconds(builtin(contest.model, contest.n, "ssn"))
    return {"n": contest.n, "floor": floor, "timings": {k: vars(v) for k, v in timings.items()}}


def large_results() -> Iterator[dict[str, Any]]:
    for large in LARGE_RUNS:
        run = builtin(large.model, large.n, large.solver)
        timing, record = measure(run, large.solver, None, 1200, REPEATS)
        facts = {name: record.row.get(name) for name in ("unknowns", "status")}
        yield {
            "model": large.model,
            "n": large.n,
            "floor": floor_seconds(run),
            **facts,
            **vars(timing),
        }


def harness_results() -> dict[str, float]:
    def timed(action: Any) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    found = {}
    for argument in ("--help", "list"):
        command = partial(subprocess.run, [sys.executable, "-m", "ssncompare", argument])
        times = [timed(partial(command, capture_output=True, check=True)) for _ in range(REPEATS)]
        found[f"ssncompare {argument}"] = median(times)
    began, study = time.perf_counter(), ssncompare.run("torsion", sizes=[8, 16, 32])
    spare = time.perf_counter() - began - study.runs["seconds"].sum()
    return found | {f"harness overhead a run, over {len(study.runs)} runs": spare / len(study.runs)}


def main(parts: list[str]) -> None:
    path = REPORTS / "benchmark.json"
    results = json.loads(path.read_text()) if parts and path.exists() else {"contests": {}}
    results |= {"environment": describe_environment()}
    contests = {contest.model: contest for contest in CONTESTS}
    try:
        for part in parts or [*contests, "large", "harness"]:
            print(part, file=sys.stderr)
            if part == "large":
                results[part] = list(large_results())
            elif part == "harness":
                results[part] = harness_results()
            else:
                results["contests"][part] = contest_results(contests[part])
            path.write_text(json.dumps(results, indent=1) + "\n")
    finally:
        RUNNER.close()
    write_report(results)


if __name__ == "__main__":
    main(sys.argv[1:])
