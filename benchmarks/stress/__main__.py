"""Solve seeded models of all problems, and random statements, on both sides.

`make stress SEED=1` runs it, and prints the share that pass. It exits with 1 unless 98 % of the
models pass, 90 % of each problem's, and 99 % of the statements, and no answer is accepted wrongly.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

from stress.statement_trial import STATEMENT, StatementTrial, run_statement
from stress.trial import FAMILIES, Trial, run_trials

OVERALL, EACH, OF_STATEMENTS = 0.98, 0.9, 0.99
_BATCH = 12
"""Models in one call of `run`, which share the time that its processes take to start."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="stress", description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"by default all, and `{STATEMENT}`")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=34, help="models of each problem")
    parser.add_argument("--statements", type=int, default=500, help="random statements")
    parser.add_argument("--first", type=int, default=0, help="the index of the first model")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--keep", type=Path, help="a folder for the models that fail")
    arguments = parser.parse_args()
    if stray := set(arguments.problems) - {*FAMILIES, STATEMENT}:
        parser.error(f"there is no problem {min(stray)}")
    indices = range(arguments.first, arguments.first + arguments.count)
    chosen = arguments.problems or [*FAMILIES, STATEMENT]
    names = [(problem, index) for index in indices for problem in chosen if problem != STATEMENT]
    statements = range(
        arguments.first, arguments.first + arguments.statements * (STATEMENT in chosen)
    )
    batches = [names[first : first + _BATCH] for first in range(0, len(names), _BATCH)]
    with ProcessPoolExecutor(arguments.jobs) as pool:
        finished = pool.map(partial(run_trials, arguments.seed), batches)
        trials = [_announced(trial, arguments.keep) for batch in finished for trial in batch]
        stated = pool.map(partial(run_statement, arguments.seed), statements)
        trials += [_announced(trial, None) for trial in stated]
    table = pd.DataFrame(map(_row, trials)).groupby("problem", sort=False).sum()
    table.loc["all models"] = table.drop(STATEMENT, errors="ignore").sum()
    print(table.to_string())
    shares = table["pass"] / table["models"]
    too_few = shares["all models"] < OVERALL or shares.get(STATEMENT, 1) < OF_STATEMENTS
    return int(too_few or shares.min() < EACH or table["wrong"].any())


def _announced(trial: Trial | StatementTrial, folder: Path | None) -> Trial | StatementTrial:
    for fault in trial.faults:
        print(f"{trial.name} ({trial.kind}): {'WRONG: ' * fault.wrong}{fault.text}", flush=True)
    if folder and trial.faults and isinstance(trial, Trial):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{trial.name}.toml").write_text(trial.document, encoding="utf-8")
    return trial


def _row(trial: Trial | StatementTrial) -> dict[str, object]:
    return {
        "problem": trial.problem,
        "models": 1,
        "pass": int(not trial.faults),
        "wrong": int(any(fault.wrong for fault in trial.faults)),
        "rescaled": int(trial.steps is not None),
        "same steps": int(trial.steps is not None and len(set(trial.steps)) == 1),
    }


if __name__ == "__main__":
    sys.exit(main())
