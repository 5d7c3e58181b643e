"""The table of errors: a row for each accepted run, field and norm."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ssncompare.result import ANSWERED, Status
from ssncompare.space.grid_distance import grid_distances
from ssncompare.space.interpolant import Interpolant
from ssncompare.study import columns
from ssncompare.study.record import Record

EXACT, FINEST = "exact", "finest grid"
COMPARED = "solution"
"""The name of the compared field, where a run has told nothing about its single fields."""

_known = WeakKeyDictionary[Interpolant, tuple[Interpolant, dict[str, dict[str, float]]]]()


def errors_table(
    runs: pd.DataFrame, records: Mapping[Any, Record], swept: Sequence[str]
) -> pd.DataFrame:
    """`records` are by their keys. A run without one has only the column `error` to give."""
    rows = []
    for _, series in runs[runs["status"].isin(ANSWERED)].groupby(columns.SERIES, sort=False):
        ordered = series.sort_values("n").to_dict("records")
        own = [records.get(tuple(run[name] for name in columns.RUN)) for run in ordered]
        judged = [k for k, run in enumerate(ordered) if run["status"] == Status.CONVERGED]
        finest = own[min(judged, key=lambda k: ordered[k]["h"])] if judged else None
        for run, record in zip(ordered, own, strict=True):
            names = [*columns.RUN, *(name for name in swept if f"{name}=" in run["parameters"])]
            identity = {name: run[name] for name in (*names, "h")}
            identity["unjudged"] = run["status"] == Status.UNJUDGED
            rows += [identity | found for found in _errors_of(run, record, finest)]
    return with_orders(rows, swept)


def with_orders(rows: Iterable[Mapping[Any, Any]], swept: Sequence[str]) -> pd.DataFrame:
    """The table, with order = log(e₀/e) / log(h₀/h) from each series' previous grid.

    It has the column `unjudged` if any of its runs is.
    """
    order = [*columns.CASE, *swept, *columns.ERROR_COLUMNS[len(columns.CASE) :]]
    frame = pd.DataFrame(list(rows))
    order += ["unjudged"] if "unjudged" in frame and frame["unjudged"].any() else []
    frame = frame.reindex(columns=list(dict.fromkeys(order)))
    for name in (*columns.SERIES, "field", "norm", "reference"):
        frame[name] = frame[name].astype(object).where(frame[name].notna(), "").astype(str)
    frame = frame.astype({"n": "Int64", "h": float, "error": float})
    keys = [*columns.SERIES, "field", "norm", "reference"]
    previous = frame.sort_values("n").groupby(keys)[["h", "error"]].shift()
    with np.errstate(all="ignore"):
        orders = np.log(previous["error"] / frame["error"]) / np.log(previous["h"] / frame["h"])
    frame["order"] = orders.where(np.isfinite(orders))
    return frame


def _errors_of(
    run: Mapping[Any, Any], record: Record | None, finest: Record | None
) -> Iterator[dict[str, Any]]:
    if record and record.errors:
        yield from record.errors
    elif record and record.functions and finest and finest.functions:
        for name, norms in ({} if record is finest else _distances(record, finest)).items():
            for norm, error in norms.items():
                yield {"field": name, "norm": norm, "error": error, "reference": FINEST}
    elif pd.notna(run["error"]):
        name = run["error_in"] or COMPARED
        yield {
            "field": name,
            "norm": "" if name in ("objective", "tau") else "nodal",
            "error": run["error"],
            "reference": EXACT if run["error_kind"] == "exact" else FINEST,
        }


def _distances(coarse: Record, fine: Record) -> dict[str, dict[str, float]]:
    """A study and its folder ask for the same ones, so they are kept as long as the records."""
    key, reference = (next(iter(record.functions.values())) for record in (coarse, fine))
    if key not in _known or _known[key][0] is not reference:
        _known[key] = reference, grid_distances(coarse.functions, fine.functions)
    return _known[key][1]
