"""The implicit Euler method for ∂y/∂t + A y = f with y = u on the boundary, and its adjoint."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Sparse
from ssncompare.space.base import Coefficients, Space
from ssncompare.space.operator import EllipticOperator


class Evolution:
    """The steps (K + W/τ) yₖ + C uₖ = W (fₖ + yₖ₋₁/τ), which share one factorisation.

    Arrays have a row for each of the times τ, 2τ, …, T. States and adjoints have a column for each
    unknown node, and controls one for each controlled node.
    """

    def __init__(
        self, space: Space, coefficients: Coefficients, horizon: float, steps: int, seat: Array
    ) -> None:
        """`seat` holds the controlled facets' weights, on all nodes."""
        self.times = horizon * (np.arange(1, steps + 1) / steps)
        self.time_step = horizon / steps
        reaction, rate = coefficients.reaction, 1 / self.time_step
        shifted = (lambda x: reaction(x) + rate) if callable(reaction) else reaction + rate
        self.step = EllipticOperator(space, replace(coefficients, reaction=shifted))
        """A + 1/τ."""
        self.inertia = rate * space.interior_weights
        """The diagonal of W/τ."""
        self.state_weights = self.time_step * space.interior_weights
        self.nodes = np.flatnonzero(seat)
        self.control_weights = self.time_step * seat[self.nodes]

    @cached_property
    def coupling(self) -> Sparse:
        """C."""
        return self.step.full_stiffness[:, self.nodes][self.step.space.interior]

    def state(
        self, control: Array, source: Array | None = None, initial: Array | float = 0.0
    ) -> Array:
        """March forward in time. Without a source and an initial state this is the linear map S."""
        states = np.ascontiguousarray((self.coupling @ -control.T).T)
        if source is not None:
            states += self.step.weights * source
        previous, solver = initial, self.step.verified_solver
        for row in states:
            previous = row[:] = solver.solve(row + self.inertia * previous)
        return states

    def adjoint(self, source: Array) -> Array:
        """March backward in time, through the transposed steps: −∂p/∂t + A*p = source."""
        adjoints = self.step.weights * source
        following: Array | float = 0.0
        solver = self.step.verified_solver
        for row in adjoints[::-1]:
            following = row[:] = solver.solve_transposed(row + self.inertia * following)
        return adjoints

    def inflow(self, adjoint: Array) -> Array:
        """The inward conormal derivative for which `inflow(adjoint(·))` is exactly S*."""
        return adjoint @ self.coupling * (-self.time_step / self.control_weights)

    def state_norm(self, states: Array) -> float:
        return _norm(states, self.state_weights)

    def control_norm(self, control: Array) -> float:
        return _norm(control, self.control_weights)


def _norm(rows: Array, weights: Array) -> float:
    return float(np.sqrt(np.einsum("ki,ki->i", rows, rows) @ weights))
