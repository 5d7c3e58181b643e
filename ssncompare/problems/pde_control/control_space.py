"""Where the control lives: in the domain, on the boundary, or in the amplitudes of actuators."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Mask, Sparse
from ssncompare.errors import InputError
from ssncompare.linalg.operators import Diagonal, Operator
from ssncompare.model.boundary import Boundary
from ssncompare.model.fields import Constant, Field, GroupField, sample_bounds, sample_set
from ssncompare.problems.pde_control.data import ControlData
from ssncompare.problems.pde_control.time_grid import TimeGrid
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.sample import describe_point


@dataclass
class ControlSpace:
    """The control has an entry for each of `nodes`, or for each actuator, at each step."""

    operator: EllipticOperator
    time: TimeGrid
    weights: Array
    """w, the weight of each entry in the control's norms."""
    nodes: Indices
    """Where the control acts."""
    node_weights: Array
    """The quadrature weights with which it enters the rows of those nodes."""
    facets: Mask | None = None
    """The controlled ones, if it acts on the boundary."""
    dirichlet: Mask | None = None
    """For each of `nodes`, whether the control adds to its Dirichlet value."""
    shapes: Array | None = None
    """The actuators on `nodes`, by time, node and actuator. One time may stand for all."""

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def distributed(self) -> bool:
        return self.facets is None and self.shapes is None

    @property
    def on_dirichlet_nodes(self) -> bool:
        return self.dirichlet is not None and bool(self.dirichlet.any())

    @cached_property
    def positions(self) -> Indices:
        """Those of `nodes` among the unknown nodes, for a control in the domain."""
        return np.searchsorted(self.operator.space.interior, self.nodes)

    @cached_property
    def into_state(self) -> Sparse:
        """The matrix from the control to its share of the state on all nodes."""
        assert self.dirichlet is not None
        entries = np.flatnonzero(self.dirichlet)
        ones = np.ones(len(entries)), (self.nodes[entries], entries)
        return sparse.csr_array(ones, shape=(self.operator.space.size, self.size))

    def loads(self, factor: float = 1.0) -> Operator:
        """A factor times B, from the control to the rows of the unknown nodes, over all steps."""
        space, weights = self.operator.space, factor * self.node_weights
        if self.distributed and len(self.nodes) == len(space.interior):
            return self.time.repeated(Diagonal(weights))
        entries = weights, (self.nodes, np.arange(len(self.nodes)))
        matrix = sparse.csr_array(entries, shape=(space.size, len(self.nodes)))
        if self.on_dirichlet_nodes:
            # A Dirichlet value acts on its neighbours through their columns of K.
            matrix = matrix - factor * self.operator.full_stiffness @ self.into_state
        matrix = sparse.csr_array(matrix)[space.interior]
        matrix.eliminate_zeros()
        if self.shapes is None:
            return self.time.repeated(matrix)
        blocks = [sparse.csr_array(matrix @ shapes) for shapes in self.shapes]
        return (
            self.time.repeated(blocks[0]) if len(blocks) == 1 else sparse.block_diag(blocks, "csr")
        )

    def on_nodes(self, control: Array) -> Array:
        """What the control is worth on `nodes`, with a row for each step."""
        rows = self.time.rows(control)
        return rows if self.shapes is None else (self.shapes @ rows[:, :, None])[:, :, 0]

    def sample(self, field: Field | list[Field]) -> Array:
        """A field for the control, with a row for each step."""
        if self.shapes is None:
            assert isinstance(field, Field)
            return np.atleast_2d(field.on(self.operator.space, self.nodes, **self.time.at_samples))
        nowhere, entries = (np.empty((1, 0)), np.empty((0, 2))), self._for_each_actuator(field)
        return np.column_stack([each.at(*nowhere, **self.time.at_samples) for each in entries])

    def bounds(self, lower: Any, upper: Any) -> tuple[Array, Array]:
        """With a row for each step, and infinite where absent. Refuses bounds that cross."""
        if self.shapes is None:
            found = sample_bounds(
                lower, upper, self.operator.space, self.nodes, **self.time.at_samples
            )
            return np.atleast_2d(found[0]), np.atleast_2d(found[1])
        ends = []
        for bound, absent in ((lower, -np.inf), (upper, np.inf)):
            entries = self._for_each_actuator(bound)
            missing = [
                e is None or (isinstance(e, Constant) and e.value == absent) for e in entries
            ]
            finite = [Constant(0.0) if no else e for e, no in zip(entries, missing, strict=True)]
            ends.append(np.where(missing, absent, self.sample(finite)))
        if (crossed := (ends[0] > ends[1]).any(axis=0)).any():
            raise InputError(
                f"data.lower and data.upper: the bounds cross for actuator {crossed.argmax() + 1}"
            )
        return ends[0], ends[1]

    def _for_each_actuator(self, field: Any) -> list[Any]:
        return field if isinstance(field, list) else [field] * self.size


