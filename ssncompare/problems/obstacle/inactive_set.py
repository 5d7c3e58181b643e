"""The obstacle problem's active-set step: a solve with K on the inactive nodes."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np

from ssncompare.arrays import Array, LinearMap, Mask, Sparse
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.geometric import GeometricMultigrid
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.linalg.work import one_solve
from ssncompare.newton.active_set import ActiveSet, Partition
from ssncompare.newton.log import Log
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.space.base import Space
from ssncompare.space.scale import ratio, working_scale

# Up to this many nodes on the free boundary, by n and in all, a dense system on them is fastest.
_LONGEST_RIM = 6
_LARGEST_DENSE = 10_000
_FORCING = 1e-3
_SETTLED = 5e-4
_REBUILD_SHARE = 0.02


class Contact(ActiveSet):
    """By the capacitance method where sine transforms apply, else by a factorisation."""

    def __init__(self, problem: Obstacle) -> None:
        super().__init__(problem.form, problem.operator.stiffness.diagonal())
        self.problem = problem

    def residual(self, point: Partition) -> float:
        return self._relative(point, point.move + self._displacement(point.inactive * point.force))

    def solve(self, point: Partition, rhs: Array) -> Array:
        problem, operator, step = self.problem, self.problem.operator, np.zeros_like(rhs)
        if operator.sine is not None and problem.space.dimension == 2:
            # Holding the active nodes that have a free neighbour cuts off all the others.
            rim = np.flatnonzero((operator.stiffness @ point.inactive != 0) & ~point.inactive)
            if len(rim) <= min(_LONGEST_RIM * problem.n, _LARGEST_DENSE):
                return operator.sine.solve_pinned(rhs, rim)
        if (free := np.flatnonzero(point.inactive)).size:
            step[free] = self._solve_block(point, operator.stiffness[free][:, free], rhs)
        return step

    def _solve_block(self, point: Partition, block: Sparse, rhs: Array) -> Array:
        problem = self.problem
        solver = elliptic_solver(
            block, problem.space.dimension, symmetric=problem.operator.symmetric
        )
        return solver.solve(rhs[point.inactive])

    def _displacement(self, force: Array) -> Array:
        """As large as any that the force can cause."""
        return self.problem.operator.inverse_norm * force / self.problem.weights

    def _relative(self, point: Partition, displacement: Array) -> float:
        size = self.problem.space.norm(displacement)
        return ratio(size, working_scale(point.x, self.problem.weights) or size)


class InexactContact(Contact):
    """The same, with a few multigrid-preconditioned CG steps in place of a factorisation."""

    def __init__(
        self, problem: Obstacle, spaces: Sequence[Space], log: Log, tolerance: float
    ) -> None:
        """`spaces` are the problem's own and the coarser ones, finest first."""
        super().__init__(problem)
        self.spaces, self.log, self.tolerance = spaces, log, tolerance
        self._multigrid: GeometricMultigrid | None = None
        self._free = self._free_at_set_up = np.ones(problem.unknowns, dtype=bool)

    def _solve_block(self, point: Partition, block: Sparse, rhs: Array) -> Array:
        # The residual that the step leaves if it does not change the active set.
        left = self._relative(point, self._displacement(rhs))
        # Only once the active set has nearly settled is it worth solving to the end.
        enough = 0.3 * self.tolerance / max(left, self.tolerance)
        moved, self._free = np.count_nonzero(point.inactive != self._free), point.inactive
        forcing = enough if moved < _SETTLED * block.shape[0] else max(enough, _FORCING)
        with suppress(np.linalg.LinAlgError):
            cycle = self._cycle(block, point.inactive)
            with one_solve():
                solution = conjugate_gradients(
                    block.dot, rhs[point.inactive], forcing, precondition=cycle, max_steps=60
                )
            self.log.linear_iterations += solution.steps
            if solution.converged:
                return solution.x
        # Strong anisotropy or jumps in the coefficients defeat the grids' own prolongations.
        return super()._solve_block(point, block, rhs)

    def _cycle(self, block: Sparse, free: Mask) -> LinearMap:
        if self._multigrid is None or np.mean(free != self._free_at_set_up) > _REBUILD_SHARE:
            self._multigrid = GeometricMultigrid(block, free, self._prolongations)
            self._free_at_set_up = free
        else:
            self._multigrid.update(block, free)
        return self._multigrid.cycle

    @cached_property
    def _prolongations(self) -> list[Sparse]:
        pairs = pairwise(self.spaces)
        return [
            fine.prolongation(coarse)[fine.interior][:, coarse.interior] for fine, coarse in pairs
        ]
