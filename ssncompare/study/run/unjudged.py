"""An answer on a grid that the model declares too large for its judge."""

import numpy as np

from ssncompare.problems.base import Problem
from ssncompare.problems.plain import PlainProblem
from ssncompare.result import Result, Status
from ssncompare.study.run.judge import Judged


def unjudged(problem: Problem, result: Result, seconds: float) -> Judged:
    """A failure stands. Success is only the solver's word, so the run is never `converged`."""
    status, note = Status(result.status), "nothing has checked this, as n exceeds max_judged_size"
    judged = Judged(
        problem, result, seconds, status, "; ".join(filter(None, (result.message, note)))
    )
    if isinstance(problem, PlainProblem):  # Only its NLP knows the number, and is not built.
        judged.unknowns = sum(np.size(values) for values in result.fields.values())
    if not result.converged:
        return judged
    if result.fields and all(np.isfinite(values).all() for values in result.fields.values()):
        judged.status, judged.errors = Status.UNJUDGED, problem.errors(result.fields)
    else:
        judged.status, judged.message = Status.DIVERGED, "the fields are missing or not finite"
    return judged
