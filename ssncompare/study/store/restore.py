"""Rows of runs.csv whose records are gone, so that the next sweep does not drop them."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import pandas as pd

from ssncompare.result import Step
from ssncompare.study.columns import RUN
from ssncompare.study.record import Record


def restored_records(
    runs: pd.DataFrame, iterations: pd.DataFrame, errors: pd.DataFrame
) -> Iterator[Record]:
    measured = dict(iter(errors.groupby(RUN)))
    steps = dict(iter(iterations.groupby(RUN)))
    known = {each.name for each in fields(Step)}
    for row in map(_plain, runs.to_dict("records")):
        history = steps.get(tuple(row[name] for name in RUN), iterations[:0]).to_dict("records")
        history = [{k: v for k, v in _plain(step).items() if k in known} for step in history]
        own = measured.get(tuple(row[name] for name in RUN), errors[:0])
        kept = list(map(_plain, own[["field", "norm", "error", "reference"]].to_dict("records")))
        yield Record(row, [Step(**step) for step in history], restored=True, errors=kept)


def _plain(row: dict[Any, Any]) -> dict[str, Any]:
    return {name: None if pd.isna(value) else value for name, value in row.items()}
