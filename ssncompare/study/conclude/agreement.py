"""When two answers agree."""

import math
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from ssncompare.problems.base import ERROR_LIMIT
from ssncompare.space.sample import Sample
from ssncompare.space.scale import apparent_objective_scale, apparent_scale, ratio
from ssncompare.study.record import Record

FIELD_LIMIT = ERROR_LIMIT
OBJECTIVE_LIMIT = 1e-6


class Opinion(StrEnum):
    """What IPOPT does when it is started from Newton's answer."""

    CONFIRMS = "confirms"
    IMPROVES = "improves"
    INCONCLUSIVE = "inconclusive"


class Answer(NamedTuple):
    """The compared field and the objective, each with the scale that the judge found for it."""

    sample: Sample
    scale: float
    objective: float
    objective_scale: float
    variables: Mapping[str, Sample] | None = None
    """For a model that its NLP judges: answers are compared in all of these that they share."""

    @classmethod
    def of(cls, record: Record) -> "Answer":
        sample, row = record.sample, record.row
        assert sample is not None
        if "error_scale" in row:
            scales = row["error_scale"], row["objective"], row["objective_scale"]
            return cls(sample, *scales, record.fields if record.judge == "nlp" else None)
        # Release 1 stored no scales.
        size = apparent_objective_scale(row["objective"], row["objective_size"])
        return cls(sample, apparent_scale(sample).size, row["objective"], size)


class Distance(NamedTuple):
    """Relative distances in the compared field and in the objective."""

    field: float
    objective: float

    @property
    def agrees(self) -> bool:
        return self.field <= FIELD_LIMIT and self.objective <= OBJECTIVE_LIMIT


def distance(answer: Answer, reference: Answer) -> Distance:
    gap = abs(answer.objective - reference.objective)
    if answer.variables and reference.variables:
        field = max(
            field_distances(answer.variables, reference.variables).values(), default=math.inf
        )
    else:
        field = ratio(answer.sample.distance(reference.sample), max(answer.scale, reference.scale))
    return Distance(field, ratio(gap, max(answer.objective_scale, reference.objective_scale)))


def field_distances(first: Mapping[str, Sample], second: Mapping[str, Sample]) -> dict[str, float]:
    """For each field that both have, relative to its variation."""
    return {
        name: ratio(own.distance(other), max(apparent_scale(each).size for each in (own, other)))
        for name, own in first.items()
        if (other := second.get(name)) and other.values.shape == own.values.shape
    }
