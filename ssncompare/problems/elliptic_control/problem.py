"""Minimise ½‖y − z‖² + α/2‖u‖² + β‖u‖₁ with A y + N(y) = f + χu and bounds on u and y.

The fields are `state`, `control`, `adjoint` and, with state bounds, `multiplier`. They live on the
interior nodes, with the control 0 outside its region and A*p + N'(y)p + μ = z − y. The judge takes
μ from that equation, or solves it for p if a solver returns no adjoint.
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
    Count,
    FieldValue,
    NonNegative,
    Positive,
    SmoothFormula,
    sample_bounds,
    sample_set,
)
from ssncompare.model.formula import Formula
from ssncompare.model.schema import ModelTables, NewtonOptions, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.elliptic_control import optimality
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.pointwise import excess, shrink
from ssncompare.space.sample import NEGLIGIBLE, Sample


class ControlData(Table):
    target: FieldValue
    source: FieldValue = default(0)
    alpha: NonNegative
    beta: NonNegative = 0.0
    lower: FieldValue | None = None
    upper: FieldValue | None = None
    region: FieldValue | None = None
    nonlinearity: SmoothFormula | None = None
    state_lower: FieldValue | None = None
    state_upper: FieldValue | None = None


class ControlOptions(NewtonOptions):
    max_iterations: Count = 2000
    first_alpha: Positive = 1.0
    """The Tikhonov weight with which `al` starts."""
    first_penalty: Positive = 100.0
    """The penalty ρ with which `al` starts."""


class EllipticControl(PdeProblem[ControlData]):
    Data = ControlData
    Options = ControlOptions
    solvers = ("ssn", "ssn-nested", "al", "casadi", "pyomo")
    exact_keys = ("control", "state", "objective")
    statement = (
        r"\min_{y,u}\ \frac{1}{2}\|y - z\|^2 + \frac{\alpha}{2}\|u\|^2 + \beta\|u\|_{L^1}",
        r"\mathrm{subject\ to}\quad Ay + N(y) = f + \chi u,\quad a \leq u \leq b,"
        r"\quad \psi_a \leq y \leq \psi_b",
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
        if self.alpha == 0 and not np.isfinite(self.upper - self.lower).all():
            raise InputError(
                "data.alpha: 0 needs both control bounds, or there may be no solution; "
                "give data.lower and data.upper, or a positive alpha"
            )
        self.state_lower, self.state_upper = (
            sample_bounds(data.state_lower, data.state_upper, space, space.interior)
            if data.state_lower or data.state_upper
            else (np.broadcast_to(absent, self.unknowns) for absent in (-np.inf, np.inf))
        )
        self.bounds_state = bool(np.isfinite([self.state_lower[0], self.state_upper[0]]).any())
        self.convex = data.nonlinearity is None
        if data.nonlinearity:
            with located("data.nonlinearity"):
                data.nonlinearity.require_variables(["s"])
                if not np.isfinite(self.nonlinear_terms(np.zeros(1))).all():
                    raise InputError("it needs two finite derivatives at s = 0")

    def refuse(self, solver: str) -> str | None:
        if solver == "al" and self.alpha and not self.bounds_state:
            return "al needs a state bound or alpha = 0; use ssn"
        return None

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

    def violation(self, state: Array) -> Array:
        """By how much a state leaves its bounds: positive above them, negative below."""
        return excess(state, self.state_lower, self.state_upper)

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it; 1 if they are all zero."""
        norm = self.space.norm
        return max(norm(self.target), norm(self._uncontrolled), self._needed_correction) or 1.0

    @cached_property
    def control_size(self) -> float:
        """The control's size without an L¹ term, were all data the smoothest mode."""
        gain = self.operator.inverse_norm
        size = max(self.state_size * gain / (gain**2 + self.alpha), self._needed_correction / gain)
        return min(size, self.space.norm(np.maximum(-self.lower, self.upper)) or size)

    @cached_property
    def _uncontrolled(self) -> Array:
        """The state of the least control, with N frozen at N(0)."""
        forced = self.source + np.clip(0.0, self.lower, self.upper)
        forced -= self.nonlinear_terms(np.zeros(1))[0]
        return self.operator.solve(forced) if forced.any() else forced

    @cached_property
    def _needed_correction(self) -> float:
        return self.space.norm(self.violation(self._uncontrolled)) if self.bounds_state else 0.0

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        misfit = self.space.norm(self.space.extend(fields["state"]) - self.full_target)
        cost = self.operator.weights @ (self.alpha / 2 * control**2 + self.beta * np.abs(control))
        return float(misfit**2 / 2 + cost)

    def objective_size(self) -> float:
        return self.state_size**2 / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        return optimality.residual(self, fields)

    def compared(self, fields: Fields) -> Sample:
        """The control, unless α = 0: then only the state depends stably on the data."""
        name, size = ("control", self.control_size) if self.alpha else ("state", self.state_size)
        return Sample(self.space.extend(fields[name]), self.space.weights, self.space.points, size)

    def scalars(self, fields: Fields) -> dict[str, float]:
        weights = self.operator.weights
        zero = self._control_sets(fields["control"])["zero"]
        return {"sparsity": float(weights[zero].sum() / weights[self.region].sum())}

    def pictures(self, result: Result) -> list[Panel]:
        picture, fields = self.space.picture, result.fields
        sets = self._control_sets(fields["control"])
        if not self.beta:
            del sets["zero"]
        state, contact = fields["state"], {}
        if self.bounds_state:
            contact["at a bound"] = _touches(state, self.state_lower, self.state_upper, 0.0)
        panels = [
            picture("control u", fields["control"], sets),
            picture("state y", state, contact),
            picture("target z", self.full_target),
        ]
        if self.bounds_state and "multiplier" in fields:
            panels.append(picture("multiplier μ", fields["multiplier"]))
        if "control_error" in result.path:
            panels += self._error_against_alpha(result.path["alpha"], result.path["control_error"])
        return panels

    def _control_sets(self, control: Array) -> dict[str, Array]:
        natural = NEGLIGIBLE * self.control_size / np.sqrt(self.operator.weights.sum())
        return {
            "at a bound": _touches(control, self.lower, self.upper, natural) & self.region,
            "zero": _touches(control, 0.0, 0.0, natural) & self.region,
        }

    def _error_against_alpha(self, alphas: Array, errors: Array) -> list[Panel]:
        shown = errors > 0
        if len(np.unique(alphas[shown])) < 2:
            return []
        label = f"distance to the {'exact' if self.model.exact.control else 'final'} control"
        lines = {label: (alphas[shown], errors[shown])}
        return [Curves("the control's error", "α", lines, "L² norm", log_x=True, log_y=True)]


def _touches(values: Array, lower: Array | float, upper: Array | float, natural: float) -> Array:
    """Where values are at a bound, as nearly as an interior-point method gets."""
    distance = np.minimum(np.abs(values - lower), np.abs(values - upper))
    return distance <= 1e-6 * max(np.abs(values).max(), natural)


@cache
def _with_derivatives(text: str) -> Any:
    s = sympy.Symbol("s")
    value = expression(Formula(text), [s])
    return vectorised([value, value.diff(s), value.diff(s, 2)], [s])
