"""Minimise ½‖y − z‖² + α/2 c² with A y = χu and |u| ≤ c.

The fields are the number `c`, and `state`, `control` and `adjoint` on the interior nodes, with the
control 0 outside its region and A*p = z − y. A regularised answer adds the number `beta`.

The judge measures the duality gap, because the problem is degenerate wherever the state meets the
target: there, a small pointwise residual says little about the distance to the solution.
"""

from functools import cached_property
from typing import Annotated

import numpy as np
import pydantic

from ssncompare.arrays import Array, Fields
from ssncompare.model.fields import Count, FieldValue, Number, Positive, sample_set
from ssncompare.model.schema import ModelTables, NewtonOptions, Table
from ssncompare.problems.builtin import PdeProblem
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.pointwise import shrink
from ssncompare.space.sample import Sample, relative

# Two states that pass the limit of 1e-6 are at most 2 · (4e-6 + 1e-6) apart, and so agree.
_GAP_ALLOWANCE = 4.0
# A control this near its bound counts as on it; the gap's square root would magnify the rounding.
_TOUCHING = 1e-8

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
    """The derivative of Huber's function |·|_β; for β = 0, the sign."""
    return np.clip(values, -beta, beta) / beta if beta else np.sign(values)


class MinimumEffort(PdeProblem[EffortData]):
    Data = EffortData
    Options = EffortOptions
    solvers = ("ssn", "ssn-nested", "ssn-paper", "casadi", "pyomo")
    statement = (
        r"\min_{y,u,c}\ \frac{1}{2}\|y - z\|^2 + \frac{\alpha}{2}c^2",
        r"\mathrm{subject\ to}\quad Ay = \chi u,\quad |u| \leq c",
    )

    def __init__(self, model: ModelTables[EffortData], n: int) -> None:
        super().__init__(model, n)
        space = self.space
        self.alpha = self.data.alpha
        self.full_target = self.data.target.on(space)
        self.target = self.full_target[space.interior]
        self.region = sample_set(self.data.region, space, space.interior)
        self.control_weights = self.operator.weights * self.region
        self.state_size = space.norm(self.target)

    @cached_property
    def bound_gain(self) -> float:
        """About c / ‖z‖, were the target the smoothest mode and the control everywhere."""
        gain, volume = self.operator.inverse_norm, self.operator.weights.sum()
        return float(np.sqrt(volume) * gain / (volume * gain**2 + self.alpha))

    @property
    def bound_size(self) -> float:
        return self.bound_gain * self.state_size

    def effort(self, adjoint: Array, beta: float) -> float:
        """∫ |p|_β over the region, which at the solution is αc."""
        sign = smoothed_sign(adjoint, beta)
        return float(self.control_weights @ (sign * (adjoint - beta / 2 * sign)))

    def objective(self, fields: Fields) -> float:
        # With the control's own state, the objective is off by no more than the duality gap.
        state = self.operator.solve(fields["c"] * self._shape(fields))
        return self.cost(state, fields["c"])

    def cost(self, state: Array, c: float) -> float:
        misfit = self.space.norm(self.space.extend(state) - self.full_target)
        return float(misfit**2 + self.alpha * c**2) / 2

    def objective_size(self) -> float:
        return self.state_size**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        return self._residual(fields, 0.0)

    def regularised_residual(self, fields: Fields) -> dict[str, float]:
        return self._residual(fields, fields["beta"])

    def compared(self, fields: Fields) -> Sample:
        space = self.space
        return Sample(space.extend(fields["state"]), space.weights, space.points, self.state_size)

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"c": float(fields["c"])}

    def pictures(self, result: Result) -> list[Panel]:
        fields, space = result.fields, self.space
        region = {} if self.region.all() else {"control region": self.region}
        panels = [
            space.picture(f"control u, with c = {fields['c']:.5g}", fields["control"], region),
            space.picture("state y", fields["state"], region),
            space.picture("target z", self.full_target),
        ]
        if len(result.path.get("beta", ())) > 1:
            line = {"c": (result.path["beta"], result.path["c"])}
            panels.append(Curves("bound c along the path", "β", line, "c", log_x=True))
        return panels

    def _shape(self, fields: Fields) -> Array:
        """u / c, made admissible."""
        if fields["c"] <= 0:
            return np.zeros(self.unknowns)
        shape = self.region * fields["control"] / fields["c"]
        return np.where(np.abs(shape) > 1 - _TOUCHING, np.sign(shape), shape)

    def _residual(self, fields: Fields, beta: float) -> dict[str, float]:
        """Twice the duality gap is at least ‖y − y*‖² + α(c − c*)². It is a sum of three terms."""
        norm, adjoint = self.space.norm, fields["adjoint"]
        c, shape, sign = max(fields["c"], 0.0), self._shape(fields), smoothed_sign(adjoint, beta)
        state = self.operator.solve(c * shape)
        # Written so that no term is a difference of large numbers.
        slack = (sign - shape) * (shrink(adjoint, beta) + beta / 2 * (sign - shape))
        twice_gap = (
            norm(self.operator.defect(adjoint, self.target - state, adjoint=True)) ** 2
            + (self.alpha * c - self.effort(adjoint, beta)) ** 2 / self.alpha
            + 2 * c * self.control_weights @ slack
        )
        distance = float(np.sqrt(twice_gap)) / _GAP_ALLOWANCE
        excess = max(np.abs(fields["control"] - c * shape).max(), c - fields["c"])
        return {
            "state equation": relative(norm(fields["state"] - state), norm(state), self.state_size),
            "control bound": relative(excess, c, self.bound_size),
            "duality gap": max(
                relative(distance, norm(state), self.state_size),
                relative(distance / self.alpha**0.5, c, self.bound_size),
            ),
        }
