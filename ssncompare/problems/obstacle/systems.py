"""The optimality system of the obstacle problem, exact and penalised."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, LinearMap, Mask, Sparse
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.geometric import GeometricMultigrid
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.space.base import Space
from ssncompare.space.pointwise import excess, violated
from ssncompare.space.sample import norm, relative

# Up to this many nodes on the free boundary, by n and in all, a dense system on them is fastest.
_LONGEST_RIM = 6
_LARGEST_DENSE = 10_000
_FORCING = 1e-3
_SETTLED = 5e-4
_REBUILD_SHARE = 0.02


@dataclass
class Iterate(Point):
    multiplier: Array
    defect: Array
    """f − A u − λ."""


class ActiveSet(System[Iterate]):
    """The unregularised system, on which Newton's method is the primal-dual active-set method."""

    def __init__(self, problem: Obstacle) -> None:
        self.problem = problem
        # Any c gives the same iterates after the first. This one keeps a node from jumping from
        # one obstacle to the other, and makes the first active set a projected Jacobi step.
        self.compliance = problem.operator.weights / problem.operator.stiffness.diagonal()

    def evaluate(self, x: Array) -> Iterate:
        problem = self.problem
        force = problem.multiplier(x)
        active = violated(x + self.compliance * force, problem.lower, problem.upper)
        residual = problem.complementarity(x, force)
        return Iterate(x, residual, force * (active != 0), force * (active == 0), active=active)

    def direction(self, point: Iterate) -> Array:
        problem, operator = self.problem, self.problem.operator
        assert point.active is not None
        obstacle = np.where(point.active > 0, problem.upper, problem.lower)
        step = np.where(point.inactive, 0.0, obstacle - point.x)
        rhs = operator.weights * point.defect - operator.stiffness @ step
        if operator.sine is not None and problem.space.dimension == 2:
            # Holding the active nodes that have a free neighbour cuts off all the others.
            rim = np.flatnonzero((operator.stiffness @ point.inactive != 0) & ~point.inactive)
            if len(rim) <= min(_LONGEST_RIM * problem.n, _LARGEST_DENSE):
                inside = operator.sine.solve_pinned(rhs * point.inactive, rim)
                return np.where(point.inactive, inside, step)
        if (free := np.flatnonzero(point.inactive)).size:
            step[free] = self._solve(point, operator.stiffness[free][:, free], rhs[free])
        return step

    def _solve(self, point: Iterate, block: Sparse, rhs: Array) -> Array:
        return elliptic_solver(block, self.problem.space.dimension, symmetric=True).solve(rhs)


class InexactActiveSet(ActiveSet):
    """The same, with a few multigrid-preconditioned CG steps in place of a factorisation."""

    def __init__(
        self, problem: Obstacle, spaces: Sequence[Space], log: Log, tolerance: float
    ) -> None:
        """`spaces` are the problem's own and the coarser ones, finest first."""
        super().__init__(problem)
        self.spaces, self.log, self.tolerance = spaces, log, tolerance
        self._multigrid: GeometricMultigrid | None = None
        self._free = self._free_at_set_up = np.ones(problem.unknowns, dtype=bool)

    def _solve(self, point: Iterate, block: Sparse, rhs: Array) -> Array:
        problem, weights = self.problem, self.problem.operator.weights[point.inactive]
        # The residual that the step leaves if it does not change the active set.
        left = problem.operator.inverse_norm * norm(rhs / weights, weights)
        left = relative(left, problem.space.norm(point.x), problem.natural_size)
        # Only once the active set has nearly settled is it worth solving to the end.
        enough = 0.3 * self.tolerance / max(left, self.tolerance)
        moved, self._free = np.count_nonzero(point.inactive != self._free), point.inactive
        forcing = enough if moved < _SETTLED * len(rhs) else max(enough, _FORCING)
        with suppress(np.linalg.LinAlgError):
            cycle = self._cycle(block, point.inactive)
            solution = conjugate_gradients(
                block.dot, rhs, forcing, precondition=cycle, max_steps=60
            )
            self.log.linear_iterations += solution.steps
            if solution.converged:
                return solution.x
        # Strong anisotropy or jumps in the coefficients defeat the grids' own prolongations.
        return super()._solve(point, block, rhs)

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


class Penalised(System[Iterate]):
    """The gradient of the augmented Lagrangian; for the multiplier 0, the Moreau-Yosida system."""

    def __init__(
        self, problem: Obstacle, multiplier: Array | float, penalty: float, cholesky: Cholesky
    ) -> None:
        self.problem, self.penalty, self.cholesky = problem, penalty, cholesky
        self.lower = problem.lower - multiplier / penalty
        self.upper = problem.upper - multiplier / penalty

    def evaluate(self, x: Array) -> Iterate:
        problem = self.problem
        multiplier = self.penalty * excess(x, self.lower, self.upper)
        active = violated(x, self.lower, self.upper)
        defect = problem.operator.defect(x, problem.load - multiplier)
        displacement = defect / (1 / problem.operator.inverse_norm + self.penalty * (active != 0))
        size = problem.space.norm(x)
        residual = relative(problem.space.norm(displacement), size, problem.natural_size)
        return Iterate(x, residual, multiplier, defect, active=active)

    def direction(self, point: Iterate) -> Array:
        operator = self.problem.operator
        penalties = sparse.diags_array(self.penalty * operator.weights * (point.active != 0))
        solver = elliptic_solver(
            operator.stiffness + penalties,
            operator.space.dimension,
            symmetric=True,
            cholesky=self.cholesky,
        )
        return solver.solve(operator.weights * point.defect)

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        operator = self.problem.operator
        weighted, curvature = operator.weights * direction, operator.apply(direction)

        def slope(length: float) -> float:
            multiplier = self.penalty * excess(point.x + length * direction, self.lower, self.upper)
            return weighted @ (length * curvature - point.defect + multiplier - point.multiplier)

        length = convex_step(slope)
        return length, self.evaluate(point.x + length * direction)
