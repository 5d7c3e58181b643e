"""Time the Newton side against its peers, against release 1, and on very fine grids.

Usage: python benchmarks/speed.py [MODEL | release | growth | large | harness ...]
With arguments, only those parts are measured again. Run it on an otherwise idle machine.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from importlib import metadata
from statistics import median
from typing import Any

from cases import CONTESTS, GROWTH, LARGE_RUNS, Variant
from contests import contest_results
from peers import petsc
from release import release_results
from speed_report import REPORTS, write_report
from timing import REPEATS, RUNNER, floor_seconds, measure, run_of

import ssncompare
from ssncompare.study.environment import describe_environment


def growth_results() -> Iterator[dict[str, Any]]:
    for variant, sizes, target in GROWTH:
        runs = [run_of(variant, n, "ssn-nested") for n in sizes]
        timings = [vars(measure(run, variant.name, None, 1200, REPEATS)[0]) for run in runs]
        yield {"name": variant.name, "sizes": sizes, "target": target, "timings": timings}


def large_results() -> Iterator[dict[str, Any]]:
    for model, n, solver in LARGE_RUNS:
        run = run_of(Variant(model), n, solver)
        timing, record = measure(run, solver, None, 1200, REPEATS)
        facts = {name: record.row.get(name) for name in ("unknowns", "status")}
        yield {"model": model, "n": n, "floor": floor_seconds(run), **facts, **vars(timing)}


def harness_results() -> Iterator[tuple[str, float]]:
    def timed(action: Any) -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    for argument in ("--help", "list"):
        command = partial(subprocess.run, [sys.executable, "-m", "ssncompare", argument])
        times = [timed(partial(command, capture_output=True, check=True)) for _ in range(REPEATS)]
        yield f"ssncompare {argument}", median(times)
    began, study = time.perf_counter(), ssncompare.run("torsion", sizes=[8, 16, 32])
    spare = time.perf_counter() - began - study.runs["seconds"].sum()
    yield f"harness overhead a run, over {len(study.runs)} runs", spare / len(study.runs)


_PARTS = {
    "release": release_results,
    "growth": growth_results,
    "large": large_results,
    "harness": harness_results,
}


def main(parts: list[str]) -> None:
    path, models = REPORTS / "benchmark.json", dict.fromkeys(c.variant.model for c in CONTESTS)
    if unknown := set(parts) - {*models, *_PARTS}:
        raise SystemExit(f"{', '.join(unknown)}: the parts are {', '.join([*models, *_PARTS])}")
    results = json.loads(path.read_text()) if parts and path.exists() else {"contests": {}}
    versions = {name: metadata.version(name) for name in ("numba", "piqp", "clarabel")}
    results["environment"] = describe_environment() | versions | {"petsc": petsc.version()}
    try:
        for part in parts or [*models, *_PARTS]:
            print(part, file=sys.stderr)
            if part in _PARTS:
                results[part] = list(_PARTS[part]())
            for contest in (each for each in CONTESTS if each.variant.model == part):
                results["contests"][contest.name] = contest_results(contest)
            path.write_text(json.dumps(results, indent=1) + "\n")
    finally:
        RUNNER.close()
    write_report(results)


if __name__ == "__main__":
    main(sys.argv[1:])
