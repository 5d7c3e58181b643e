"""Following a path of regularised problems, each started from the last."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol, Self, TypeVar

from numpy.linalg import LinAlgError

from ssncompare.errors import InputError
from ssncompare.linalg.work import metered
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, PointT

_MAX_REJECTIONS = 6

StartT = TypeVar("StartT")


class Referenced(Protocol):
    @property
    def reference(self) -> Self: ...


ProblemT = TypeVar("ProblemT", bound=Referenced)


def on_every_grid(rule: Callable[[ProblemT], float], problem: ProblemT) -> float:
    """A first parameter that is the same for every n, and changes with the units as `rule` does.

    It is the rule's value on the reference grid, times the power of ten that comes nearest to its
    value on this one.
    """
    own = unit = rule(problem)
    # The reference grid's solves are not of this grid's size, and do not count.
    with metered(), suppress(InputError, LinAlgError):
        unit = rule(problem.reference)
    if not (0 < unit < math.inf and 0 < own < math.inf):
        return own
    return unit * 10.0 ** round(math.log10(own / unit))


def follow_path(
    solve: Callable[[float, PointT | StartT], Outcome[PointT]],
    start: StartT,
    log: Log,
    *,
    first: float,
    last: float,
    factor: float,
) -> Iterator[tuple[float, Outcome[PointT]]]:
    """Yield `(parameter, solve(parameter, last point))` for first, first · factor, … up to `last`.

    A stage that fails is tried again nearer to the last success, with the square root of the
    factor. If that does not help, the failure is the final item. The caller may leave early.
    """
    parameter, accepted, rejections = first, None, 0
    point: PointT | StartT = start
    while True:
        # The margin keeps rounding from adding a stage just short of the end.
        if (parameter / last - 1) * (factor - 1) >= -1e-9:
            parameter = last
        log.begin_stage(parameter)
        outcome = solve(parameter, point)
        if outcome.converged:
            yield parameter, outcome
            if parameter == last:
                return
            accepted, point, rejections = parameter, outcome.point, 0
        elif accepted is None or log.exhausted or rejections == _MAX_REJECTIONS:
            yield parameter, outcome
            return
        else:
            factor, rejections = (parameter / accepted) ** 0.5, rejections + 1
        parameter = accepted * factor
