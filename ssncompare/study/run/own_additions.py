"""A `Model`'s own errors and points, applied to one answer."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.problems.base import Problem
from ssncompare.problems.plain import PlainProblem
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.space.sample import Sample
from ssncompare.study.plan.additions import Additions
from ssncompare.study.record import Record


def as_given(problem: Problem) -> Any:
    """What the user's own functions get."""
    return problem.content if isinstance(problem, PlainProblem | StatedProblem) else problem


def shown_fields(problem: Problem, fields: Fields) -> Fields:
    """With the state, if the solver of a `Control` has returned only the control."""
    return problem.presented(fields) if isinstance(problem, StatedProblem) else fields


def add_own_errors(record: Record, additions: Additions, problem: Problem, fields: Fields) -> None:
    """The first of them is the column `error` too, unless the problem has filled that."""
    if additions.errors is None:
        return
    errors, fault = additions.measured_errors(as_given(problem), shown_fields(problem, fields))
    record.row["message"] = "; ".join(filter(None, (record.row["message"], fault)))
    record.errors = [row for row in record.errors if row["norm"] or row["field"] not in errors]
    for name, error in errors.items():
        record.errors.append({"field": name, "norm": "", "error": error, "reference": "exact"})
        if "error" not in record.row:
            record.row |= {"error": error, "error_kind": "exact", "error_in": name}


def with_points(
    samples: dict[str, Sample], additions: Additions, problem: Problem
) -> dict[str, Sample]:
    """With its points, a field can be compared with a finer grid's, and a fault has a place."""
    placed = dict(samples)
    with suppress(Exception):  # The pictures report a fault in the user's function.
        places, times = additions.places(as_given(problem))
        for name in places.keys() & samples.keys():
            points, sample = places[name], samples[name]
            if len(sample.values) == len(points) == len(np.unique(points, axis=0)):
                placed[name] = replace(sample, points=points)
            elif times is not None and sample.shape == (len(times), len(points)):
                rows = np.repeat(times, len(points))[:, None], np.tile(points, (len(times), 1))
                placed[name] = replace(sample, points=np.hstack(rows), coordinates=tuple("txyz"))
    return placed
