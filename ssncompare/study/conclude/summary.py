"""A row for each solver's series of runs: its verdict, its rate and its order."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ssncompare.result import Status
from ssncompare.study import columns
from ssncompare.study.conclude.order import supported_order
from ssncompare.study.conclude.rate import run_rates, series_rate
from ssncompare.study.conclude.tables import typed
from ssncompare.study.conclude.verdict import Verdict, verdict


def summary_table(
    runs: pd.DataFrame, iterations: pd.DataFrame, swept: Sequence[str]
) -> pd.DataFrame:
    rates, rows = run_rates(iterations), []
    for _, case in runs.groupby(columns.CASE, sort=False):
        every = [series.sort_values("n") for _, series in case.groupby("solver", sort=False)]
        judged = [(series, _verdict(series)) for series in every]
        rows += [
            _row(each, _reconciled(each, found, judged), rates, swept) for each, found in judged
        ]
    return typed(pd.DataFrame(rows), columns.SUMMARY_COLUMNS, swept)


def _row(
    series: pd.DataFrame, found: Verdict, rates: dict[Any, str], swept: Sequence[str]
) -> dict[str, Any]:
    first, converged = series.iloc[0], series["status"] == Status.CONVERGED
    solved, compared = series[converged], series["agrees"].dropna()
    order, keys = supported_order(solved), solved[columns.RUN].itertuples(index=False, name=None)
    row = {name: first[name] for name in (*columns.SERIES, "side")} | vars(found)
    row |= {
        "verdict": row.pop("name"),
        "rate": series_rate([rates.get(key, "undecided") for key in keys]),
        "order": order.value,
        "order_reason": order.reason,
        "agrees": compared.all() if len(compared) else None,
        "difference": series.loc[
            compared.index if len(compared) else series.index, "difference"
        ].max(),
        "counts": " ".join(series["iterations"].astype(str).where(converged, "-")),
        "failures": len(series) - len(solved),
    }
    return row | {name: first[name] for name in swept if f"{name}=" in first["parameters"]}


def _verdict(series: pd.DataFrame) -> Verdict:
    if (series["status"] != Status.CONVERGED).any():
        return Verdict("undecided", reason="a run failed")
    return verdict(series["n"].tolist(), series["iterations"].tolist())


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
            reason = f"{other['solver'].iloc[0]} has such counts too, and is {name} on more grids"
            return replace(
                found,
                name="undecided",
                exponent=float("nan"),
                reason=reason,
                next_size=int(further[0]),
            )
    return found
