"""Choosing rows of a study's tables, and arranging one of their columns as a table of its own."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssncompare.errors import InputError, suggestion
from ssncompare.result import ANSWERED
from ssncompare.study.conclude.tables import Tables
from ssncompare.study.store.results import swept_names

Names = str | Sequence[str] | None

_OF_ERRORS = {"errors": ["error", "order"], "orders": ["order"]}


def chosen(frame: pd.DataFrame, where: Mapping[str, Any]) -> pd.DataFrame:
    """The rows that have these values, or one of a list of values. None stands for any."""
    for name, wanted in where.items():
        if name not in frame:
            raise InputError(f"there is no column '{name}'; {suggestion(name, frame.columns)}")
        if wanted is None:
            continue
        keep = np.zeros(len(frame), dtype=bool)
        for value in wanted if isinstance(wanted, list | tuple | np.ndarray) else [wanted]:
            if not (found := np.array([_same(entry, value) for entry in frame[name]])).any():
                known = ", ".join(map(str, frame[name].dropna().unique()))
                raise InputError(f"no row has {name} = {value!r}; there are {known}")
            keep |= found
        frame = frame[keep]
    return frame


def pivot(
    tables: Tables, values: str, rows: Names, columns: Names, where: Mapping[str, Any]
) -> pd.DataFrame:
    """Each cell holds one run's number. Nothing is averaged."""
    swept = swept_names(tables.manifest["models"])
    if values in _OF_ERRORS:
        frame, shown, keys = tables.errors, _OF_ERRORS[values], ["field", "norm"]
    else:
        frame, shown, keys = tables.runs, ["iterations" if values == "counts" else values], []
        if shown[0] not in frame:
            known = ["counts", *_OF_ERRORS, *frame.columns]
            raise InputError(f"unknown values '{values}'; {suggestion(values, known)}")
    if frame.empty:
        raise InputError("the study has no errors; they need [exact], or at least two grids")
    frame = chosen(frame, where)
    if not keys and "iterations" in shown[0]:
        # The steps of a failed run are no count of a solve.
        frame = frame.assign(**{shown[0]: frame[shown[0]].where(frame["status"].isin(ANSWERED))})
    frame = _with_h_of_failed_runs(frame)
    down, across = _names(rows, frame), _names(columns, frame)
    if twice := [name for name in down + across if (down + across).count(name) > 1]:
        raise InputError(f"'{twice[0]}' is named twice among the rows and columns")
    if not {"n", "h"} & {*down, *across}:
        (down if (keys and rows is None) or columns is not None else across).append("n")
    if keys and columns is None:
        across += [name for name in keys if name not in down]
    # Whatever else tells two runs apart becomes an outer level of the rows.
    outer: list[str] = []
    for name in ("model", "solver", *swept, "parameters", *keys, "n"):
        given = [*outer, *down, *across]
        if name not in given and (frame.groupby(given, dropna=False)[name].nunique() > 1).any():
            outer.append(name)
    down = outer + down or ["solver"]
    cells = frame[shown].set_axis(_index(frame, down + across))
    table = cells.unstack(list(range(len(down), len(down + across)))) if across else cells
    table = table.reindex(_in_order(frame, down))
    if not across:
        return table
    wanted = _in_order(frame, across)
    if len(shown) == 1:
        return table[shown[0]].reindex(columns=wanted)
    pairs = [
        (*label, name) for label in wanted.to_frame().itertuples(index=False) for name in shown
    ]
    table = table.reorder_levels([*range(1, len(across) + 1), 0], axis="columns")
    return table.reindex(columns=pd.MultiIndex.from_tuples(pairs, names=[*across, None]))


def _same(entry: Any, value: Any) -> bool:
    if isinstance(entry, Real) and isinstance(value, Real):
        return bool(np.isclose(float(entry), float(value), rtol=1e-12, atol=0))
    return entry is not pd.NA and bool(entry == value)


def _names(names: Names, frame: pd.DataFrame) -> list[str]:
    listed = [] if names is None else [names] if isinstance(names, str) else list(names)
    for name in listed:
        if name not in frame:
            raise InputError(f"there is no column '{name}'; {suggestion(str(name), frame.columns)}")
    return listed


def _with_h_of_failed_runs(frame: pd.DataFrame) -> pd.DataFrame:
    """A run that was stopped has not told its h, but another on the same grid may have."""
    return frame.assign(h=frame["h"].fillna(frame.groupby(["model", "n"])["h"].transform("max")))


def _index(frame: pd.DataFrame, names: list[str]) -> pd.Index:
    return pd.MultiIndex.from_frame(frame[names]) if len(names) > 1 else pd.Index(frame[names[0]])


def _in_order(frame: pd.DataFrame, names: list[str]) -> pd.Index:
    """Grids run from coarse to fine, and everything else as in the study."""
    ranks = {
        name: frame["n"]
        if name == "n"
        else -frame["h"]
        if name == "h"
        else frame[name].factorize()[0]
        for name in names
    }
    order = pd.DataFrame(ranks, index=frame.index).sort_values(names, kind="stable").index
    return _index(frame.loc[order], names).unique()
