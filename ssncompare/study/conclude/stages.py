"""Steps by regularisation parameter: theory promises mesh independence only for a fixed one."""

from dataclasses import dataclass

import pandas as pd

_LEAST_GRIDS = 3


@dataclass(frozen=True)
class Stages:
    """One solver's converged runs on one case."""

    shared: pd.DataFrame
    """Steps, with a row for each parameter that several grids follow, and a column for each n."""
    totals: pd.Series
    counts: pd.Series
    """The number of stages, by n."""

    @classmethod
    def of(cls, history: pd.DataFrame) -> "Stages | None":
        """None unless the runs have several stages."""
        steps = history[history["iteration"] > 0]
        by_size = steps.groupby("n")
        counts = by_size["stage"].nunique()
        if len(counts) < 2 or counts.max() < 2:
            return None
        # Rounding in a product of factors must not split a row.
        parameters = steps["parameter"].map(lambda value: float(f"{value:.9g}"))
        table = steps.groupby([parameters, "n"]).size().unstack().reindex(columns=counts.index)
        followed = parameters.dropna()
        table = table.sort_index(ascending=followed.empty or followed.iloc[0] <= followed.median())
        shared = table[table.count(axis=1) >= min(_LEAST_GRIDS, len(counts))]
        return cls(shared, by_size.size(), counts)
