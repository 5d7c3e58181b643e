"""Minimise ½‖y − z‖² + g(u) with A y = χu: what measure and minimum-effort control share.

The fields are `state`, `control` and `adjoint` on the interior nodes, with A*p = z − y. The control
is 0 outside its region. Its cost g is not strictly convex, so answers are compared in the state.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, Mask
from ssncompare.judge.defects import control_defects
from ssncompare.linalg.invertible import Invertible
from ssncompare.linalg.operators import Diagonal, Identity
from ssncompare.model.fields import Field
from ssncompare.model.schema import DataT, ModelTables
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.translated import ControlProblem
from ssncompare.space.sample import Sample, norm
from ssncompare.statement.control import ControlCost, ControlStatement, Equation, Tracking
from ssncompare.statement.part import Part
from ssncompare.statement.terms.base import Term


class DistributedControl(ControlProblem, PdeProblem[DataT]):
    region: Mask
    """The interior nodes on which the control acts."""

    def __init__(self, model: ModelTables[DataT], n: int, target: Field) -> None:
        super().__init__(model, n)
        self.full_target = target.on(self.space)
        self.target = self.full_target[self.space.interior]

    @abstractmethod
    def cost_term(self) -> Term:
        """g, as a function of the control's values in the region."""

    @cached_property
    def statement(self) -> ControlStatement:
        """K y = W f + W χu, where f stands for the boundary's data."""
        operator, weights, boundary = self.operator, self.operator.weights, self.space.boundary
        control, controls = Diagonal(weights), int(self.region.sum())
        if not self.region.all():
            control = sparse.diags_array(weights, format="csr")[:, self.region]
        matrix = Invertible(operator.stiffness, lambda: operator.solver)
        on_boundary = self.boundary_values - self.full_target[boundary]
        return ControlStatement(
            Equation(matrix, control, weights * self.boundary_source),
            Tracking(Identity(self.unknowns), self.target, Diagonal(weights)),
            ControlCost(Diagonal(np.broadcast_to(0.0, controls))),
            [Part(self.cost_term(), {"control": Identity(controls)})],
            weights=Diagonal(weights[self.region]),
            constant=norm(on_boundary, self.space.weights[boundary]) ** 2 / 2,
        )

    def to_statement(self, fields: Fields) -> Fields:
        given = {name: fields[name] for name in ("state", "adjoint") if name in fields}
        return given | {"control": fields["control"][self.region]}

    def from_statement(self, fields: Fields) -> Fields:
        control = np.zeros(self.unknowns)
        control[self.region] = fields["control"]
        return {"state": fields["state"], "control": control, "adjoint": fields["adjoint"]}

    @cached_property
    def boundary_state(self) -> Array:
        """The state that the boundary's data cause without a control."""
        source = self.boundary_source
        return self.operator.solve(source) if source.any() else source

    @cached_property
    def shifted_target(self) -> Array:
        """The target for A⁻¹u, which is the control's share of the state."""
        return self.target - self.boundary_state

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state."""
        return self.space.norm(self.shifted_target)

    @property
    def data_size(self) -> float:
        return self.state_size

    def state_for(self, forcing: Array) -> Array:
        """The solution of A y = forcing under the boundary's data."""
        return self.boundary_state + self.operator.solve(forcing)

    def misfit(self, state: Array) -> float:
        """½‖y − z‖²."""
        return self.space.norm(self.whole(state) - self.full_target) ** 2 / 2

    def compared(self, fields: Fields) -> Sample:
        return Sample(self.whole(fields["state"]), self.space.weights, self.space.points)

    def equations(self, fields: Fields) -> dict[str, float]:
        return control_defects(self.judge, self.to_statement(fields), self.operator.weights)
