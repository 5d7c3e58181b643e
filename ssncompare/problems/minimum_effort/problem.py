"""Minimise ½‖y − z‖² + α/2 c² with A y = χu and |u| ≤ c.

The fields are the number `c`, and `state`, `control` and `adjoint` on the interior nodes, with the
control 0 outside its region and A*p = z − y. A regularised answer adds the number `beta`.
"""

from functools import cached_property
from types import MappingProxyType
from typing import Annotated

import numpy as np
import pydantic

from ssncompare.arrays import Array, Fields
from ssncompare.judge.defects import adjoint_defect
from ssncompare.model.fields import Count, FieldValue, Number, Positive, sample_set
from ssncompare.model.schema import ModelTables, NewtonOptions, Table
from ssncompare.problems.base import ERROR_LIMIT, RESIDUAL_LIMIT
from ssncompare.problems.convex import Accuracy
from ssncompare.problems.distributed_control import DistributedControl
from ssncompare.problems.latex import subject_to
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.scale import FLOOR, floored_ratio, ratio
from ssncompare.statement.terms.maximum_norm import MaximumNorm

Fraction = Annotated[Number, pydantic.Field(gt=0, lt=1)]


class EffortData(Table):
    target: FieldValue
    alpha: Positive
    region: FieldValue | None = None


class EffortOptions(NewtonOptions):
    """The keys after the first two are the parameters of `ssn-paper`, with the paper's values."""

    tolerance: Positive = 5e-7
    max_iterations: Count = 1000
    first_beta: Positive = 1.0
    last_beta: Positive | None = None
    """If given, it replaces the stopping rule of the model function."""
    reduction: Fraction = 0.1
    stage_steps: Count = 10
    efficiency: Fraction = 0.99
    damping: pydantic.StrictBool = False


def smoothed_sign(values: Array, beta: float) -> Array:
    """The derivative of Huber's function |·|_β."""
    return np.clip(values, -beta, beta) / beta


class MinimumEffort(DistributedControl[EffortData]):
    Data = EffortData
    Options = EffortOptions
    solvers = ("ssn", "ssn-nested", "ssn-paper", "casadi", "pyomo")
    methods = MappingProxyType(
        {
            "ssn": "the proximal point method, with semismooth Newton on each stage's dual",
            "ssn-paper": "Algorithm 1 of Clason, Ito and Kunisch",
        }
    )

    def __init__(self, model: ModelTables[EffortData], n: int) -> None:
        super().__init__(model, n, model.data.target)
        self.alpha = self.data.alpha
        self.region = sample_set(self.data.region, self.space, self.space.interior)
        self.control_weights = self.operator.weights * self.region

    def cost_term(self) -> MaximumNorm:
        return MaximumNorm(self.alpha, int(self.region.sum()))

    def from_statement(self, fields: Fields) -> Fields:
        return super().from_statement(fields) | {"c": float(np.abs(fields["control"]).max())}

    @classmethod
    def latex_of(cls, data: EffortData) -> tuple[str, ...]:
        return (
            r"\min_{y,u,c}\ \frac{1}{2}\|y - z\|^2 + \frac{\alpha}{2}c^2",
            subject_to(r"Ay = \chi u" if data.region else "Ay = u", r"|u| \leq c"),
        )

    @cached_property
    def bound_size(self) -> float:
        """About c, were the target the smoothest mode and the control everywhere."""
        s, volume = self.operator.inverse_norm, self.operator.weights.sum()
        return float(self.state_size * np.sqrt(volume) * s / (volume * s**2 + self.alpha))

    @property
    def data_size(self) -> float:
        return self.operator.inverse_norm * self.bound_size * self.operator.weights.sum() ** 0.5

    def effort(self, adjoint: Array, beta: float) -> float:
        """∫ |p|_β over the region, which at the solution is αc."""
        sign = smoothed_sign(adjoint, beta)
        return float(self.control_weights @ (sign * (adjoint - beta / 2 * sign)))

    def objective(self, fields: Fields) -> float:
        # With the control's own state, the objective is off by no more than the duality gap.
        state = self.state_for(self.region * fields["control"])
        return self.misfit(state) + self.alpha / 2 * float(fields["c"]) ** 2

    def parts(self, fields: Fields, accuracy: Accuracy) -> dict[str, float]:
        """c is reported, so it is held to the limit too: α/2 (c − c*)² is within the same gap."""
        c, outside = fields["c"], np.abs(fields["control"][~self.region]).max(initial=0.0)
        excess = max(abs(np.abs(fields["control"]).max() - c), outside)
        asked = self.control_weights @ np.abs(fields["adjoint"]) / self.alpha
        error = 0.0
        if accuracy.certificate is not None and not accuracy.scale.floor:
            proved = np.abs(accuracy.certificate.fields["control"]).max()
            error = ratio(abs(c - proved) + accuracy.distance / (self.alpha / 2) ** 0.5, c)
        return super().parts(fields, accuracy) | {
            "control bound": floored_ratio(excess, abs(c), self.bound_size),
            "condition on c": floored_ratio(abs(c - asked), abs(c), self.bound_size),
            "bound c": error / ERROR_LIMIT * RESIDUAL_LIMIT,
        }

    def regularised_residual(self, fields: Fields) -> dict[str, float]:
        adjoint, beta, c, size = fields["adjoint"], fields["beta"], fields["c"], self.bound_size
        law = fields["control"] - c * smoothed_sign(adjoint, beta) * self.region
        state, offset, norm = fields["state"], self.boundary_state, self.space.norm
        error = norm(state - self.state_for(fields["control"]))
        natural = max(self.state_size, FLOOR * norm(offset))
        stated = self.to_statement(fields)
        return {
            "state equation": floored_ratio(error, norm(state - offset), natural),
            "adjoint equation": adjoint_defect(self.judge, stated, self.operator.weights),
            "control law": floored_ratio(np.abs(law).max(), abs(c), size),
            "bound c": floored_ratio(
                abs(c - self.effort(adjoint, beta) / self.alpha), abs(c), size
            ),
        }

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"c": float(fields["c"])}

    def pictures(self, result: Result) -> list[Panel]:
        fields, space = result.fields, self.space
        region = {} if self.region.all() else {"control region": self.region}
        panels = [
            space.picture(f"control u, with c = {fields['c']:.5g}", fields["control"], region),
            space.picture("state y", self.whole(result.fields["state"]), region),
            space.picture("target z", self.full_target),
        ]
        if len(result.path.get("beta", ())) > 1:
            line = {"c": (result.path["beta"], result.path["c"])}
            panels.append(Curves("bound c along the path", "β", line, "c", log_x=True))
        return panels
