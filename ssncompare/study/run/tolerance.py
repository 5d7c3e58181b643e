"""The first step from which a solver's iterates stay within the judge's limit of its answer."""

from collections.abc import Iterable

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.linalg.iterates import StatementFields
from ssncompare.problems.base import ERROR_LIMIT, Problem
from ssncompare.problems.plain import PlainProblem
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.problems.translated import TranslatedProblem
from ssncompare.study.run.judge import Judged


def steps_to_tolerance(
    judged: Judged, backwards: Iterable[tuple[int, Fields]], skipped: int = 0
) -> int | None:
    """`backwards` gives steps and iterates from the last to the first. The steps on coarser grids
    are `skipped`. It is None unless the iterates end at the accepted answer, and reach back to the
    start or to one that is outside the limit.
    """
    if judged.result.iterations == 0:
        return 0
    within = None
    for step, fields in backwards:
        if step < skipped:
            return within
        if not _distance(judged, fields) <= ERROR_LIMIT * judged.scale.size:
            return within
        if (within := step - skipped) == 0:
            return 0
    return None


def as_answer(problem: Problem, iterate: Fields) -> Fields:
    """An iterate as the fields that a solver would return if it stopped there."""
    if not isinstance(iterate, StatementFields):
        return problem.as_answer(iterate) if isinstance(problem, TranslatedProblem) else iterate
    assert isinstance(problem, TranslatedProblem | StatedProblem)
    fields = dict(iterate)
    if "control" in fields and "state" not in fields:
        fields["state"] = problem.statement.equation.state(fields["control"])  # type: ignore[union-attr]
    return problem.from_statement(fields)


def _distance(judged: Judged, iterate: Fields) -> float:
    assert judged.sample is not None
    problem = judged.problem
    try:
        with np.errstate(all="ignore"):
            fields = as_answer(problem, iterate)
            if isinstance(problem, PlainProblem):  # It compares the first of the fields.
                fields = {name: fields[name] for name in judged.result.fields if name in fields}
            return problem.compared(fields).distance(judged.sample)
    except Exception:  # A user's unknowns need not be the fields that the problem compares.
        return np.inf
