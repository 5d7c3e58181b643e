"""The obstacle problem's active-set step: a solve with K on the inactive nodes."""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.geometric import MAX_CYCLES, Cycle, Hierarchy
from ssncompare.linalg.krylov import in_energy_norm
from ssncompare.linalg.work import count_solves
from ssncompare.newton.active_set import ActiveSet, Partition
from ssncompare.newton.log import Log
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.space.scale import ratio, working_scale

# Up to this many nodes on the free boundary, by n and in all, a dense system on them is fastest.
_LONGEST_RIM = 6
_LARGEST_DENSE = 10_000
_FORCING = 1e-3
_SETTLED = 5e-4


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
            block, dimension = operator.stiffness[free][:, free], problem.space.dimension
            solver = elliptic_solver(block, dimension, symmetric=operator.symmetric)
            step[free] = solver.solve(rhs[free])
        return step

    def _displacement(self, force: Array) -> Array:
        """As large as any that the force can cause."""
        return self.problem.operator.inverse_norm * force / self.problem.weights

    def _relative(self, point: Partition, displacement: Array) -> float:
        size = self.problem.space.norm(displacement)
        return ratio(size, working_scale(point.x, self.problem.weights) or size)


class InexactContact(Contact):
    """The same, with a few multigrid-preconditioned CG steps wherever they converge."""

    def __init__(self, problem: Obstacle, hierarchy: Hierarchy, log: Log, tolerance: float) -> None:
        super().__init__(problem)
        self.hierarchy: Hierarchy | None = hierarchy
        self.log, self.tolerance = log, tolerance
        self._free = np.ones(problem.unknowns, dtype=bool)

    def solve(self, point: Partition, rhs: Array) -> Array:
        free, matrix = point.inactive, self.problem.operator.stiffness
        # The residual that the step leaves if it does not change the active set.
        left = self._relative(point, self._displacement(rhs))
        # Only once the active set has nearly settled is it worth solving to the end.
        enough = 0.3 * self.tolerance / max(left, self.tolerance)
        moved, self._free = np.count_nonzero(free != self._free), free
        forcing = enough if moved < _SETTLED * len(free) else max(enough, _FORCING)
        if self.hierarchy:
            cycle = Cycle(self.hierarchy, 0.0, ~free)
            found = in_energy_norm(matrix.dot, rhs, forcing, cycle, MAX_CYCLES)
            self.log.linear_iterations += found.steps
            if found.converged:
                count_solves()
                return found.x
            self.hierarchy = None
        return super().solve(point, rhs)
