"""What casts doubt on a study's numbers, although no run has failed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ssncompare.problems.base import ERROR_LIMIT
from ssncompare.study import columns
from ssncompare.study.conclude.errors import EXACT
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.plan.additions import NO_ERRORS

_LEAST_ORDER = 0.2
_REFINEMENT = 1.7
"""Errors are compared over at least this factor in h, since close grids scatter."""


def cautions(tables: Tables) -> list[str]:
    """A sentence for each doubt about a model, and for each that its runs have raised."""
    planned = (
        f"{entry['name']}: {caution}"
        for entry in tables.manifest["models"]
        for caution in entry.get("cautions", ())
    )
    return [*dict.fromkeys(planned), *cautions_from_runs(tables)]


def cautions_from_runs(tables: Tables) -> list[str]:
    faults = tables.runs[tables.runs["message"].str.contains(NO_ERRORS, regex=False)]
    missing = [
        f"{run.model}, {run.solver}: {run.message[run.message.index(NO_ERRORS) :]}"
        for run in faults.drop_duplicates(["model", "solver"]).itertuples()
    ]
    return [*_errors_that_stay(tables), *missing]


def _errors_that_stay(tables: Tables) -> Iterator[str]:
    """An error in H¹ or at one node may well stay, as at a jump, so these do not count."""
    errors = tables.errors[tables.errors["reference"] == EXACT]
    errors = errors[errors["norm"].isin(["L2", ""])].dropna(subset="error")
    runs = {tuple(run[k] for k in columns.RUN): run for run in tables.runs.to_dict("records")}
    for (model, parameters), case in errors.groupby(columns.CASE, sort=False):
        found: dict[str, str] = {}
        for (solver, name), series in case.groupby(["solver", "field"], sort=False):
            series = series.sort_values("n")
            finest = runs[model, parameters, solver, series["n"].iloc[-1]]
            if finest["regularised"] is not True and (evidence := _stays(series, finest)):
                found.setdefault(str(name), f"'{name}' ({evidence})")
        if found:
            yield (
                f"{model}{f' ({parameters})' if parameters else ''}: the error against the exact "
                f"solution does not fall for {', '.join(found.values())}. Check that the exact "
                "solution belongs to these data, and that the grids resolve it"
            )


def _stays(series: pd.DataFrame, run: dict[Any, Any]) -> str | None:
    last = series.iloc[-1]
    coarser = series[series["h"] >= _REFINEMENT * last["h"]]
    # A number's error can pass through 0 on one grid, so it must stay against two.
    coarser = coarser.tail(1 if last["norm"] else 2)
    size = run[{"objective": "objective_scale", "tau": "tau"}.get(last["field"], "norm")]
    if coarser.empty or not last["error"] > ERROR_LIMIT * abs(size):
        return None
    expected = coarser["error"] * (last["h"] / coarser["h"]) ** _LEAST_ORDER
    if np.any(last["error"] <= expected):
        return None
    first = coarser.iloc[0]
    return f"{first['error']:.2e} at n = {first['n']}, and {last['error']:.2e} at n = {last['n']}"
