"""The discrete data of a control problem, and the sizes that they suggest."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.convex.composite import IDENTITY, Part
from ssncompare.convex.terms import Piecewise
from ssncompare.errors import InputError
from ssncompare.linalg.choice import LinearSolver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.stiffness import plus
from ssncompare.linalg.verified import VerifiedSolver
from ssncompare.model.fields import sample_bounds
from ssncompare.model.schema import ModelTables
from ssncompare.problems.elliptic_control.control import Seat
from ssncompare.problems.elliptic_control.data import ControlData
from ssncompare.problems.elliptic_control.nonlinearity import Nonlinearity
from ssncompare.problems.tracking import TrackingProblem
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.pointwise import excess
from ssncompare.space.sample import describe_point, norm, resample
from ssncompare.space.scale import variation

_LEAST_SLOPE = 1e-2


class ControlSetting(TrackingProblem[ControlData]):
    part_keys = ("nonlinearity",)
    holds_itself = True
    restriction = IDENTITY

    def __init__(self, model: ModelTables[ControlData], n: int) -> None:
        super().__init__(model, n, model.data.target)
        space, data = self.space, self.data
        self.alpha, self.beta = data.alpha, data.beta
        self.boundary_state = np.zeros(self.unknowns)  # Here `source` holds the boundary's data.
        self._sample_observed()
        self._linearise()
        self.require_anchor()
        self.source = self.interior_values(data.source) + self.boundary_source
        self._seat_control()
        self.state_lower, self.state_upper = (
            sample_bounds(data.state_lower, data.state_upper, space, space.interior)
            if data.state_lower or data.state_upper
            else (np.broadcast_to(absent, self.unknowns) for absent in (-np.inf, np.inf))
        )
        self.bounds_state = bool(np.isfinite([self.state_lower[0], self.state_upper[0]]).any())
        self.plain = data.observed is None and data.control_on is None
        """Whether the whole domain is observed, and the control lives in it."""

    def _sample_observed(self) -> None:
        space, field = self.space, self.data.observed
        self.tracking_weights = space.weights
        """W · observed, on all nodes."""
        if field is not None:
            values = field.on(space)
            if values.min() < 0:
                place = describe_point(space.points[values.argmin()])
                raise InputError(f"data.observed: it must not be negative, but is at {place}")
            if not values[space.interior].any():
                raise InputError(f"data.observed: it is 0 on every unknown node at n = {space.n}")
            self.observed, self.tracking_weights = values[space.interior], space.weights * values

    def _linearise(self) -> None:
        """Find the nonlinear terms, and give the operator their slope if it may need that."""
        self.level = 0.0
        """The state from which the solvers start."""
        if self.model.boundary:
            self.level = float(np.average(self.full_target, weights=self.tracking_weights))
        self.nonlinear_terms = Nonlinearity(
            self.data.nonlinearity, self.boundary, self.space, self.level
        )
        if self.nonlinear_terms and self.floating_pieces():
            self.level = self._level_with_slope()
            self.nonlinear_terms = Nonlinearity(
                self.data.nonlinearity, self.boundary, self.space, self.level
            )
        self.convex, coefficients = not self.nonlinear_terms, self.operator.coefficients
        if (added := self.nonlinear_terms.springs).any():
            springs = self.space.extend(added) + self.boundary.integrated("transfer")
            self.operator = EllipticOperator(self.space, replace(coefficients, springs=springs))

    def _level_with_slope(self) -> float:
        """A start at which N' holds the state, where nothing else does.

        The target's mean will not do if N' nearly vanishes there, as that of s³ does at 0. The
        level then moves by the target's standard deviation, or by 1 if the target is constant.
        """
        mean, weights = self.level, self.tracking_weights
        spread = variation(self.full_target, weights) / np.sqrt(weights.sum()) or 1.0
        slope = self.nonlinear_terms.total_slope
        steepest = max(mean + spread, mean - spread, key=slope)
        return mean if slope(mean) > _LEAST_SLOPE * slope(steepest) else steepest

    def _seat_control(self) -> None:
        space, data = self.space, self.data
        if data.control_on is None:
            self.seat = seat = Seat.in_domain(self.operator, data.region)
        elif data.region is not None:
            raise InputError("data.region: the control lives on data.control_on, not in the domain")
        else:
            facets = self.boundary.named(data.control_on, "data.control_on")
            self.seat = seat = Seat.on_boundary(self.operator, self.boundary, facets)
        self.lower, self.upper = np.zeros((2, len(seat.nodes)))
        """The control's bounds, both 0 outside the region."""
        self.lower[seat.region], self.upper[seat.region] = sample_bounds(
            data.lower, data.upper, space, seat.nodes[seat.region]
        )
        self.unbounded = self.alpha == 0 and not np.isfinite(self.upper - self.lower).all()
        """Whether neither α nor the bounds limit the control."""
        if self.unbounded and not self.convex:
            raise InputError(
                "data.alpha: with a nonlinearity, 0 needs both control bounds, or there may be no "
                "solution; give data.lower and data.upper, or a positive alpha"
            )
        layer: Array | float = 0.0
        slope: Array | float = 0.0
        if seat.direct.any():
            # Where the state is value + u, its share of the tracking term is part of the cost.
            layer = seat.direct * self.tracking_weights[seat.nodes] / seat.weights
            slope = layer * (self.whole(np.zeros(self.unknowns)) - self.full_target)[seat.nodes]
        kinks, bounds = (slope - self.beta, slope + self.beta), (self.lower, self.upper)
        self.cost = Part(
            Piecewise(seat.weights, *kinks, self.alpha + layer, *bounds), seat.pullback
        )

    @property
    def region(self) -> Array:
        return self.seat.region

    def forcing(self, control: Array) -> Array:
        if self.seat.pullback is IDENTITY:
            return control * (self.seat.weights / self.operator.weights)
        return self.cost.force(control) / self.operator.weights

    def control_norm(self, control: Array) -> float:
        return norm(control, self.seat.weights)

    def whole_state(self, state: Array, control: Array) -> Array:
        """On all nodes, with the control that adds to Dirichlet values."""
        whole, direct = self.whole(state), self.seat.direct
        whole[self.seat.nodes[direct]] += control[direct]
        return whole

    def zero_fields(self) -> Fields:
        fields = {name: np.zeros(self.unknowns) for name in ("state", "adjoint", "multiplier")}
        return fields | {"control": np.zeros(len(self.seat.nodes))}

    def first_guess(self) -> Fields:
        """The `guess` on this grid, or else no control."""
        fields = self.zero_fields()
        fields["state"] += 0.0 if self.convex else self.level
        if self.guess is not None:
            rough, points = self.guess.grid, self.space.points
            for name, values in self.guess.fields.items():
                known, wanted = (
                    p.seat.nodes if name == "control" else p.space.interior for p in (rough, self)
                )
                fields[name] = resample(rough.space.points[known], values, points[wanted])
        return fields

    def linearised_solver(self, slope: Array, cholesky: Cholesky | None = None) -> LinearSolver:
        """A solver for K + W N'(y), given N'(y)."""
        operator = self.operator
        if not slope.any():
            return operator.solver
        return operator.solver_with(operator.weights * slope, cholesky)

    def verified_solver(self, slope: Array) -> LinearSolver:
        """The same for the judge."""
        operator = self.operator
        if not slope.any():
            return operator.verified_solver
        matrix = plus(operator.stiffness, operator.weights * slope)
        return VerifiedSolver(matrix, lambda: self.linearised_solver(slope))

    def violation(self, state: Array) -> Array:
        """By how much a state leaves its bounds: positive above them, negative below."""
        return excess(state, self.state_lower, self.state_upper)

    @cached_property
    def _gains(self) -> tuple[float, float]:
        if self.plain:
            return (self.operator.inverse_norm,) * 2
        # One step of the power method, from a constant control.
        control = self.seat.region.astype(float)
        state, gains = self.operator.solve(self.forcing(control)), []
        for weight in (1.0, self.observed):
            back = self.seat.pullback @ self.operator.solve_adjoint(weight * state)
            size = self.space.norm(np.sqrt(weight) * state)
            gains.append(self.control_norm(self.seat.region * back) / size if size else 0.0)
        # A control whose every node is clamped has no effect, and any gain will do.
        return gains[0] or 1.0, gains[1] or gains[0] or 1.0

    @property
    def reach(self) -> float:
        """About the norm of the map from control to state."""
        return self._gains[0]

    @property
    def gain(self) -> float:
        """The same, with the state in the norm of the tracking term."""
        return self._gains[1]

    @property
    def attention(self) -> float:
        """The tracking term's largest weight."""
        return float(np.max(self.observed))

    @cached_property
    def state_size(self) -> float:
        """The size of what the data ask of the state, or force on it."""
        size, root = self.space.norm, np.sqrt(self.observed / self.attention)
        if self.model.boundary:  # Its data may set a level that the control need not reach.
            return max(size(root * (self.target - self.uncontrolled)), self._needed_correction)
        return max(size(root * self.target), size(self.uncontrolled), self._needed_correction)

    @cached_property
    def control_size(self) -> float:
        """The control's size without an L¹ term, were all data the smoothest mode."""
        asked = self.state_size * self.attention**0.5 * self.gain / (self.gain**2 + self.alpha)
        size = max(asked, self._needed_correction / self.reach)
        return min(size, self.control_norm(np.maximum(-self.lower, self.upper)) or size)

    @cached_property
    def uncontrolled(self) -> Array:
        """The state of the least control, with N frozen at the starting level."""
        forced = self.source + self.forcing(np.clip(0.0, self.lower, self.upper))
        forced -= self.nonlinear_terms(np.full(self.unknowns, self.level))[0]
        return self.operator.solve(forced) if forced.any() else forced

    @cached_property
    def _needed_correction(self) -> float:
        return self.space.norm(self.violation(self.uncontrolled)) if self.bounds_state else 0.0
