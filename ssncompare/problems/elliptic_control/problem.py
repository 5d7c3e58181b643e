"""Minimise ½‖y − z‖² + α/2‖u‖² + β‖u‖₁ with A y + N(y) = f + χu and lower ≤ u ≤ upper.

The fields are `state`, `control` and `adjoint` on the interior nodes, with the control 0 outside
its region and A*p + N'(y)p = z − y. The judge computes the adjoint if a solver returns none.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError, located
from ssncompare.linalg.choice import LinearSolver, elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.model.derivatives import expression, vectorised
from ssncompare.model.fields import (
    FieldValue,
    NonNegative,
    Positive,
    SmoothFormula,
    sample_bounds,
    sample_set,
)
from ssncompare.model.formula import Formula
from ssncompare.model.schema import ModelTables, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.result import Result
from ssncompare.space.panels import Panel
from ssncompare.space.pointwise import shrink
from ssncompare.space.sample import Sample, relative


class ControlData(Table):
    target: FieldValue
    source: FieldValue = default(0)
    alpha: Positive
    beta: NonNegative = 0.0
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    region: FieldValue | None = None
    nonlinearity: SmoothFormula | None = None


class EllipticControl(PdeProblem[ControlData]):
    Data = ControlData
    exact_keys = ("control", "state", "objective")
    statement = (
        r"\min_{y,u}\ \frac{1}{2}\|y - z\|^2 + \frac{\alpha}{2}\|u\|^2 + \beta\|u\|_{L^1}",
        r"\mathrm{subject\ to}\quad Ay + N(y) = f + \chi u,\quad a \leq u \leq b",
    )

    def __init__(self, model: ModelTables[ControlData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data
        self.alpha, self.beta = data.alpha, data.beta
        self.full_target = data.target.on(space)
        self.target = self.full_target[space.interior]
        self.source = self.interior_values(data.source)
        self.region = sample_set(data.region, space, space.interior)
        self.lower, self.upper = np.zeros((2, self.unknowns))
        """The control's bounds, both 0 outside the region."""
        self.lower[self.region], self.upper[self.region] = sample_bounds(
            data.lower, data.upper, space, space.interior[self.region]
        )
        self.convex = data.nonlinearity is None
        if data.nonlinearity:
            with located("data.nonlinearity"):
                data.nonlinearity.require_variables(["s"])
                if not np.isfinite(self.nonlinear_terms(np.zeros(1))).all():
                    raise InputError("it needs two finite derivatives at s = 0")

    def nonlinear_terms(self, state: Array) -> Array:
        """N(y), N'(y) and N''(y), as three rows."""
        if self.data.nonlinearity is None:
            return np.zeros((3, len(state)))
        return _with_derivatives(self.data.nonlinearity.text)(state).T

    def linearised_solver(self, slope: Array, cholesky: Cholesky | None = None) -> LinearSolver:
        """A solver for K + W N'(y), given N'(y)."""
        operator = self.operator
        if not slope.any():
            return operator.solver
        matrix = operator.stiffness + sparse.diags_array(operator.weights * slope)
        return elliptic_solver(
            matrix, self.space.dimension, symmetric=operator.symmetric, cholesky=cholesky
        )

    def control_for(self, adjoint: Array, alpha: float) -> Array:
        """The control that is optimal for an adjoint state."""
        return np.clip(shrink(adjoint, self.beta) / alpha, self.lower, self.upper)

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it."""
        forced = self.source + np.clip(0.0, self.lower, self.upper)
        forced -= self.nonlinear_terms(np.zeros(1))[0]
        uncontrolled = self.space.norm(self.operator.solve(forced)) if forced.any() else 0.0
        return max(self.space.norm(self.target), uncontrolled)

    @cached_property
    def control_size(self) -> float:
        """The control's size without bounds or L¹ term, were the target the smoothest mode."""
        gain = self.operator.inverse_norm
        return self.state_size * gain / (gain**2 + self.alpha)

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        misfit = self.space.norm(self.space.extend(fields["state"]) - self.full_target)
        cost = self.operator.weights @ (self.alpha / 2 * control**2 + self.beta * np.abs(control))
        return float(misfit**2 / 2 + cost)

    def objective_size(self) -> float:
        return self.state_size**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        operator, norm = self.operator, self.space.norm
        state, control, adjoint = fields["state"], fields["control"], fields.get("adjoint")
        value, slope, _ = self.nonlinear_terms(state)
        if adjoint is None:
            misfit = operator.weights * (self.target - state)
            adjoint = self.linearised_solver(slope).solve_transposed(misfit)
        state_defect = operator.defect(state, self.source + control - value)
        adjoint_defect = operator.defect(
            adjoint, self.target - state - slope * adjoint, adjoint=True
        )
        control_defect = control - self.control_for(adjoint, self.alpha)
        forcing = norm(self.source - value) + norm(control)
        return {
            "state equation": relative(norm(state_defect), forcing, self.control_size),
            "adjoint equation": relative(norm(adjoint_defect), self.state_size),
            "control condition": relative(norm(control_defect), norm(control), self.control_size),
        }

    def compared(self, fields: Fields) -> Sample:
        space = self.space
        return Sample(
            space.extend(fields["control"]), space.weights, space.points, self.control_size
        )

    def pictures(self, result: Result) -> list[Panel]:
        control = result.fields["control"]
        touching = 1e-6 * np.abs(control).max()
        at_bound = (control <= self.lower + touching) | (control >= self.upper - touching)
        sets = {"at a bound": at_bound & self.region}
        if self.beta:
            sets["zero"] = (np.abs(control) <= touching) & self.region
        return [
            self.space.picture("control u", control, sets),
            self.space.picture("state y", result.fields["state"]),
            self.space.picture("target z", self.full_target),
        ]


@cache
def _with_derivatives(text: str) -> Any:
    s = sympy.Symbol("s")
    value = expression(Formula(text), [s])
    return vectorised([value, value.diff(s), value.diff(s, 2)], [s])
