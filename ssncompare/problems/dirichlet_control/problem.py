"""Minimise ½‖y − z‖² + α/2‖u‖² with ∂y/∂t + A y = f, y = u on the boundary and bounds on u.

The fields are `state`, on the interior nodes, and `control`, on the boundary nodes. Each has a row
for every time step. The judge solves for the adjoint itself.
"""

import math
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields, Indices
from ssncompare.errors import InputError, located
from ssncompare.model.fields import Field, FieldValue, FormulaValue, Positive, sample_bounds
from ssncompare.model.schema import ModelTables, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.dirichlet_control.evolution import Evolution
from ssncompare.problems.dirichlet_control.pictures import control_picture
from ssncompare.result import Result
from ssncompare.space.base import evaluate
from ssncompare.space.panels import Panel
from ssncompare.space.sample import NEGLIGIBLE, Sample, relative

# No space-time matrix is formed, so an unknown takes a fraction of the memory that is usual.
_UNKNOWNS_PER_USUAL_ONE = 5
# With the control condition's own share, a residual r allows the error 5r: half of what agrees.
_ERROR_PER_RESIDUAL = 4.0


class DirichletData(Table):
    target: FieldValue
    source: FieldValue = default(0)
    initial: FieldValue = default(0)
    alpha: Positive
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    horizon: Positive = 1.0
    steps: FormulaValue | None = None
    """The number of time steps, as a formula in n."""


def step_count(model: ModelTables[DirichletData], n: int) -> int:
    """By default n, times the number of cells across a mesh file's own mesh."""
    formula, domain = model.data.steps, model.domain
    if formula is None:
        cells = len(domain.path.simplices) / math.factorial(domain.dimension) if domain.path else 1
        return n * round(cells ** (1 / domain.dimension))
    with located("data.steps"):
        formula.require_variables(["n"])
        if not 0 < (count := float(formula(n=np.array(n)))) < np.inf:
            raise InputError(f"expected a positive number, but it is {count:g} at n = {n}")
    return math.ceil(count * (1 - 1e-12))


