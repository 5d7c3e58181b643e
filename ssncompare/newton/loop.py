"""The one Newton loop. It owns counting, caps, and the tests for cycles and breakdown."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Generic, TypeVar

import numpy as np

from ssncompare.arrays import Array, Mask
from ssncompare.newton.log import Log
from ssncompare.result import Status


@dataclass
class Point:
    """An iterate. A system's subclass adds whatever its Newton step can reuse."""

    x: Array
    residual: float
    """The dimensionless norm of F(x), with the quadrature weights."""
    _: KW_ONLY
    active: Array | None = None
    """A small integer for each node: 0 where inactive, else a label for the active constraint."""

    @property
    def inactive(self) -> Mask:
        return np.asarray(self.active == 0)

    @property
    def active_count(self) -> int | None:
        return None if self.active is None else int(np.count_nonzero(self.active))


PointT = TypeVar("PointT", bound=Point)


class System(ABC, Generic[PointT]):
    """A Newton-differentiable equation F(x) = 0."""

    @abstractmethod
    def evaluate(self, x: Array) -> PointT: ...

    @abstractmethod
    def direction(self, point: PointT) -> Array:
        """−G(x)⁻¹F(x), exact or inexact. May raise `LinAlgError`."""

    def step(self, point: PointT, direction: Array) -> tuple[float, PointT]:
        """The step length and the next iterate: a full step, unless a line search overrides it.

        A length of 0 says that no progress is possible.
        """
        return 1.0, self.evaluate(point.x + direction)

    def watched(self, point: PointT) -> Array | None:
        """If x changes its meaning between stages, a quantity that does not, for error ratios."""
        return None


@dataclass
class Outcome(Generic[PointT]):
    point: PointT
    status: Status
    steps: int

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED


def newton(
    system: System[PointT],
    start: Array | PointT,
    log: Log,
    tolerance: float,
    *,
    reduction: float = 0.0,
    max_steps: int | None = None,
    stop: Callable[[PointT, PointT], bool] | None = None,
) -> Outcome[PointT]:
    """Iterate until the residual is at most `tolerance`, or `reduction` times the first.

    `stop(previous, current)` is a further test of convergence, such as `same_active_set`.
    `max_steps` caps this call, and the log caps the whole solve.
    """
    point, steps = system.evaluate(start) if isinstance(start, np.ndarray) else start, 0
    if not log.history:
        log.keep(point)
    log.record_start(point.residual, point.active_count)
    log.begin_sequence(point.x, system.watched(point), point.residual)
    tolerance = max(tolerance, reduction * point.residual)
    visited = {_signature(point)}
    while not (np.isfinite(point.residual) and point.residual <= tolerance):
        if not np.isfinite(point.residual):
            return Outcome(point, Status.DIVERGED, steps)
        if log.exhausted or steps == max_steps:
            return Outcome(point, Status.MAX_ITERATIONS, steps)
        try:
            length, following = system.step(point, system.direction(point))
        except np.linalg.LinAlgError:
            length, following = 0.0, point
        steps += 1
        log.record_step(following.residual, length, following.active_count)
        if length == 0:
            return Outcome(point, Status.DIVERGED, steps)
        previous, point = point, following
        log.keep(point)
        log.record_iterate(point.x, system.watched(point), point.residual)
        if point.residual <= tolerance or (stop and stop(previous, point)):
            break
        del previous  # An iterate holds about ten vectors, which the next step need not carry.
        if (signature := _signature(point)) in visited:
            return Outcome(point, Status.CYCLED, steps)
        visited.add(signature)
    return Outcome(point, Status.CONVERGED, steps)


def same_active_set(previous: Point, current: Point) -> bool:
    """After a full, exact step on a piecewise linear system, this means that it is solved."""
    assert previous.active is not None and current.active is not None
    return np.array_equal(previous.active, current.active)


def _signature(point: Point) -> tuple[int, str]:
    """Equal for iterates with the same active set and, to ten digits, the same residual."""
    pattern = point.x.astype(np.float32) if point.active is None else point.active
    return zlib.crc32(pattern.tobytes()), f"{point.residual:.9e}"
