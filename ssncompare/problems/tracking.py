"""Minimise ½‖y − z‖² + cost(u) with A y = f + u: what the elliptic control problems share.

The fields are `state`, `control` and `adjoint` on the interior nodes, with A*p = z − y. For any
admissible u with the state y, any p with the defect d = z − y − A*p, and the Fenchel gap G of the
cost at (u, p), the error obeys ‖y − y*‖² ≤ ‖d‖ ‖y − y*‖ + G.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.convex.bounds import error_radius
from ssncompare.convex.composite import Composite, Map, Part
from ssncompare.linalg.choice import LinearSolver
from ssncompare.model.fields import Field
from ssncompare.model.schema import DataT, ModelTables
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.convex import Accuracy, ConvexProblem, Enclosure
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.sample import Sample, norm
from ssncompare.space.scale import FLOOR, ROUNDING, floored_ratio, ratio, variation


@dataclass(frozen=True)
class Dual(Composite):
    """½‖A*p − z‖² + cost*(p). Its gradient is the state equation's defect."""

    operator: EllipticOperator

    @classmethod
    def of(cls, operator: EllipticOperator, target: Array, cost: Part) -> "Dual":
        def normal(adjoint: Array) -> Array:
            return operator.stiffness @ operator.apply_adjoint(adjoint)

        def inverse(force: Array) -> Array:
            return operator.solve_adjoint(operator.verified_solver.solve(force))

        return cls(Map(normal, normal), operator.stiffness @ target, [cost], inverse, operator)

    def dual_norm(self, force: Array) -> float:
        return norm(self.operator.solver.solve(force), self.operator.weights)


