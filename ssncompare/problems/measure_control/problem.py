"""Minimise ½‖y − z‖² + α‖u‖_M subject to A y = u, where u is a measure.

The fields are `state`, `control` and `adjoint` on the interior nodes, with A*p = z − y. The control
is a density: node i carries a Dirac mass of weights[i] · control[i].
"""

from functools import cached_property
from types import MappingProxyType

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.model.fields import FieldValue, Positive
from ssncompare.model.schema import ModelTables, Table
from ssncompare.problems.distributed_control import DistributedControl
from ssncompare.result import Result
from ssncompare.space.panels import Panel
from ssncompare.space.pointwise import touches
from ssncompare.statement.terms.piecewise import L1


class MeasureData(Table):
    target: FieldValue
    alpha: Positive


class MeasureControl(DistributedControl[MeasureData]):
    Data = MeasureData
    # A measure has no L² distance to anything, so [exact] takes no control.
    exact_keys = ("state", "objective", "adjoint")
    latex = (
        r"\min_{y,u}\ \frac{1}{2}\|y - z\|^2 + \alpha\|u\|_{\mathcal{M}}"
        r"\quad\mathrm{subject\ to}\quad Ay = u",
        r"\mathrm{predual:}\quad \min_p\ \frac{1}{2}\|A^*p - z\|^2"
        r"\quad\mathrm{subject\ to}\quad |p| \leq \alpha",
    )
    methods = MappingProxyType(
        {"ssn": "semismooth Newton along the Moreau-Yosida path, with an active-set finish"}
    )

    def __init__(self, model: ModelTables[MeasureData], n: int) -> None:
        super().__init__(model, n, model.data.target)
        self.alpha = self.data.alpha
        self.region = np.ones(self.unknowns, dtype=bool)

    def cost_term(self) -> L1:
        return L1(self.alpha * self.operator.weights)

    @cached_property
    def critical_alpha(self) -> float:
        """max |A⁻*z|, the least α for which the control vanishes."""
        return float(np.abs(self.operator.solve_adjoint(self.shifted_target)).max())

    def total_variation(self, control: Array) -> float:
        return float(self.operator.weights @ np.abs(control))

    def objective(self, fields: Fields) -> float:
        # With the control's own state, the error is at most the duality gap.
        control = fields["control"]
        return self.misfit(self.state_for(control)) + self.alpha * self.total_variation(control)

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {
            "total_variation": self.total_variation(fields["control"]),
            "critical_alpha": self.critical_alpha,
        }

    def pictures(self, result: Result) -> list[Panel]:
        control, adjoint = result.fields["control"], result.fields["adjoint"]
        carries = touches(np.abs(adjoint), self.alpha, self.alpha) & ~touches(control, 0.0)
        support = {"u > 0": carries & (control > 0), "u < 0": carries & (control < 0)}
        return [
            self.space.picture("control u, mass per node", self.operator.weights * control),
            self.space.picture("state y", self.whole(result.fields["state"]), support),
            self.space.picture("target z", self.full_target),
            self.space.picture("adjoint p", adjoint, support),
        ]