def control_space(
    data: ControlData, operator: EllipticOperator, boundary: Boundary, time: TimeGrid
) -> ControlSpace:
    if data.control_on is None:
        found = _in_domain(data.region, operator, time)
    else:
        facets = boundary.named(data.control_on, "data.control_on")
        nodes = np.flatnonzero(weights := boundary.weights(facets))
        dirichlet = boundary.weights(facets & boundary.fixed_facets)[nodes] > 0
        found = ControlSpace(
            operator, time, weights[nodes], nodes, weights[nodes], facets, dirichlet
        )
    if found.on_dirichlet_nodes:
        _require_plain_dirichlet_control(data, found)
    if data.actuators:
        found.shapes, found.weights = _shapes(data.actuators, found), np.ones(len(data.actuators))
        found.dirichlet = None
    return found


def _in_domain(region: Field | None, operator: EllipticOperator, time: TimeGrid) -> ControlSpace:
    space, weights = operator.space, operator.weights
    if region is None:
        return ControlSpace(operator, time, weights, space.interior, weights)
    if isinstance(region, GroupField):
        # A node on the region's edge has only its share, which puts the jump on the interface.
        share = region.share(space, space.interior)
    else:
        share = 1.0 * sample_set(region, space, space.interior)
    weights = (weights * share)[share > 0]
    return ControlSpace(operator, time, weights, space.interior[share > 0], weights)


def _require_plain_dirichlet_control(data: ControlData, control: ControlSpace) -> None:
    assert control.dirichlet is not None
    place = describe_point(control.operator.space.points[control.nodes[control.dirichlet.argmax()]])
    reasons = {
        "actuators": (data.actuators, "they add to a flux"),
        "bilinear": (data.bilinear, "the control is then a coefficient of transfer"),
        "scheme": (
            control.time.theta < 1,
            "Crank-Nicolson needs a Dirichlet value at both ends of a step",
        ),
    }
    for key, (given, reason) in reasons.items():
        if given:
            remedy = 'use "implicit-euler"' if key == "scheme" else "give that part a `flux`"
            raise InputError(
                f"data.{key}: {reason}, but `control_on` has a Dirichlet part at {place}; {remedy}"
            )


def _shapes(actuators: list[Field], control: ControlSpace) -> Array:
    space, time = control.operator.space, control.time
    shapes = np.stack(
        [np.atleast_2d(b.on(space, control.nodes, **time.at_samples)) for b in actuators], -1
    )
    if (idle := ~shapes[:, ~space.on_boundary[control.nodes]].any(axis=(0, 1))).any():
        raise InputError(
            f"data.actuators: actuator {idle.argmax() + 1} is 0 on every node where the control "
            f"acts, on the grid with n = {space.n}; use finer sizes or a wider actuator"
        )
    return shapes[:1].copy() if (shapes == shapes[0]).all() else shapes
