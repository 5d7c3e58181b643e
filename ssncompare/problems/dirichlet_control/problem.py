"""Minimise ½‖y − z‖² + α/2‖u‖² with ∂y/∂t + A y = f, y = u on the boundary and bounds on u.

The fields are `state`, on the interior nodes, and `control`, on the boundary nodes. Each has a row
for every time step. The judge solves for the adjoint itself.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from types import MappingProxyType

import numpy as np

from ssncompare.arrays import Array, Fields, Indices, Mask
from ssncompare.convex.bounds import control_radius
from ssncompare.convex.terms import Piecewise
from ssncompare.errors import InputError, located
from ssncompare.model.boundary import PartNames
from ssncompare.model.cell_counts import nested_on_doubling
from ssncompare.model.fields import Field, FieldValue, FormulaValue, Positive, sample_bounds
from ssncompare.model.schema import ModelTables, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.convex import ConvexProblem, Enclosure
from ssncompare.problems.dirichlet_control.evolution import Evolution
from ssncompare.problems.dirichlet_control.pictures import control_picture
from ssncompare.problems.latex import between, subject_to, total, used
from ssncompare.result import Result
from ssncompare.space.base import evaluate
from ssncompare.space.box import NodeGrid
from ssncompare.space.panels import Panel
from ssncompare.space.pointwise import touches
from ssncompare.space.sample import Sample, describe_point, norm
from ssncompare.space.scale import ROUNDING, floored_ratio

# No space-time matrix is formed, so an unknown takes a fraction of the memory that is usual.
_UNKNOWNS_PER_USUAL_ONE = 5


class DirichletData(Table):
    target: FieldValue
    source: FieldValue = default(0)
    initial: FieldValue = default(0)
    alpha: Positive
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    control_on: PartNames | None = None
    horizon: Positive = 1.0
    steps: FormulaValue | None = None
    """The number of time steps, as a formula in n."""


def step_count(model: ModelTables[DirichletData], n: int) -> int:
    """By default n, times the number of cells across a mesh file's own mesh."""
    formula, domain = model.data.steps, model.domain
    if formula is None:
        return domain.cells_across(n)
    with located("data.steps"):
        formula.require_variables(["n"])
        if not 0 < (count := float(formula(n=np.array(n)))) < np.inf:
            raise InputError(f"expected a positive number, but it is {count:g} at n = {n}")
    return math.ceil(count * (1 - 1e-12))


