"""Minimise ½‖y − z‖² + α‖u‖_M subject to A y = u, where u is a measure.

The fields are `state`, `control` and `adjoint` on the interior nodes, with A*p = z − y. The control
is a density: node i carries a Dirac mass of weights[i] · control[i].
"""

from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.model.fields import FieldValue, Positive
from ssncompare.model.schema import ModelTables, Table
from ssncompare.problems.builtin import PdeProblem
from ssncompare.result import Result
from ssncompare.space.panels import Panel
from ssncompare.space.sample import Sample, relative

# The judge's limit of 1e-6 then lets each of two states be off by half of what agreement allows.
_GAP_ALLOWANCE = 5.0


class MeasureData(Table):
    target: FieldValue
    alpha: Positive


class MeasureControl(PdeProblem[MeasureData]):
    Data = MeasureData
    # A measure has no L² distance to anything, so [exact] takes no control.
    exact_keys = ("state", "objective")
    statement = (
        r"\min_{y,u}\ \frac{1}{2}\|y - z\|^2 + \alpha\|u\|_{\mathcal{M}}"
        r"\quad\mathrm{subject\ to}\quad Ay = u",
        r"\mathrm{predual:}\quad \min_p\ \frac{1}{2}\|A^*p - z\|^2"
        r"\quad\mathrm{subject\ to}\quad |p| \leq \alpha",
    )

    def __init__(self, model: ModelTables[MeasureData], n: int) -> None:
        super().__init__(model, n)
        self.alpha = self.data.alpha
        self.full_target = self.data.target.on(self.space)
        self.target = self.full_target[self.space.interior]
        self.state_size = self.space.norm(self.target)

    @cached_property
    def critical_alpha(self) -> float:
        """max |A⁻*z|, the least α for which the control vanishes."""
        return float(np.abs(self.operator.solve_adjoint(self.target)).max())

    def total_variation(self, control: Array) -> float:
        return float(self.operator.weights @ np.abs(control))

    def objective(self, fields: Fields) -> float:
        # With the control's own state, the error is at most the duality gap.
        control = fields["control"]
        misfit = self.space.extend(self.operator.solve(control)) - self.full_target
        return self.space.norm(misfit) ** 2 / 2 + self.alpha * self.total_variation(control)

    def objective_size(self) -> float:
        return self.state_size**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        """Three parts that together bound the distance to the optimal state.

        If |p| ≤ α and both equations hold, then ‖y − y*‖² ≤ α‖u‖_M − ⟨u, p⟩. No part takes the L²
        norm of the control, which grows without bound under refinement.
        """
        operator, norm = self.operator, self.space.norm
        state, control = fields["state"], fields["control"]
        # An adjoint beyond its bounds shows as a defect in its equation.
        adjoint = np.clip(fields["adjoint"], -self.alpha, self.alpha)
        gap = operator.weights @ (np.abs(control) * (self.alpha - np.sign(control) * adjoint))
        distances = {
            "state equation": norm(state - operator.solve(control)),
            "adjoint equation": norm(operator.defect(adjoint, self.target - state, adjoint=True)),
            "support condition": np.sqrt(gap) / _GAP_ALLOWANCE,
        }
        return {name: relative(d, norm(state), self.state_size) for name, d in distances.items()}

    def compared(self, fields: Fields) -> Sample:
        space = self.space
        return Sample(space.extend(fields["state"]), space.weights, space.points, self.state_size)

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {
            "total_variation": self.total_variation(fields["control"]),
            "critical_alpha": self.critical_alpha,
        }

    def pictures(self, result: Result) -> list[Panel]:
        control, adjoint = result.fields["control"], result.fields["adjoint"]
        # An interior-point method leaves a trace of mass on every node.
        carries = np.abs(control) > 1e-6 * np.abs(control).max()
        carries &= np.abs(adjoint) > (1 - 1e-6) * self.alpha
        support = {"u > 0": carries & (control > 0), "u < 0": carries & (control < 0)}
        return [
            self.space.picture("control u, mass per node", self.operator.weights * control),
            self.space.picture("state y", result.fields["state"], support),
            self.space.picture("target z", self.full_target),
            self.space.picture("adjoint p", adjoint, support),
        ]
