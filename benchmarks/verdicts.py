"""Measure how often the next doubling of n reverses a verdict.

Usage: python benchmarks/verdicts.py [--stored]
It runs the catalogue up to two doublings past its sizes, on those sizes and on √2 times them, and
writes the counts to reports/series.csv. With --stored it judges the counts in that file.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path

import pandas as pd

from ssncompare.study.conclude.verdict import verdict
from ssncompare.study.plan.case import Case, Solver
from ssncompare.study.plan.runs import plan_cases
from ssncompare.study.run.solving import solve_and_judge

SERIES = Path(__file__).resolve().parents[1] / "reports" / "series.csv"
SECONDS = 3.0
"""A series ends with the first run that takes more processor time; the next takes far more."""


@cache
def tasks() -> list[tuple[Case, Solver, float]]:
    """Pyomo is left out: its counts are CasADi's, but for rounding."""
    pairs = [(case, s) for case in plan_cases([]) for s in case.solvers if s.name != "pyomo"]
    return [(case, solver, factor) for case, solver in pairs for factor in (1, 2**0.5)]


def measure(index: int) -> dict[str, str]:
    case, solver, factor = tasks()[index]
    given, counts = case.sizes[solver.name], dict[int, int]()
    n = round(given[0] * factor)
    while n <= 4 * factor * max(case.description["sizes"]) * 1.05:
        began = time.process_time()
        run = solve_and_judge(case, solver, n)
        if run.status != "converged":
            break
        counts[n], n = run.result.iterations, 2 * n
        if time.process_time() - began > SECONDS:
            break
    names = {"model": case.name, "parameters": case.label, "solver": solver.name}
    return names | {
        "sizes": " ".join(map(str, counts)),
        "counts": " ".join(map(str, counts.values())),
    }


def verdict_pairs(series: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Each verdict on four or more grids, with that after the next doubling."""
    for row in series.dropna(subset="counts").itertuples():
        sizes, counts = (list(map(int, text.split())) for text in (row.sizes, row.counts))
        names = [verdict(sizes[:end], counts[:end]).name for end in range(4, len(sizes) + 1)]
        yield from pairwise(names)


def main() -> None:
    if "--stored" not in sys.argv:
        with ProcessPoolExecutor(2) as pool:
            pd.DataFrame(pool.map(measure, range(len(tasks())))).to_csv(SERIES, index=False)
    series = pd.read_csv(SERIES, dtype=str)
    pairs = Counter(verdict_pairs(series))
    decided = [pair for pair in pairs.elements() if pair[0] != "undecided"]
    reversals = sum("undecided" not in pair and pair.count("independent") == 1 for pair in decided)
    print(f"{len(series)} series give {pairs.total()} verdicts that a further doubling tests.")
    print(f"{len(decided)} are decided ({len(decided) / pairs.total():.0%}).")
    print(f"{reversals} of those are reversed ({reversals / len(decided):.1%}).")


if __name__ == "__main__":
    main()
