"""The further starts of a semilinear problem."""

import numpy as np

from ssncompare.problems.builtin import Start
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.starts import Attempt, Found, try_starts


def search_from(height: float, problem: EllipticControl, first: Found, attempt: Attempt) -> None:
    """A bump of either sign as the state, `height` times as high as the data."""
    scout = problem.reference if problem.reference.n < problem.n else problem
    bump = scout.operator.solve(np.ones(scout.unknowns))
    bump *= height * scout.state_size / scout.space.norm(bump)
    starts = [
        Start(scout.zero_fields() | {"state": scout.level + sign * bump}, scout) for sign in (1, -1)
    ]
    try_starts(problem, first, attempt, scout, starts)
