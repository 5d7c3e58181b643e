"""The primal-dual active-set method for a box on x itself, and the path that leads to its start."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.operators import Operator
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian, Iterate, magnitudes, shrunk
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.loop import Outcome, Point, System
from ssncompare.space.pointwise import violated
from ssncompare.statement.terms.base import Values


@dataclass
class Partition(Point):
    force: Array
    """f − Qx: the weighted multiplier on the active nodes, and the defect on the others."""
    move: Array
    """What takes the active nodes to their bounds."""
    peak: Array | float = 0.0
    """The largest `magnitudes` of earlier iterates since the force was computed afresh."""


class ActiveSet(System[Partition]):
    """Newton's method for Qx + λ = f, λ = max(0, λ + c(x − upper)) + min(0, λ + c(x − lower))."""

    def __init__(
        self, hessian: Operator, load: Array, lower: Values, upper: Values, diagonal: Array
    ) -> None:
        """Of Q, only products and the `diagonal` are needed, and c is that diagonal.

        Any c gives the same iterates after the first. This one makes the first active set that of
        a projected Jacobi step, and lets no node jump from bound to bound.
        """
        self.hessian, self.load, self.diagonal = hessian, load, diagonal
        self.lower, self.upper = lower, upper

    @abstractmethod
    def solve(self, point: Partition, rhs: Array) -> Array:
        """Solve with Q on the inactive nodes. `rhs` and the answer are 0 on the others."""

    @abstractmethod
    def residual(self, point: Partition) -> float: ...

    def evaluate(self, x: Array) -> Partition:
        return self.partition(x, self.load - self.hessian @ x)

    def partition(self, x: Array, force: Array, active: Array | None = None) -> Partition:
        below, above = self.lower - x, self.upper - x
        active = violated(force / self.diagonal, below, above) if active is None else active
        move = np.where(active > 0, above, np.where(active < 0, below, 0.0))
        point = Partition(x, np.nan, force, move, active=active)
        point.residual = self.residual(point)
        return point

    def direction(self, point: Partition) -> Array:
        rhs = point.force - self.hessian @ point.move if point.move.any() else point.force
        return point.move + point.inactive * self.solve(point, point.inactive * rhs)

    def step(self, point: Partition, direction: Array) -> tuple[float, Partition]:
        assert point.active is not None
        bound = np.where(point.active > 0, self.upper, self.lower)
        x = np.where(point.inactive, point.x + direction, bound)
        # An increment keeps the force's rounding errors, where a fresh product would draw new ones.
        force, load = point.force - self.hessian @ direction, self.load
        peak = np.maximum(point.peak, magnitudes(point.x, load - point.force))
        if shrunk(peak, magnitudes(x, load - force)):
            return 1.0, self.evaluate(x)
        return 1.0, replace(self.partition(x, force), peak=peak)


def moreau_yosida_path(
    system: AugmentedLagrangian, start: Array, *, first: float, last: float, factor: float
) -> Iterator[tuple[float, Outcome[Iterate]]]:
    """The solutions without multipliers, for a growing penalty."""

    def stage(penalty: float, point: Iterate) -> Outcome[Iterate]:
        return system.solve_stage(point, penalty, update=False)

    first = min(first, last)
    point = system.start(start, penalty=first)
    return follow_path(stage, point, system.log, first=first, last=last, factor=factor)
