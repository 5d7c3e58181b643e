"""The primal-dual active-set method for a box on x itself, and the path that leads to its start."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array
from ssncompare.convex.composite import Composite
from ssncompare.convex.terms import Piecewise
from ssncompare.newton.continuation import follow_path, on_every_grid
from ssncompare.newton.lagrangian import SHRINKAGE, Iterate, Lagrangian
from ssncompare.newton.loop import Outcome, Point, System
from ssncompare.space.pointwise import violated


@dataclass
class Partition(Point):
    force: Array
    """f − Qx: the weighted multiplier on the active nodes, and the defect on the others."""
    move: Array
    """What takes the active nodes to their bounds."""


class ActiveSet(System[Partition]):
    """Newton's method for Qx + λ = f, λ = max(0, λ + c(x − upper)) + min(0, λ + c(x − lower))."""

    def __init__(self, form: Composite, diagonal: Array) -> None:
        """`diagonal` is that of Q. Any c gives the same iterates after the first; this one makes
        the first active set a projected Jacobi step, and no node jump from bound to bound."""
        (part,) = form.parts
        assert isinstance(part.term, Piecewise)
        self.form, self.diagonal, self.lower, self.upper = (
            form,
            diagonal,
            part.term.low,
            part.term.high,
        )

    @abstractmethod
    def solve(self, point: Partition, rhs: Array) -> Array:
        """Solve with Q on the inactive nodes. `rhs` and the answer are 0 on the others."""

    @abstractmethod
    def residual(self, point: Partition) -> float: ...

    def evaluate(self, x: Array) -> Partition:
        return self.partition(x, self.form.load - self.form.hessian @ x)

    def partition(self, x: Array, force: Array, active: Array | None = None) -> Partition:
        below, above = self.lower - x, self.upper - x
        active = violated(force / self.diagonal, below, above) if active is None else active
        move = np.where(active > 0, above, np.where(active < 0, below, 0.0))
        point = Partition(x, np.nan, force, move, active=active)
        point.residual = self.residual(point)
        return point

    def direction(self, point: Partition) -> Array:
        rhs = point.force - self.form.hessian @ point.move if point.move.any() else point.force
        return point.move + point.inactive * self.solve(point, point.inactive * rhs)

    def step(self, point: Partition, direction: Array) -> tuple[float, Partition]:
        assert point.active is not None
        bound = np.where(point.active > 0, self.upper, self.lower)
        x = np.where(point.inactive, point.x + direction, bound)
        if np.abs(point.x).max() > SHRINKAGE * np.abs(x).max():
            return 1.0, self.evaluate(x)
        # An increment keeps the force's rounding errors, where a fresh product would draw new ones.
        return 1.0, self.partition(x, point.force - self.form.hessian @ direction)


def moreau_yosida_path(
    system: Lagrangian, start: Array, *, first: float, last: float, factor: float
) -> Iterator[tuple[float, Outcome[Iterate]]]:
    """The solutions without multipliers, for a growing penalty."""

    def stage(penalty: float, point: Iterate) -> Outcome[Iterate]:
        return system.solve_stage(point, penalty, update=False)

    if not start.any():  # A warm start continues the coarser grid's path.
        first = min(on_every_grid(first), last)
    point = system.start(start, penalty=first)
    return follow_path(stage, point, system.log, first=first, last=last, factor=factor)
