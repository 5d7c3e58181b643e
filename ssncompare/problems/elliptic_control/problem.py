"""Minimise ½‖y − z‖² + α/2‖u‖² + β‖u‖₁ with A y + N(y) = f + χu and bounds on u and y.

The fields are `state`, `control`, `adjoint` and, with state bounds, `multiplier`. They live on the
interior nodes, with the control 0 outside its region and A*p + N'(y)p + μ = z − y. The judge takes
μ from that equation, or solves it for p if a solver returns no adjoint.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy

from ssncompare.arrays import Array, Fields
from ssncompare.convex.bounds import control_radius, error_radius
from ssncompare.convex.composite import Part
from ssncompare.convex.terms import box, control_cost, touches
from ssncompare.errors import InputError, located
from ssncompare.linalg.choice import LinearSolver, elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.stiffness import plus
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
from ssncompare.problems.builtin import Feasibility, with_nested
from ssncompare.problems.convex import Enclosure
from ssncompare.problems.elliptic_control.feasibility import Reachable
from ssncompare.problems.statement import between, subject_to, total, used
from ssncompare.problems.tracking import TrackingProblem
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.pointwise import excess, shrink
from ssncompare.space.sample import Sample, resample
from ssncompare.space.scale import ROUNDING, floored_ratio

_CONTACT = 16 * ROUNDING
"""A state that is this near to its bound, relative to its largest value, is on it."""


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
    first_alpha: Positive | None = None
    """The Tikhonov weight with which `al` starts."""
    first_penalty: Positive = 100.0
    """The penalty ρ with which `al` starts."""

    @property
    def goal(self) -> float:
        """Where a multiplier method stops: the root of a gap cannot get as small as a defect."""
        return 500 * self.tolerance


class EllipticControl(TrackingProblem[ControlData]):
    Data = ControlData
    Options = ControlOptions
    solvers = ("ssn", "ssn-nested", "al", "casadi", "pyomo")
    exact_keys = ("control", "state", "objective")

    def __init__(self, model: ModelTables[ControlData], n: int) -> None:
        super().__init__(model, n, model.data.target)
        space, data = self.space, self.data
        self.alpha, self.beta = data.alpha, data.beta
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
        self.cost = Part(
            control_cost(self.operator.weights, self.alpha, self.beta, self.lower, self.upper)
        )
        self.convex = data.nonlinearity is None
        if data.nonlinearity:
            with located("data.nonlinearity"):
                data.nonlinearity.require_variables(["s"])
                if not np.isfinite(self.nonlinear_terms(np.zeros(1))).all():
                    raise InputError("it needs two finite derivatives at s = 0")

    @classmethod
    def statement_of(cls, data: ControlData) -> tuple[str, ...]:
        cost = total(
            (r"\frac{1}{2}\|y - z\|^2", True),
            (r"\frac{\alpha}{2}\|u\|^2", data.alpha),
            (r"\beta\|u\|_{L^1}", data.beta),
        )
        left = total(("Ay", True), ("N(y)", data.nonlinearity))
        right = total(("f", used(data.source)), (r"\chi u" if data.region else "u", True))
        return (
            rf"\min_{{y,u}}\ {cost}",
            subject_to(
                f"{left} = {right}",
                between(data.lower, "u", data.upper, ("a", "b")),
                between(data.state_lower, "y", data.state_upper, (r"\psi_a", r"\psi_b")),
            ),
        )

    @classmethod
    def methods_for(cls, data: ControlData) -> dict[str, str]:
        ssn = "semismooth Newton on the dual problem"
        if data.state_lower or data.state_upper or not data.alpha:
            ssn = "the proximal method of multipliers, with semismooth Newton on each stage's dual"
        elif data.nonlinearity:
            ssn = "SQP, with semismooth Newton on each subproblem's dual"
        al = "the joint Tikhonov and augmented Lagrange method of Karl and Pörner"
        return with_nested({"ssn": ssn, "al": al})

    def refuse(self, solver: str) -> str | None:
        if solver == "al" and self.alpha and not self.bounds_state:
            return "al needs a state bound or alpha = 0; use ssn"
        return None

    def zero_fields(self) -> Fields:
        names = "state", "control", "adjoint", "multiplier"
        return {name: np.zeros(self.unknowns) for name in names}

    def first_guess(self) -> Fields:
        """The `guess` on this grid, or else zero."""
        fields = self.zero_fields()
        if self.guess is not None:
            rough, targets = self.guess.grid.space, self.space.points[self.space.interior]
            for name, values in self.guess.fields.items():
                fields[name] = resample(rough.points, rough.extend(values), targets)
        return fields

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
        matrix = plus(operator.stiffness, operator.weights * slope)
        return elliptic_solver(
            matrix, self.space.dimension, symmetric=operator.symmetric, cholesky=cholesky
        )

    def violation(self, state: Array) -> Array:
        """By how much a state leaves its bounds: positive above them, negative below."""
        return excess(state, self.state_lower, self.state_upper)

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it."""
        norm = self.space.norm
        return max(norm(self.target), norm(self._uncontrolled), self._needed_correction)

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

    @property
    def data_size(self) -> float:
        if self.alpha:
            return self.control_size
        reach = self.operator.inverse_norm * self.space.norm(self.upper - self.lower)
        return min(self.state_size, self.space.norm(self._uncontrolled) + reach)

    @property
    def modulus(self) -> float:  # type: ignore[override]
        return self.alpha or 1.0

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        cost = self.operator.weights @ (self.alpha / 2 * control**2 + self.beta * np.abs(control))
        return self.misfit(fields["state"]) + float(cost)

    def compared(self, fields: Fields) -> Sample:
        """The control, unless α = 0: then only the state depends stably on the data."""
        field = fields["control" if self.alpha else "state"]
        return Sample(self.space.extend(field), self.space.weights, self.space.points)

    def measured(self, fields: Fields) -> tuple[Array, Array]:
        """The zeros around the control's region are no part of its variation."""
        if not self.alpha:
            return super().measured(fields)
        return fields["control"][self.region], self.operator.weights[self.region]

    def wanted_control(self, adjoint: Array) -> Array | None:
        return self.cost.term.prox(adjoint, np.inf) if self.alpha else None

    def linearised(self, control: Array, fields: Fields) -> tuple[Array, Array, LinearSolver]:
        """As a correction of the answer's state, which so stays on its bounds."""
        value, slope, _ = self.nonlinear_terms(state := fields["state"])
        defect = self.operator.defect(state, self.source + control - value)
        defect, solver = shrink(defect, ROUNDING * np.abs(control)), self.linearised_solver(slope)
        return state + solver.solve(self.operator.weights * defect), slope, solver

    def enclosure(self, control: Array, state: Array, adjoint: Array, pull: Array) -> Enclosure:
        """For a semilinear equation, or a state beyond its bounds, this is an estimate."""
        defect, gap, feasible = self._state_bounds_gap(state, pull)
        defect += self.doubt(control, adjoint)
        gap, proved = gap + self.gap(control, adjoint), self.convex and feasible
        if self.alpha:
            return Enclosure(control[self.region], control_radius(defect, gap, self.alpha), proved)
        return Enclosure(self.space.extend(state), error_radius(defect, gap), proved)

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        """No control, and the control that keeps the state at 0."""
        zero = np.zeros(self.unknowns)
        yield {"state": fields["state"], "control": zero}
        for control in (zero, self.admissible_control(self.nonlinear_terms(zero)[0] - self.source)):
            resting = {"state": zero, "control": control}
            yield resting | {"adjoint": self.alpha * control + self.beta * np.sign(control)}
            yield fields | resting

    def equations(self, fields: Fields) -> dict[str, float]:
        state, control, size = fields["state"], fields["control"], self.space.norm
        value, slope, _ = self.nonlinear_terms(state)
        # With state bounds, any defect of the adjoint equation is a multiplier, and is judged so.
        checked = "adjoint" in fields and not self.bounds_state
        misfit = self.target - state - slope * fields["adjoint"] if checked else None
        beyond = size(control - self.admissible_control(control))
        return self.defects(fields, self.source + control - value, misfit) | {
            "control bounds": floored_ratio(beyond, size(control), self.control_size)
        }

    def infeasibility(self, fields: Fields) -> str | None:
        if not self.bounds_state:
            return None
        multiplier, state = fields["multiplier"], fields["state"]
        # Of a semilinear equation it speaks only once the violation outweighs the objective.
        pressure = self.operator.weights @ (multiplier * self.violation(state))
        if pressure <= (0 if self.convex else 1e4 * self.objective(fields)):
            return None
        return self._reachable(state).excluded_by(multiplier)

    def feasibility(self, fields: Fields) -> Feasibility | None:
        if not self.bounds_state:
            return super().feasibility(fields) if self.convex else None
        return (
            self._reachable(np.zeros(self.unknowns)).decide(fields.get("multiplier"))
            if self.convex
            else None
        )

    def _reachable(self, state: Array) -> Reachable:
        value, slope, _ = self.nonlinear_terms(state)
        operator, source = self.operator, self.source - value + slope * state
        matrix = plus(operator.stiffness, operator.weights * slope)
        bounds = (self.lower, self.upper), (self.state_lower, self.state_upper)
        return Reachable(matrix, self.linearised_solver(slope), operator.weights, source, *bounds)

    def _state_bounds_gap(self, state: Array, pull: Array) -> tuple[float, float, bool]:
        """What would push the state over a bound is the multiplier, and the rest a defect.

        Returns the defect's norm, the multiplier's Fenchel gap, and whether the bounds are met.
        """
        if not self.bounds_state:
            return self.space.norm(pull), 0.0, True
        weights, rounding = self.operator.weights, _CONTACT * np.abs(state).max()
        defect = np.clip(pull, self.state_lower - state, self.state_upper - state)
        multiplier = pull - defect
        violation = self.violation(state)
        gap = box(weights, self.state_lower, self.state_upper).gap(
            state - violation, multiplier, rounding
        )
        # A violation costs the exact multiplier, for which this one and the misfit stand in.
        beyond = np.abs(shrink(violation, rounding)).max()
        mass = weights @ (2 * np.abs(multiplier) + np.abs(self.target - state))
        return self.space.norm(defect), gap + float(mass * beyond), not beyond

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
            contact["at a bound"] = touches(state, self.state_lower) | touches(
                state, self.state_upper
            )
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
        scale = 1e-3 * self.control_size / np.sqrt(self.operator.weights.sum()) or 1.0
        lower, upper, zero = (touches(control, at, scale) for at in (self.lower, self.upper, 0.0))
        return {"at a bound": (lower | upper) & self.region, "zero": zero & self.region}

    def _error_against_alpha(self, alphas: Array, errors: Array) -> list[Panel]:
        shown = errors > 0
        if len(np.unique(alphas[shown])) < 2:
            return []
        label = f"distance to the {'exact' if self.model.exact.control else 'final'} control"
        lines = {label: (alphas[shown], errors[shown])}
        return [Curves("the control's error", "α", lines, "L² norm", log_x=True, log_y=True)]


@cache
def _with_derivatives(text: str) -> Any:
    s = sympy.Symbol("s")
    value = expression(Formula(text), [s])
    return vectorised([value, value.diff(s), value.diff(s, 2)], [s])