class DirichletControl(PdeProblem[DirichletData]):
    Data = DirichletData
    exact_keys = ("control", "state", "objective")
    statement = (
        r"\min_{y,u}\ \frac{1}{2}\|y - z\|_{L^2(Q)}^2 + \frac{\alpha}{2}\|u\|_{L^2(\Sigma)}^2",
        r"\mathrm{subject\ to}\quad \partial_t y + Ay = f\ \mathrm{in}\ Q,\quad y(0) = y_0,"
        r"\quad y = u\ \mathrm{on}\ \Sigma,\quad a \leq u \leq b",
    )

    def __init__(self, model: ModelTables[DirichletData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data
        if not space.boundary.size:
            raise InputError('domain.grid: "nodes" has no boundary node to control; use "cells"')
        self.alpha, steps = data.alpha, step_count(model, n)
        self.evolution = Evolution(space, self.operator.coefficients, data.horizon, steps)
        self.times = self.evolution.times
        self.unknowns = steps * space.size
        self.target = self._sample(data.target, space.interior)
        self.boundary_target = self._sample(data.target, space.boundary)
        self.source = self._sample(data.source, space.interior)
        self.initial = data.initial.on(space, space.interior, t=0.0)
        self.lower, self.upper = sample_bounds(
            data.lower, data.upper, space, space.boundary, t=self.times[:, None]
        )
        self.layer = space.weights[space.boundary] / space.boundary_weights()
        """The thickness, about h/2, of the part of the domain in which the quadrature has y = u."""
        self.cost = self.alpha + self.layer
        """The coefficient of u²/2 in the objective, with the layer's share of the tracking term."""

    @classmethod
    def estimate_unknowns(cls, model: ModelTables[DirichletData], n: int) -> int:
        nodes = model.domain.node_count(n)
        return max(nodes, nodes * step_count(model, n) // _UNKNOWNS_PER_USUAL_ONE)

    def assemble(self) -> None:
        _ = self.evolution.step.stiffness, self.evolution.step.coupling

    def check(self) -> None:
        for key, nodes in (("state", None), ("control", self.space.boundary)):
            exact = getattr(self.model.exact, key)
            if isinstance(exact, list):
                raise InputError(f"exact.{key}: expected one field, not a list")
            if exact is not None:
                self._sample(exact, nodes)
        step = self.evolution.step
        if evaluate(step.coefficients.reaction, self.space.points[self.space.interior]).min() < 0:
            try:
                _ = step.solver
            except np.linalg.LinAlgError:
                raise InputError(
                    f"operator.reaction: it makes the time step singular at n = {self.n}; "
                    "raise data.steps"
                ) from None

    def state_for(self, control: Array) -> Array:
        """One solve of the state equation, for anything that broadcasts to a control."""
        control = np.broadcast_to(control, self.lower.shape)
        return self.evolution.state(control, self.source, self.initial)

    def demand_for(self, state: Array) -> Array:
        """The demand q of a state. The optimal control is q / `cost`, clipped to the bounds."""
        adjoint = self.evolution.adjoint(self.target - state)
        return self.evolution.inflow(adjoint) + self.layer * self.boundary_target

    def control_for(self, demand: Array) -> Array:
        return np.clip(demand / self.cost, self.lower, self.upper)

    @cached_property
    def least_control(self) -> Array:
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def least_state_size(self) -> float:
        """The norm of the least control's state."""
        return self.evolution.state_norm(self.state_for(self.least_control))

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it; that of 1 for zero data."""
        size = max(self._whole_norm(self.target, self.boundary_target), self.least_state_size)
        return size or math.sqrt(self.data.horizon * self.space.weights.sum())

    @cached_property
    def control_size(self) -> float:
        """The control's size, were all data shaped like the state of a constant control."""
        norm, one = self.evolution.control_norm, np.ones_like(self.lower)
        gain = self._whole_norm(self.evolution.state(one), one) / norm(one)
        size = max(self.state_size * gain / (gain**2 + self.alpha), norm(self.least_control))
        return min(size, norm(np.maximum(-self.lower, self.upper)) or size)

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        misfit = self._whole_norm(fields["state"] - self.target, control - self.boundary_target)
        return (misfit**2 + self.alpha * self.evolution.control_norm(control) ** 2) / 2

    def objective_size(self) -> float:
        return self.state_size**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        """Parts that bound the control's error, whatever α is.

        Let u + r be the control that the adjoint of u asks for. It is optimal for the target
        z + S r, where S r is r's effect on the state, and so within ‖S r‖ / (2 √cost) of the
        solution.
        """
        evolution, control = self.evolution, fields["control"]
        state = self.state_for(control)
        state_defect = evolution.state_norm(fields["state"] - state)
        correction = self.control_for(self.demand_for(state)) - control
        effect = evolution.state(correction)
        remaining = evolution.state_norm(effect) / (2 * math.sqrt(self.cost.min()))
        sizes = evolution.control_norm(control), self.control_size
        # At a bound the objective has a slope, which magnifies a small distance from it.
        objective = self.objective({"state": state + effect, "control": control + correction})
        change = abs(self.objective(fields) - objective)
        return {
            "state equation": relative(state_defect, evolution.state_norm(state), self.state_size),
            "control condition": relative(evolution.control_norm(correction), *sizes),
            "control's effect": relative(remaining, *sizes) / _ERROR_PER_RESIDUAL,
            "objective": 2 * relative(change, objective, self.objective_size()),
        }

    def compared(self, fields: Fields) -> Sample:
        steps, nodes = self.lower.shape
        points = None
        # Unless the grids are nested, interpolation would triangulate in four dimensions.
        if self.space.dimension < 3 or (self.n.bit_count() == 1 and self.data.steps is None):
            places = np.tile(self.space.points[self.space.boundary], (steps, 1))
            points = np.column_stack([np.repeat(self.times, nodes), places])
        weights = np.tile(self.evolution.control_weights, steps)
        return Sample(fields["control"].ravel(), weights, points, self.control_size)

    def field_error(self, name: str, exact: Field, fields: Fields) -> float:
        on_boundary = fields["control"] - self._sample(exact, self.space.boundary)
        if name == "control":
            return self.evolution.control_norm(on_boundary)
        inside = fields["state"] - self._sample(exact, self.space.interior)
        return self._whole_norm(inside, on_boundary)

    def nodal(self, fields: Fields) -> dict[str, Array]:
        """A row for each node and a column for each of `times`; the control is 0 inside."""
        control = np.zeros((self.space.size, len(self.times)))
        control[self.space.boundary] = fields["control"].T
        state = control.copy()
        state[self.space.interior] = fields["state"].T
        final = state[:, -1].copy()
        return {"state": state, "control": control, "final_state": final, "times": self.times}

    def pictures(self, result: Result) -> list[Panel]:
        space, control = self.space, result.fields["control"]
        measure = len(self.times) * self.evolution.control_weights.sum()
        # As near to a bound as an interior-point method gets.
        near = 1e-6 * max(np.abs(control).max(), NEGLIGIBLE * self.control_size / np.sqrt(measure))
        sets = {
            "at the lower bound": control <= self.lower + near,
            "at the upper bound": control >= self.upper - near,
        }
        state = space.extend(result.fields["state"][-1], control[-1])
        target = space.extend(self.target[-1], self.boundary_target[-1])
        return [
            control_picture(space, self.times, control, sets),
            space.picture(f"state y at t = {self.times[-1]:g}", state),
            space.picture(f"target z at t = {self.times[-1]:g}", target),
        ]

    def _sample(self, field: Field, nodes: Indices | None) -> Array:
        return field.on(self.space, nodes, t=self.times[:, None])

    def _whole_norm(self, inside: Array, on_boundary: Array) -> float:
        """The norm over space and time, of a function given on interior and boundary nodes."""
        in_layer = self.evolution.control_norm(np.sqrt(self.layer) * on_boundary)
        return math.hypot(self.evolution.state_norm(inside), in_layer)
