"""Minimise ½‖y − z‖² + α/2‖u‖² + β‖u‖₁ with A y + N(y) = f + χu and bounds on u and y.

The fields are `state`, `adjoint` and, with state bounds, `multiplier` on the unknown nodes, and
`control` on those of its `Seat`. They obey A*p + N'(y)p + μ = observed (z − y). The judge takes
μ from that equation, or solves it for p if a solver returns no adjoint.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array, Fields, Mask
from ssncompare.convex.bounds import control_radius, error_radius
from ssncompare.convex.terms import box
from ssncompare.linalg.choice import LinearSolver
from ssncompare.linalg.stiffness import plus
from ssncompare.model.fields import (
    Field,
)
from ssncompare.problems.base import Feasibility
from ssncompare.problems.builtin import with_nested
from ssncompare.problems.convex import Accuracy, Enclosure
from ssncompare.problems.elliptic_control.data import ControlData, ControlOptions
from ssncompare.problems.elliptic_control.feasibility import Reachable
from ssncompare.problems.elliptic_control.setting import ControlSetting
from ssncompare.problems.latex import between, subject_to, total, used
from ssncompare.result import Result
from ssncompare.space.outline import along_boundary
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.pointwise import excess, shrink, touches
from ssncompare.space.sample import Sample
from ssncompare.space.scale import ROUNDING, floored_ratio

_CONTACT = 16 * ROUNDING
"""A state that is this near to its bound, relative to its largest value, is on it."""
_NEARLY_ADMISSIBLE = 1e-8
_UNSEEN = 1e-10
"""A node that is observed by less than this share of the most is left out of comparisons."""


class EllipticControl(ControlSetting):
    Data = ControlData
    Options = ControlOptions
    solvers = ("ssn", "ssn-nested", "al", "casadi", "pyomo")
    exact_keys = ("control", "state", "objective", "adjoint")

    @classmethod
    def latex_of(cls, data: ControlData) -> tuple[str, ...]:
        cost = total(
            (r"\frac{1}{2}\|y - z\|" + r"_{\omega}" * (data.observed is not None) + "^2", True),
            (r"\frac{\alpha}{2}\|u\|^2", data.alpha),
            (r"\beta\|u\|_{L^1}", data.beta),
        )
        left = total(("Ay", True), ("N(y)", data.nonlinearity))
        right = total(
            ("f", used(data.source)), (r"\chi u" if data.region else "u", not data.control_on)
        )
        return (
            rf"\min_{{y,u}}\ {cost}",
            subject_to(
                f"{left} = {right}",
                r"u\ \mathrm{added\ to\ the\ boundary\ data}" * bool(data.control_on),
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

    @property
    def data_size(self) -> float:
        if self.alpha:
            return self.control_size
        reach = self.reach * self.control_norm(self.upper - self.lower)
        return self.attention**0.5 * min(
            self.state_size, self.space.norm(self.uncontrolled) + reach
        )

    @property
    def modulus(self) -> float:  # type: ignore[override]
        return self.alpha or 1.0

    def objective(self, fields: Fields) -> float:
        control = fields["control"]
        misfit = self.whole_state(fields["state"], control) - self.full_target
        cost = self.seat.weights @ (self.alpha / 2 * control**2 + self.beta * np.abs(control))
        return float(self.tracking_weights @ misfit**2 / 2 + cost)

    @cached_property
    def _seen(self) -> Mask | slice:
        """The nodes on which the state counts."""
        if self.data.observed is None:
            return slice(None)
        return self.tracking_weights > _UNSEEN * self.attention * self.space.weights

    def compared(self, fields: Fields) -> Sample:
        """The control, unless α = 0: then only the observed state depends stably on the data."""
        space, seat, control = self.space, self.seat, fields["control"]
        if not self.alpha:
            state, seen = self.whole_state(fields["state"], control), self._seen
            return Sample(state[seen], self.tracking_weights[seen], space.points[seen])
        if seat.facets is not None:
            return Sample(control, seat.weights, space.points[seat.nodes])
        weights = space.weights.copy()
        weights[seat.nodes] = seat.weights
        return Sample(space.extend(control), weights, space.points)

    def measured(self, fields: Fields) -> tuple[Array, Array]:
        """The zeros around the control's region are no part of its variation."""
        if not self.alpha:
            return super().measured(fields)
        return fields["control"][self.region], self.seat.weights[self.region]

    def check(self) -> None:
        if self.data.control_on and isinstance(exact := self.model.exact.control, Field):
            self.warn()
            exact.on(self.space, self.seat.nodes)
            for other in filter(None, (self.model.exact.state, self.model.exact.adjoint)):
                self.interior_values(other)
        else:
            super().check()

    def field_error(self, name: str, exact: Field, fields: Fields) -> float:
        if name == "control":
            return self.control_norm(fields[name] - exact.on(self.space, self.seat.nodes))
        return super().field_error(name, exact, fields)

    def nodal(self, fields: Fields) -> dict[str, Array]:
        control = np.zeros(self.space.size)
        control[self.seat.nodes] = fields["control"]
        state = self.whole_state(fields["state"], fields["control"])
        return super().nodal(fields) | {"state": state, "control": control}

    def presented(self, fields: Fields) -> Fields:
        """`control_source` is χu, in which a node on the region's edge counts with its share."""
        presented = super().presented(fields)
        if self.seat.facets is None:
            presented["control_source"] = self.space.extend(self.forcing(fields["control"]))
        return presented

    def rounding(self, adjoint: Array) -> float:
        """A change of the target cannot make up for it where nothing is observed."""
        return super().rounding(adjoint) if self.plain else 0.0

    def multiplier_in(self, pull: Array, state: Array) -> Array:
        room = self.state_lower - state, self.state_upper - state
        return excess(pull, *(self.attention * each for each in room))

    def admissible_adjoint(self, adjoint: Array) -> Array:
        """For α = 0 the dual problem has p ≤ β where u has no upper bound, and p ≥ −β likewise."""
        if not self.unbounded:
            return adjoint
        nodes, whole = self.seat.nodes, self.space.extend(adjoint).copy()
        least = np.where(np.isinf(self.lower), -self.beta, -np.inf)
        greatest = np.where(np.isinf(self.upper), self.beta, np.inf)
        whole[nodes] = np.clip(whole[nodes], least, greatest)
        return whole[self.space.interior]

    def beyond_precision(self, fields: Fields, accuracy: Accuracy) -> str | None:
        partly_observed = not self.tracking_weights.all()
        if self.unbounded and partly_observed and np.isinf(accuracy.error):
            adjoint = self.operator.solve_adjoint(self.pull(fields["state"]))
            beyond = self.space.norm(adjoint - self.admissible_adjoint(adjoint))
            if beyond <= _NEARLY_ADMISSIBLE * self.reach * self.attention * self.state_size:
                return (
                    "with alpha = 0 and a state that is observed only in part, a huge control "
                    "might do better; give both data.lower and data.upper"
                )
        return super().beyond_precision(fields, accuracy)

    def wanted_control(self, adjoint: Array) -> Array | None:
        return self.cost.term.prox(self.cost.operator @ adjoint, np.inf) if self.alpha else None

    def linearised(self, control: Array, fields: Fields) -> tuple[Array, Array, LinearSolver]:
        """As a correction of the answer's state, which so stays on its bounds."""
        value, slope, _ = self.nonlinear_terms(state := fields["state"])
        operator, solver = self.operator, self.verified_solver(slope)
        source = self.source + (forcing := self.forcing(control)) - value
        defects = [shrink(operator.defect(state, source), ROUNDING * np.abs(forcing))]
        if self.bounds_state and defects[0].any():
            # Forgiving only a part of a rough defect can leave a smooth one, which moves more.
            defects.append(source - operator.apply(state))
        moves = (solver.solve(operator.weights * defect) for defect in defects)
        return state + min(moves, key=self.space.norm), slope, solver

    def enclosure(self, control: Array, state: Array, adjoint: Array, pull: Array) -> Enclosure:
        """For a semilinear equation, or a state beyond its bounds, this is an estimate."""
        defect, gap, feasible = self._state_bounds_gap(state, pull)
        defect += self.doubt(control, adjoint)
        gap, proved = gap + self.gap(control, adjoint), self.convex and feasible
        if self.alpha:
            return Enclosure(control[self.region], control_radius(defect, gap, self.alpha), proved)
        # The gap holds only half of the curvature that observed Dirichlet nodes give the control.
        radius = (
            control_radius(defect, gap, 0.5)
            if self.seat.direct.any()
            else error_radius(defect, gap)
        )
        return Enclosure(self.whole_state(state, control)[self._seen], radius, proved)

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        """No control, and the control that keeps the state at 0."""
        zero, idle = np.zeros(self.unknowns), np.zeros(len(self.seat.nodes))
        yield {"state": fields["state"], "control": idle}
        if self.data.control_on:
            return
        for control in (zero, self.admissible_control(self.nonlinear_terms(zero)[0] - self.source)):
            resting = {"state": zero, "control": control}
            yield resting | {"adjoint": self.alpha * control + self.beta * np.sign(control)}
            yield fields | resting

    def equations(self, fields: Fields) -> dict[str, float]:
        state, control, size = fields["state"], fields["control"], self.control_norm
        value, slope, _ = self.nonlinear_terms(state)
        # With state bounds, any defect of the adjoint equation is a multiplier, and is judged so.
        checked = "adjoint" in fields and not self.bounds_state
        misfit = self.pull(state) - slope * fields["adjoint"] if checked else None
        beyond = size(control - self.admissible_control(control))
        return self.defects(fields, self.source + self.forcing(control) - value, misfit) | {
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
        solver, loads = self.verified_solver(slope), self.seat.loads()
        return Reachable(matrix, solver, operator.weights, source, loads, *bounds)

    def _state_bounds_gap(self, state: Array, pull: Array) -> tuple[float, float, bool]:
        """What would push the state over a bound is the multiplier, and the rest a defect.

        Returns the defect's norm, the multiplier's Fenchel gap, and whether the bounds are met.
        """
        if not self.bounds_state:
            return self._dual_norm(pull), 0.0, True
        weights, rounding = self.operator.weights, _CONTACT * np.abs(state).max()
        # Where nothing is observed, no defect is bounded, and all must be multiplier.
        room = (
            np.where(self.observed > 0, each - state, 0.0)
            for each in (self.state_lower, self.state_upper)
        )
        defect = np.clip(pull, *(self.observed * each for each in room))
        multiplier = pull - defect
        violation = self.violation(state)
        gap = box(weights, self.state_lower, self.state_upper).gap(
            state - violation, multiplier, rounding
        )
        # A violation costs the exact multiplier, for which this one and the misfit stand in.
        beyond = np.abs(shrink(violation, rounding)).max()
        mass = weights @ (2 * np.abs(multiplier) + np.abs(self.pull(state)))
        return self._dual_norm(defect), gap + float(mass * beyond), not beyond

    def _dual_norm(self, defect: Array) -> float:
        """The dual of the tracking term's norm."""
        with np.errstate(divide="ignore"):
            return self.space.norm(defect / np.sqrt(np.where(defect == 0, 1.0, self.observed)))

    def scalars(self, fields: Fields) -> dict[str, float]:
        weights = self.seat.weights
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
            self._control_picture(fields["control"], sets),
            picture("state y", self.whole_state(state, fields["control"]), contact),
            picture("target z", self.full_target),
        ]
        if self.bounds_state and "multiplier" in fields:
            panels.append(picture("multiplier μ", fields["multiplier"]))
        if "control_error" in result.path:
            panels += self._error_against_alpha(result.path["alpha"], result.path["control_error"])
        return panels

    def _control_picture(self, control: Array, sets: dict[str, Array]) -> Panel:
        if (facets := self.seat.facets) is None:
            return self.space.picture("control u", control, sets)
        spread = np.zeros((1 + len(sets), self.space.size))
        spread[:, self.seat.nodes] = control, *sets.values()
        outlines = dict(zip(sets, spread[1:], strict=True))
        return along_boundary(self.space, facets, "control u", spread[0], outlines)

    def _control_sets(self, control: Array) -> dict[str, Array]:
        scale = 1e-3 * self.control_size / np.sqrt(self.seat.weights.sum()) or 1.0
        lower, upper, zero = (touches(control, at, scale) for at in (self.lower, self.upper, 0.0))
        return {"at a bound": (lower | upper) & self.region, "zero": zero & self.region}

    def _error_against_alpha(self, alphas: Array, errors: Array) -> list[Panel]:
        shown = errors > 0
        if len(np.unique(alphas[shown])) < 2:
            return []
        label = f"distance to the {'exact' if self.model.exact.control else 'final'} control"
        lines = {label: (alphas[shown], errors[shown])}
        return [Curves("the control's error", "α", lines, "L² norm", log_x=True, log_y=True)]
