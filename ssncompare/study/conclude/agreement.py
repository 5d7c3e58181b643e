"""When two answers agree."""

from typing import NamedTuple

from ssncompare.space.sample import Sample, relative
from ssncompare.study.record import Record

FIELD_LIMIT = 1e-5
OBJECTIVE_LIMIT = 1e-6


class Answer(NamedTuple):
    sample: Sample
    objective: float
    objective_size: float

    @classmethod
    def of(cls, record: Record) -> "Answer":
        assert record.sample is not None
        return cls(record.sample, record.row["objective"], record.row["objective_size"])


class Distance(NamedTuple):
    """Relative distances in the compared field and in the objective."""

    field: float
    objective: float

    @property
    def agrees(self) -> bool:
        return self.field <= FIELD_LIMIT and self.objective <= OBJECTIVE_LIMIT


def distance(answer: Answer, reference: Answer) -> Distance:
    gap = abs(answer.objective - reference.objective)
    return Distance(
        answer.sample.difference(reference.sample),
        relative(gap, abs(reference.objective), reference.objective_size),
    )