class TrackingProblem(ConvexProblem, PdeProblem[DataT]):
    cost: Part
    """The conjugate of the control's cost, on the nodes where the control acts."""
    modulus = 1.0
    observed: Any = 1.0
    """The tracking term's weight on the unknown nodes."""

    def __init__(self, model: ModelTables[DataT], n: int, target: Field) -> None:
        super().__init__(model, n)
        self.full_target = target.on(self.space)
        self.target = self.full_target[self.space.interior]

    @cached_property
    def boundary_state(self) -> Array:
        """The state that the boundary's data cause without a control."""
        source = self.boundary_source
        return self.operator.solve(source) if source.any() else source

    @cached_property
    def shifted_target(self) -> Array:
        """The target for A⁻¹u, which is the control's share of the state."""
        return self.target - self.boundary_state

    def state_for(self, forcing: Array) -> Array:
        """The solution of A y = forcing under the boundary's data."""
        return self.boundary_state + self.operator.solve(forcing)

    @cached_property
    def dual(self) -> Dual:
        return Dual.of(self.operator, self.shifted_target, self.cost)

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state."""
        return self.space.norm(self.shifted_target)

    @property
    def data_size(self) -> float:
        return self.state_size

    def misfit(self, state: Array) -> float:
        """½‖y − z‖²."""
        return self.space.norm(self.whole(state) - self.full_target) ** 2 / 2

    def compared(self, fields: Fields) -> Sample:
        return Sample(self.whole(fields["state"]), self.space.weights, self.space.points)

    @property
    def restriction(self) -> Any:
        """From the field `control` to the cost's multiplier."""
        return self.cost.operator

    def forcing(self, control: Array) -> Array:
        """The control's share of the source."""
        return control

    def pull(self, state: Array) -> Array:
        """Minus the gradient of the tracking term."""
        return self.observed * (self.target - state)

    def admissible_control(self, control: Array) -> Array:
        return self.restriction.T @ self.cost.term.admissible(self.restriction @ control)

    def admissible_adjoint(self, adjoint: Array) -> Array:
        """The nearest at which the conjugate cost is finite."""
        return adjoint

    def gap(self, control: Array, adjoint: Array) -> float:
        pair = self.cost.operator @ adjoint, self.restriction @ control
        return self.cost.term.gap(*pair, self.rounding(adjoint))

    def rounding(self, adjoint: Array) -> float:
        """Within this of a kink, `gap` takes p to be on it."""
        return ROUNDING * float(np.abs(adjoint).max())

    def doubt(self, control: Array, adjoint: Array) -> float:
        """The change of target that `gap` so overlooks."""
        restrict, rounding = self.cost.operator, self.rounding(adjoint)
        near = restrict.T @ (self.cost.term.near_kink(restrict @ adjoint, rounding) & control.any())
        return rounding * self.space.norm(near * self.operator.row_sizes / self.operator.weights)

    def beyond_precision(self, fields: Fields, accuracy: Accuracy) -> str | None:
        if (
            "adjoint" in fields
            and self.doubt(fields["control"], fields["adjoint"]) > accuracy.distance / 10
        ):
            return "the adjoint is within rounding of a point where the control jumps"
        return super().beyond_precision(fields, accuracy)

    def wanted_control(self, adjoint: Array) -> Array | None:
        """The control that an adjoint asks for, if that is unique."""
        return None

    def enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        """With the answer's adjoint, with the control's own, and with the control that this asks
        for. The last two have none of the rounding errors of A*p."""
        operator, restrict, given = self.operator, self.restriction, fields.get("adjoint")
        multiplier, controls = (
            fields.get("multiplier", 0.0),
            [self.admissible_control(fields["control"])],
        )
        if given is not None:
            given = self.admissible_adjoint(given)
            controls.append(
                restrict.T
                @ self.cost.term.snapped(self.cost.operator @ given, restrict @ controls[0])
            )
        for control in controls:
            state, slope, solver = self.linearised(control, fields)
            if given is not None:
                pull = self.pull(state) - operator.apply_adjoint(given) - slope * given
                yield self.enclosure(control, state, given, pull)
                multiplier = fields.get("multiplier", self.multiplier_in(pull, state))
            own = solver.solve_transposed(operator.weights * (self.pull(state) - multiplier))
            yield self.enclosure(control, state, own, multiplier + np.zeros_like(state))
            if (wanted := self.wanted_control(own)) is not None:
                effect = solver.solve(operator.weights * self.forcing(wanted - control))
                yield self.enclosure(
                    wanted, state + effect, own, multiplier - self.observed * effect
                )

    def multiplier_in(self, pull: Array, state: Array) -> Array | float:
        """The share of z − y − A*p that belongs to bounds on the state."""
        return 0.0

    def linearised(self, control: Array, fields: Fields) -> tuple[Array, Any, LinearSolver]:
        """The control's state, and N'(y) and a solver for A + N'(y) if there is a nonlinearity."""
        return self.state_for(control), 0.0, self.operator.verified_solver

    def enclosure(self, control: Array, state: Array, adjoint: Array, pull: Array) -> Enclosure:
        """`pull` is z − y − A*p."""
        defect = self.space.norm(pull) + self.doubt(control, adjoint)
        radius = error_radius(defect, self.gap(control, adjoint))
        return Enclosure(self.whole(state), radius)

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        adjoint = self.operator.solve_adjoint(self.shifted_target)
        yield fields | {"control": np.zeros(self.unknowns), "adjoint": adjoint}

    def equations(self, fields: Fields) -> dict[str, float]:
        return self.defects(fields, fields["control"], self.target - fields["state"])

    def defects(self, fields: Fields, forcing: Array, misfit: Array | None) -> dict[str, float]:
        """Of A y = forcing and A*p = misfit, each measured by the error that it causes."""
        operator, size, state = self.operator, self.space.norm, fields["state"]
        error, offset = size(state - self.state_for(forcing)), self.boundary_state
        state_size = max(self.state_size, FLOOR * size(offset))  # The offset's rounding remains.
        parts = {"state equation": floored_ratio(error, size(state - offset), state_size)}
        if misfit is not None:
            error = size(fields["adjoint"] - operator.solve_adjoint(misfit))
            natural = operator.inverse_norm * state_size * np.max(self.observed)
            parts["adjoint equation"] = floored_ratio(error, size(fields["adjoint"]), natural)
            if parts["adjoint equation"] > 0.1 * RESIDUAL_LIMIT:
                backward = self._backward_error(fields, misfit)
                parts["adjoint equation"] = min(parts["adjoint equation"], backward)
        return parts

    def _backward_error(self, fields: Fields, misfit: Array) -> float:
        """How far the adjoint is from proving the control optimal, relative to the state.

        If A is nearly singular, A⁻* magnifies even the state's rounding error, and the adjoint's
        forward error says little. The Fenchel gap then checks the mode that A* hardly sees.
        """
        adjoint, weight = fields["adjoint"], float(np.max(self.observed))
        defect = self.space.norm(self.operator.defect(adjoint, misfit, adjoint=True)) / weight
        gap = self.gap(self.admissible_control(fields["control"]), adjoint) / weight
        spread = variation(fields["state"] - self.boundary_state, self.operator.weights)
        return ratio(error_radius(defect, gap), spread)