class DirichletControl(ConvexProblem, PdeProblem[DirichletData]):
    Data = DirichletData
    exact_keys = ("control", "state", "objective")
    holds_itself = True
    methods = MappingProxyType({"ssn": "semismooth Newton on the dual problem"})

    def __init__(self, model: ModelTables[DirichletData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data
        if isinstance(space, NodeGrid):
            raise InputError('domain.grid: "nodes" has no boundary node to control; use "cells"')
        self.alpha, steps = data.alpha, step_count(model, n)
        self.facets = self._controlled_facets()
        seat = self.boundary.weights(self.facets)
        self.evolution = Evolution(space, self.operator.coefficients, data.horizon, steps, seat)
        self.times, self.seat = self.evolution.times, self.evolution.nodes
        self.unknowns = steps * space.size
        self.target = self._sample(data.target, space.interior)
        self.source = self._sample(data.source, space.interior)
        self.initial = data.initial.on(space, space.interior, t=0.0)
        self.lower, self.upper = sample_bounds(
            data.lower, data.upper, space, self.seat, t=self.times[:, None]
        )
        self._values = np.zeros((steps, space.boundary.size))
        """The Dirichlet values, to which the control adds."""
        if model.boundary:
            self._values = self.boundary.values(t=self.times[:, None])[:, space.boundary]
            flux = self.boundary.integrated("flux", t=self.times[:, None])[:, space.interior]
            self.source = (
                self.source
                + (flux - self._values @ self.operator.coupling.T) / self.operator.weights
            )
        self._places = np.searchsorted(space.boundary, self.seat)
        self.boundary_target = self._sample(data.target, space.boundary)
        self.layer = space.weights[self.seat] / seat[self.seat]
        """The thickness, about h/2, of the part of the domain in which the quadrature has y = u."""
        # The layer's share of the tracking term adds to the control's cost.
        weights = np.tile(self.evolution.control_weights, steps)
        pull = (self.layer * (self._values - self.boundary_target)[:, self._places]).ravel()
        weight = np.tile(self.alpha + self.layer, steps)
        self.cost = Piecewise(weights, pull, pull, weight, self.lower.ravel(), self.upper.ravel())

    def control_facets(self) -> Mask:
        return self.facets

    def _controlled_facets(self) -> Mask:
        boundary, names = self.boundary, self.data.control_on
        facets = boundary.named(names, "data.control_on") if names else boundary.rest
        if not facets.any():
            raise InputError("data.control_on: the parts cover the boundary; name those to control")
        if (natural := facets & ~boundary.fixed_facets).any():
            place = describe_point(self.space.facets.centres[natural.argmax()])
            raise InputError(
                f"data.control_on: this problem controls Dirichlet values, but the part at {place} "
                "is natural; give it a `value`"
            )
        return facets

    def _on_boundary(self, control: Array, values: Array | None = None) -> Array:
        """The state on the Dirichlet nodes, or a control alone with `values` of 0."""
        state = np.array(self._values if values is None else values)
        state[:, self._places] += control
        return state

    @classmethod
    def latex_of(cls, data: DirichletData) -> tuple[str, ...]:
        source, initial = total(("f", used(data.source))), total(("y_0", used(data.initial)))
        return (
            r"\min_{y,u}\ \frac{1}{2}\|y - z\|_{L^2(Q)}^2 + \frac{\alpha}{2}\|u\|_{L^2(\Sigma)}^2",
            subject_to(
                rf"\partial_t y + Ay = {source}\ \mathrm{{in}}\ Q",
                f"y(0) = {initial}",
                r"y = u\ \mathrm{on}\ \Sigma",
                between(data.lower, "u", data.upper, ("a", "b")),
            ),
        )

    @classmethod
    def estimate_unknowns(cls, model: ModelTables[DirichletData], n: int) -> int:
        nodes = model.domain.node_count(n)
        return max(nodes, nodes * step_count(model, n) // _UNKNOWNS_PER_USUAL_ONE)

    def assemble(self) -> None:
        _ = self.evolution.step.stiffness, self.evolution.coupling

    def check(self) -> None:
        self.warn()
        for key, nodes in (("state", None), ("control", self.seat)):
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

    def state_for(self, control: Array | float) -> Array:
        """One solve of the state equation, for anything that broadcasts to a control."""
        control = np.broadcast_to(control, self.lower.shape)
        return self.evolution.state(control, self.source, self.initial)

    def inflow_for(self, misfit: Array) -> Array:
        """S* misfit, as a flat array. The optimal control is `cost.prox` of it."""
        return self.evolution.inflow(self.evolution.adjoint(misfit)).ravel()

    @cached_property
    def least_control(self) -> Array:
        return np.clip(0.0, self.lower, self.upper)

    @cached_property
    def least_state_size(self) -> float:
        """The norm of the least control's state."""
        return self.evolution.state_norm(self.state_for(self.least_control))

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it."""
        return max(self._whole_norm(self.target, self.boundary_target), self.least_state_size)

    @cached_property
    def gain(self) -> float:
        """About ‖S‖: the state's norm for a constant control of norm 1."""
        one = np.ones_like(self.lower)
        edge = self._on_boundary(one, 0 * self._values)
        return self._whole_norm(self.evolution.state(one), edge) / self.evolution.control_norm(one)

    @cached_property
    def data_size(self) -> float:
        """The control's size, were all data shaped like the state of a constant control."""
        norm, gain = self.evolution.control_norm, self.gain
        size = max(self.state_size * gain / (gain**2 + self.alpha), norm(self.least_control))
        return min(size, norm(np.maximum(-self.lower, self.upper)) or size)

    @property
    def modulus(self) -> float:
        return float(self.alpha + self.layer.min())

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        misfit = self._whole_norm(
            fields["state"] - self.target, self._on_boundary(control) - self.boundary_target
        )
        return (misfit**2 + self.alpha * self.evolution.control_norm(control) ** 2) / 2

    def enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        """The control u + r that the adjoint of u asks for is optimal for the target z + S r."""
        shape, control = self.lower.shape, self.cost.admissible(fields["control"].ravel())
        inflow = self.inflow_for(self.target - self.state_for(control.reshape(shape)))
        wanted = self.cost.prox(inflow, np.inf)
        effect = self.evolution.state_norm(self.evolution.state((wanted - control).reshape(shape)))
        for centre, defect in ((wanted, effect), (control, 0.0)):
            gap = self.cost.gap(inflow, centre, ROUNDING * np.abs(inflow).max())
            yield Enclosure(centre, control_radius(defect, gap, self.modulus))

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        yield {"control": self.least_control}

    def equations(self, fields: Fields) -> dict[str, float]:
        norm, state = self.evolution.state_norm, self.state_for(fields["control"])
        defect = norm(fields["state"] - state)
        control, size = fields["control"], self.evolution.control_norm
        beyond = size(control - np.clip(control, self.lower, self.upper))
        return {
            "state equation": floored_ratio(defect, norm(state), self.state_size),
            "control bounds": floored_ratio(beyond, size(control), self.data_size),
        }

    def compared(self, fields: Fields) -> Sample:
        steps, nodes = self.lower.shape
        points = None
        # Unless the grids are nested, interpolation would triangulate in four dimensions.
        nested = nested_on_doubling(self.model.domain.cells, self.space.dimension, self.n)
        if self.space.dimension < 3 or (nested and self.n.bit_count() == 1 and not self.data.steps):
            places = np.tile(self.space.points[self.seat], (steps, 1))
            points = np.column_stack([np.repeat(self.times, nodes), places])
        return Sample(fields["control"].ravel(), self.cost.weights, points)

    def field_error(self, name: str, exact: Field, fields: Fields) -> float:
        if name == "control":
            return self.evolution.control_norm(fields["control"] - self._sample(exact, self.seat))
        on_boundary = self._on_boundary(fields["control"]) - self._sample(
            exact, self.space.boundary
        )
        inside = fields["state"] - self._sample(exact, self.space.interior)
        return self._whole_norm(inside, on_boundary)

    def nodal(self, fields: Fields) -> dict[str, Array]:
        """A row for each node and a column for each of `times`; the control is 0 elsewhere."""
        control, state = np.zeros((2, self.space.size, len(self.times)))
        control[self.seat] = fields["control"].T
        state[self.space.boundary] = self._on_boundary(fields["control"]).T
        state[self.space.interior] = fields["state"].T
        final = state[:, -1].copy()
        return {"state": state, "control": control, "final_state": final, "times": self.times}

    def pictures(self, result: Result) -> list[Panel]:
        space, control = self.space, result.fields["control"]
        scale = 1e-3 * self.data_size / np.sqrt(self.cost.weights.sum())
        sets = {
            "at the lower bound": touches(control, self.lower, scale),
            "at the upper bound": touches(control, self.upper, scale),
        }
        state = space.extend(result.fields["state"][-1], self._on_boundary(control)[-1])
        target = space.extend(self.target[-1], self.boundary_target[-1])
        return [
            control_picture(space, self.facets, self.times, control, sets),
            space.picture(f"state y at t = {self.times[-1]:g}", state),
            space.picture(f"target z at t = {self.times[-1]:g}", target),
        ]

    def _sample(self, field: Field, nodes: Indices | None) -> Array:
        return field.on(self.space, nodes, t=self.times[:, None])

    def _whole_norm(self, inside: Array, on_boundary: Array) -> float:
        """The norm over space and time, of a function given on interior and boundary nodes."""
        in_layer = norm(
            on_boundary.T, self.evolution.time_step * self.space.weights[self.space.boundary]
        )
        return math.hypot(self.evolution.state_norm(inside), in_layer)
