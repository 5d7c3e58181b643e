"""Further starts for a problem that is not convex.

A side's module may define `search(problem, first, attempt)`. It gets the outcome of the usual
start, and calls `attempt` for its own others. The harness keeps the best answer, and the books.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.problems.builtin import BuiltinProblem, Start

ProblemT = TypeVar("ProblemT", bound=BuiltinProblem[Any])


class Found(NamedTuple):
    """An answer that the judge accepts, or else no fields and an infinite objective."""

    fields: Fields
    objective: float = np.inf
    objective_scale: float = 0.0

    def beats(self, other: "Found") -> bool:
        """By enough that rounding does not decide which start an answer is credited to."""
        return self.objective < other.objective - 0.1 * RESIDUAL_LIMIT * other.objective_scale


Attempt = Callable[[BuiltinProblem[Any]], Found]


def try_starts(
    problem: ProblemT, first: Found, attempt: Attempt, scout: ProblemT, starts: Iterable[Start]
) -> Found:
    """Try starts on the grid of `scout`, and on the problem's own only one that does better."""
    usual = best = first if scout is problem else attempt(scout)
    for start in starts:
        if (found := attempt(scout.started_from(start))).beats(best):
            best = found
    if scout is problem:
        return best
    if best.fields and (best is not usual or not first.fields):
        refined = attempt(problem.started_from(Start(best.fields, scout, near=True)))
        return refined if refined.beats(first) else first
    return first
