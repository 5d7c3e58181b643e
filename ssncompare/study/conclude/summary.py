"""A row for each solver's series of runs: its verdict, its rate and its order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ssncompare.result import ANSWERED, Status
from ssncompare.study import columns
from ssncompare.study.conclude.order import supported_order
from ssncompare.study.conclude.rate import run_rates, series_rate, terminates
from ssncompare.study.conclude.tables import typed
from ssncompare.study.conclude.verdict import Verdict, verdict

TO_TOLERANCE = "iterations_to_tolerance"


def summary_table(
    runs: pd.DataFrame, iterations: pd.DataFrame, swept: Sequence[str]
) -> pd.DataFrame:
    rates, rows = run_rates(iterations), []
    histories = iterations.groupby(columns.RUN, sort=False)
    terminating = {key for key, history in histories if terminates(history)}
    for _, case in runs.groupby(columns.CASE, sort=False):
        every = [series.sort_values("n") for _, series in case.groupby("solver", sort=False)]
        judged = [(series, _verdict(series)) for series in every]
        rows += [
            _row(each, _reconciled(each, found, judged), rates, terminating, swept)
            for each, found in judged
        ]
    return typed(pd.DataFrame(rows), columns.SUMMARY_COLUMNS, swept)


def verdict_to_tolerance(series: pd.DataFrame) -> Verdict | None:
    """The verdict on one solver's steps to the judge's accuracy, on the grids that have them."""
    if TO_TOLERANCE not in series or series[TO_TOLERANCE].isna().all():
        return None
    known = series[series[TO_TOLERANCE].notna() | ~series["status"].isin(ANSWERED)]
    return _verdict(known.assign(iterations=known[TO_TOLERANCE]))


def _row(
    series: pd.DataFrame,
    found: Verdict,
    rates: dict[Any, str],
    terminating: set[Any],
    swept: Sequence[str],
) -> dict[str, Any]:
    first, converged = series.iloc[0], series["status"].isin(ANSWERED)
    unjudged = series["status"] == Status.UNJUDGED
    counts = series["iterations"].astype(str) + unjudged.map({True: "?", False: ""})
    solved, compared = series[converged], series["agrees"].dropna()
    order, to_tolerance = supported_order(solved), verdict_to_tolerance(series)
    keys = list(solved[columns.RUN].itertuples(index=False, name=None))
    run_names = [rates.get(key, "undecided") for key in keys]
    rate, terminations = series_rate(run_names), len(terminating.intersection(keys))
    row = {name: first[name] for name in (*columns.SERIES, "side")} | vars(found)
    row |= {
        "verdict": row.pop("name"),
        "verdict_to_tolerance": to_tolerance.name if to_tolerance else "",
        "rate": rate,
        "finite_termination": rate == "superlinear"
        and (keys[-1] in terminating or 2 * terminations > run_names.count("superlinear")),
        "order": order.value,
        "order_reason": order.reason,
        "agrees": compared.all() if len(compared) else None,
        "difference": series.loc[
            compared.index if len(compared) else series.index, "difference"
        ].max(),
        "counts": " ".join(counts.where(converged, "-")),
        "unjudged": unjudged.sum(),
        "failures": len(series) - len(solved),
    }
    return row | {name: first[name] for name in swept if f"{name}=" in first["parameters"]}


def _verdict(series: pd.DataFrame) -> Verdict:
    if not series["status"].isin(ANSWERED).all():
        return Verdict("undecided", reason="a run failed")
    h = series["h"].tolist() if series["own_mesh"].fillna(False).all() else None
    return verdict(series["n"].tolist(), series["iterations"].tolist(), h=h)


def _reconciled(
    series: pd.DataFrame, found: Verdict, judged: Sequence[tuple[pd.DataFrame, Verdict]]
) -> Verdict:
    """IPOPT's verdict on some grids does not stand against its own on these and more."""
    counts = series.set_index("n")["iterations"]
    if found.name == "undecided" or series["side"].iloc[0] != "ipopt":
        return found
    for other, theirs in judged:
        longer = other.set_index("n")["iterations"]
        further = longer.index.difference(counts.index)
        if other["side"].iloc[0] != "ipopt" or len(longer) != len(counts) + len(further):
            continue
        name = theirs.name
        if further.size and name != found.name and (longer - counts).abs().max() <= 1:
            reason = (
                f"{other['solver'].iloc[0]} takes the same steps to within one, and its verdict "
                f"on more grids is '{name}'"
            )
            return replace(
                found,
                name="undecided",
                exponent=float("nan"),
                falling=False,
                reason=reason,
                next_size=int(further[0]),
            )
    return found
