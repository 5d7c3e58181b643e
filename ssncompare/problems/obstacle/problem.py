"""Minimise ½ a(u, u) − (f, u) subject to lower ≤ u ≤ upper.

The one field is `state`: u on the interior nodes.
"""

from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError
from ssncompare.model.fields import Constant, FieldValue, sample_bounds
from ssncompare.model.schema import ModelTables, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.result import Result
from ssncompare.space.panels import Panel
from ssncompare.space.sample import Sample, relative


class ObstacleData(Table):
    source: FieldValue = default(0)
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    boundary: FieldValue = default(0)


class Obstacle(PdeProblem[ObstacleData]):
    Data = ObstacleData
    solvers = ("ssn", "ssn-nested", "pdas", "al", "casadi", "pyomo")
    exact_keys = ("state", "objective")
    statement = (
        r"\min_u\ \frac{1}{2}\,a(u,u) - (f,u)",
        r"\mathrm{subject\ to}\quad \varphi \leq u \leq \psi\ \mathrm{in}\ \Omega,"
        r"\quad u = g\ \mathrm{on}\ \partial\Omega",
    )

    def __init__(self, model: ModelTables[ObstacleData], n: int) -> None:
        super().__init__(model, n)
        self.require_energy()
        space, data = self.space, self.data
        if not space.boundary.size and not _is_zero(data.boundary):
            raise InputError('data.boundary: grid = "nodes" has only zero boundary values')
        self.lower, self.upper = sample_bounds(data.lower, data.upper, space, space.interior)
        self.boundary_values = data.boundary.on(space, space.boundary)
        self.load = self.interior_values(data.source)
        """f, less the pull of the boundary values: the equation is A u + λ = load."""
        self._boundary_source = np.zeros(space.boundary.size)
        if self.boundary_values.any():
            self.load -= self.operator.coupling @ self.boundary_values / self.operator.weights
            self._boundary_source = data.source.on(space, space.boundary)

    @cached_property
    def natural_size(self) -> float:
        """The size of the solution without obstacles, or of the obstacles that force it from 0."""
        forced = np.clip(0.0, self.lower, self.upper)
        return max(self.space.norm(self.operator.solve(self.load)), self.space.norm(forced))

    def multiplier(self, state: Array) -> Array:
        return self.operator.defect(state, self.load)

    def objective(self, fields: Fields) -> float:
        state, ends, space = fields["state"], self.boundary_values, self.space
        lift = space.extend(np.zeros(self.unknowns), ends)
        constant = lift @ (self.operator.full_stiffness @ lift) / 2
        constant -= space.weights[space.boundary] @ (self._boundary_source * ends)
        energy = self.operator.weights @ (state * (self.operator.apply(state) / 2 - self.load))
        return float(energy + constant)

    def objective_size(self) -> float:
        return self.natural_size**2 / self.operator.inverse_norm / 2

    def residual(self, fields: Fields) -> float:
        return self.complementarity(fields["state"], self.multiplier(fields["state"]))

    def complementarity(self, state: Array, multiplier: Array) -> float:
        # ‖A⁻¹‖ turns the multiplier into the displacement that it can cause.
        released = state + self.operator.inverse_norm * multiplier
        gap = self.space.norm(state - np.clip(released, self.lower, self.upper))
        return relative(gap, self.space.norm(state), self.natural_size)

    def compared(self, fields: Fields) -> Sample:
        state = self.nodal(fields)["state"]
        return Sample(state, self.space.weights, self.space.points, self.natural_size)

    def nodal(self, fields: Fields) -> dict[str, Array]:
        return {
            "state": self.space.extend(fields["state"], self.boundary_values),
            "multiplier": self.space.extend(self.multiplier(fields["state"])),
        }

    def pictures(self, result: Result) -> list[Panel]:
        state, nodal = result.fields["state"], self.nodal(result.fields)
        touching = 1e-7 * np.abs(state).max()
        contact = {
            "on the lower obstacle": state <= self.lower + touching,
            "on the upper obstacle": state >= self.upper - touching,
        }
        return [
            self.space.picture("solution u", nodal["state"], contact),
            self.space.picture("multiplier λ", nodal["multiplier"]),
        ]


def _is_zero(field: object) -> bool:
    return isinstance(field, Constant) and field.value == 0
