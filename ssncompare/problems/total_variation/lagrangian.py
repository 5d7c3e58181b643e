"""Newton's method for one subproblem of the augmented Lagrangian method.

With v = λ + cΛu, the subproblem is A u + Λ*(g q) = f, max(1, |v|) q = v. Eliminating q first gives
a Newton method that needs ever shorter steps as c grows. So q is carried along as an unknown, as
proposed for total variation by Chan, Golub and Mulet, and by Hintermüller and Stadler.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.loop import Point, System
from ssncompare.problems.total_variation.newton_matrix import BoundaryMatrix, NewtonMatrix
from ssncompare.problems.total_variation.problem import TotalVariation
from ssncompare.problems.total_variation.term import inner, lengths, project

_SOLVED = 0.7
"""The share of the multiplier's change that may be left unsolved. It must be below 1."""
_FULL_STEPS = 10
"""Full steps mostly succeed, where a line search would stop at each cell that changes its state."""


@dataclass
class Iterate(Point):
    """x is u, and the active cells are those with |v| > 1, where the material yields."""

    dual: Array
    """q, projected to the unit ball."""
    trial: Array
    """v. It is updated by increments, since c would amplify the rounding error of a fresh Λu."""
    update: Array
    """v / max(1, |v|)."""

    @cached_property
    def derivative(self) -> Array:
        """A matrix for each cell that takes a change of v to the change of `update`.

        With n = v/|v|, an active cell has (I − qnᵀ)/|v|. Symmetrised, and with |q| ≤ 1, this is
        positive semidefinite, so that the step descends. Along n it gets the slope of the secant
        through v = q, by which a cell whose q stays inside the ball becomes rigid in one step.
        Neither change matters in the limit, where q = n.
        """
        size = np.maximum(1, lengths(self.trial))
        normal = self.update * (size > 1)
        aligned = np.minimum(inner(self.dual, normal), 1)
        secant = (1 - aligned) * aligned / (size - aligned)
        mixed = (self.dual - secant * normal)[:, None] * normal / 2
        return (np.eye(len(normal))[..., None] - mixed - mixed.swapaxes(0, 1)) / size


@dataclass
class Subproblem(System[Iterate]):
    problem: TotalVariation[Any]
    matrix: NewtonMatrix | BoundaryMatrix
    multiplier: Array
    penalty: float
    measure: Callable[[Array, Array, Array], float]
    """The residual, from u, q and v / max(1, |v|)."""
    _steps: int = field(default=0, init=False)

    def evaluate(self, x: Array) -> Iterate:
        trial = self.multiplier + self.penalty * self.problem.term.apply(x)
        return self._iterate(x, self.multiplier, trial)

    def direction(self, point: Iterate) -> Array:
        defect = self.problem.defect(point.x, point.update)
        return self.matrix.solve(self.penalty * point.derivative, defect)

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        """q always takes its full step. So does u at first, and then a line search takes over."""
        strain = self.problem.term.apply(direction)
        change = self.penalty * strain
        self._steps += 1
        length = 1.0 if self._steps <= _FULL_STEPS else self._search(point, direction, strain)
        dual = project(point.update + np.einsum("ijk,jk->ik", point.derivative, change))
        state, trial = point.x + length * direction, point.trial + length * change
        return length, self._iterate(state, dual, trial)

    def nearly_solved(self, _: Iterate, point: Iterate) -> bool:
        """Whether what is left of this subproblem is small beside the multiplier's next change."""
        weights = self.problem.term.weights
        left, change = point.update - point.dual, point.update - self.multiplier
        return bool(weights @ inner(left, left) <= _SOLVED**2 * (weights @ inner(change, change)))

    def _search(self, point: Iterate, direction: Array, strain: Array) -> float:
        """A length near the minimiser of the augmented Lagrangian, which is convex."""
        problem = self.problem
        descent = direction @ problem.defect(point.x, point.update)
        curvature = problem.energy_norm(direction) ** 2

        def slope(length: float) -> float:
            turn = project(point.trial + length * self.penalty * strain) - point.update
            return length * curvature - descent + problem.term.weights @ inner(turn, strain)

        # No descent means that u is right to rounding, and then q must still catch up.
        return float(convex_step(slope, flatness=0.5)) or 1.0

    def _iterate(self, state: Array, dual: Array, trial: Array) -> Iterate:
        update, active = project(trial), (lengths(trial) > 1).view(np.int8)
        residual = self.measure(state, dual, update)
        return Iterate(state, residual, dual, trial, update, active=active)
