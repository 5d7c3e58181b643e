"""Minimise ∫₀^τ f(x) + δ|u| dt subject to x' = b(x, u), x(0) = start, g(x(τ)) = 0, |u| ≤ γ.

The implicit midpoint rule discretises both the dynamics and the cost. Beside `tau`, `state` and
`control`, the fields are `adjoint`, with a row for each step, and `multiplier`, for g.
"""

from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Annotated, Any

import numpy as np
import pydantic

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError
from ssncompare.model.fields import ArrayValue, Count, NonNegative, Positive, SmoothFormula
from ssncompare.model.schema import ModelTables, NewtonOptions, Table, default
from ssncompare.problems.exit_time.formulas import differentiated
from ssncompare.problems.exit_time.singular import averaged, singular_arcs
from ssncompare.problems.exit_time.units import Units, estimate_units
from ssncompare.problems.latex import subject_to, total
from ssncompare.problems.ode import OdeProblem, dominant_offset
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import Sample
from ssncompare.space.scale import FLOOR

LONGEST_STEP = 2.0
"""The limit on step × fastest rate. Beyond it the midpoint rule turns decay into oscillation, by
which the discrete system reaches states that the differential equation cannot."""
_LEVERAGE = 3.0
_AVERAGINGS = 4
"""Two for each order of a singular arc, up to Fuller's."""


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


FormulaList = Annotated[
    list[SmoothFormula], pydantic.BeforeValidator(_listed), pydantic.Field(min_length=1)
]


class ExitTimeData(Table):
    dynamics: FormulaList
    terminal: FormulaList
    start: ArrayValue
    running_cost: SmoothFormula = default(1)
    delta: NonNegative = 0.0
    gamma: Positive = 1.0
    time_guess: Positive | None = None


class ExitTimeOptions(NewtonOptions):
    max_iterations: Count = 1000


class ExitTime(OdeProblem[ExitTimeData]):
    Data = ExitTimeData
    Options = ExitTimeOptions
    convex = False
    coarsest = 32
    methods = MappingProxyType(
        {"ssn": "proximal steps with semismooth Newton inside and augmented Lagrangian safeguards"}
    )

    def __init__(self, model: ModelTables[ExitTimeData], n: int) -> None:
        data = model.data
        states, self.conditions = len(data.dynamics), len(data.terminal)
        self.start, self.delta, self.gamma = data.start.ravel(), data.delta, data.gamma
        if len(self.start) != states:
            raise InputError(
                f"data.start: expected {states} numbers, one for each formula of data.dynamics, "
                f"not {len(self.start)}"
            )
        if self.conditions > states:
            raise InputError(
                f"data.terminal: {self.conditions} conditions are too many for {states} state(s)"
            )
        self.formulas = differentiated(
            tuple(data.dynamics), data.running_cost, tuple(data.terminal)
        )
        super().__init__(model, n, states, len(self.formulas.control_names))
        self._check_start()
        self._check_size()

    @classmethod
    def latex_of(cls, data: ExitTimeData) -> tuple[str, ...]:
        cost = total(("f(x)", True), (r"\delta\,|u|_2", data.delta))
        return (
            rf"\min_{{u,\,\tau}}\ \int_0^\tau {cost}\ dt",
            subject_to(r"\dot{x} = b(x,u)", "x(0) = x_0", r"g(x(\tau)) = 0", r"|u|_2 \leq \gamma"),
        )

    @classmethod
    def estimate_unknowns(cls, model: ModelTables[ExitTimeData], n: int) -> int:
        return n * (len(model.data.dynamics) + 1)

    @cached_property
    def arrived(self) -> bool:
        """Whether the start meets the terminal condition, but for rounding."""
        miss, normals = self.formulas.terminal(self.start)
        return bool((np.abs(miss) <= 1e-15 * np.abs(normals) @ np.abs(self.start)).all())

    @cached_property
    def units(self) -> Units:
        return estimate_units(self.formulas, tuple(self.start), self.delta, self.gamma)

    def units_along(self, fields: Fields) -> Units:
        """The units of a trajectory that comes near the terminal set, which beat any estimate."""
        units, reach = self.units, np.abs(fields["state"] - self.start).max(axis=0)
        state = np.maximum(reach, FLOOR * units.state)
        slopes = np.linalg.norm(self.formulas.terminal(fields["state"][-1])[1] * state, axis=1)
        rate = np.abs(self._cost_rates(fields)).mean()
        return replace(
            units,
            state=state,
            terminal=np.where(slopes > 0, slopes, units.terminal),
            cost_rate=max(rate, FLOOR * units.cost_rate),
        )

    @cached_property
    def longest_time(self) -> float:
        """Where the search for τ ends: at the latest, where n steps cease to resolve it."""
        ends = np.array([self.start, self.units.goal])
        rate = self.formulas.fastest_rate(ends, np.zeros((2, self.inputs)))
        generous = 1e4 * max(self.units.time, self.data.time_guess or 0)
        return min(generous, LONGEST_STEP * self.n / rate) if rate else generous

    def neutral_guess(self) -> Fields:
        """A straight line to the terminal set, made from the data alone.

        It is bent a little, and the control is not zero: symmetry can hide every way forward.
        """
        line = self.start + np.outer(self.nodes, self.units.goal - self.start)
        waves = np.sin(np.pi * np.outer(self.nodes, np.arange(1, self.states + 1) % 2 + 1))
        bent = line + 0.05 * self.units.state * waves
        defined = np.isfinite(self.formulas.slopes(bent, np.zeros((1, self.inputs)))[0]).all()
        defined &= np.isfinite(self.formulas.running_cost(bent)).all()
        phases = np.arange(1, self.inputs + 1)
        return {
            "tau": min(self.data.time_guess or self.units.ample_time, self.longest_time / 2),
            "state": bent if defined else line,
            "control": 0.1 * self.gamma * np.cos(np.outer(2 * self.midpoints + 0.5, phases)),
            "adjoint": np.zeros((self.n, self.states)),
            "multiplier": np.zeros(self.conditions),
        }

    def first_guess(self) -> Fields:
        """The `guess` on this grid, or else the neutral one."""
        if self.guess is None:
            return self.neutral_guess()
        return self.neutral_guess() | self.resampled(self.guess.fields)

    def resampled(self, fields: Fields, share: float = 1.0) -> Fields:
        """Fields of any grid on this one, from the start to this share of their final time."""
        steps = len(fields["control"])
        nodes, middles = np.linspace(0, 1, steps + 1), (np.arange(steps) + 0.5) / steps
        places = dict.fromkeys(("control", "adjoint"), (self.midpoints, middles))
        return (
            fields
            | {"tau": share * fields["tau"]}
            | {
                name: np.column_stack(
                    [np.interp(share * at, known, each) for each in fields[name].T]
                )
                for name, (at, known) in (places | {"state": (self.nodes, nodes)}).items()
                if name in fields
            }
        )

    def at_rest(self) -> Fields:
        """The answer for a start that has `arrived`."""
        return {
            "tau": 0.0,
            "state": np.tile(self.start, (self.n + 1, 1)),
            "control": np.zeros((self.n, self.inputs)),
            "adjoint": np.zeros((self.n, self.states)),
            "multiplier": np.zeros(self.conditions),
        }

    def objective(self, fields: Fields) -> float:
        return float(fields["tau"] * self._cost_rates(fields).mean())

    def objective_size(self) -> float:
        return self.units.time * self.units.cost_rate

    def hamiltonian(self, fields: Fields) -> Array:
        """f + δ|u| + p·b on each step. Its mean is zero, and each value tends to zero with h."""
        velocity = self.formulas.velocity(midway(fields["state"]), fields["control"])
        return self._cost_rates(fields) + np.sum(fields["adjoint"] * velocity, axis=1)

    def switching(self, fields: Fields) -> Array:
        """q = Bᵀp on each step. The control is off where |q| < δ, and −γ q/|q| where |q| > δ."""
        gain = self.formulas.drift_and_gain(midway(fields["state"]))[1]
        return np.einsum("kij,ki->kj", gain, fields["adjoint"])

    def delicate(self, fields: Fields) -> bool:
        """Whether a move of the terminal set changes the cost by far more than in proportion.

        Then the places of the switches between the nodes decide whether the set is reached, and
        it may be so only in narrow windows of τ.
        """
        units = self.units_along(fields)
        leverage = np.abs(fields["multiplier"]) @ units.terminal / (fields["tau"] * units.cost_rate)
        return bool(leverage > _LEVERAGE)

    def unresolved(self, fields: Fields) -> float:
        """By what fraction the time step is too long for the dynamics along a trajectory."""
        if not fields["tau"] > 0:
            return 0.0
        limit = LONGEST_STEP * self.n / fields["tau"]
        rate = self.formulas.fastest_rate(midway(fields["state"]), fields["control"], limit)
        return rate / limit - 1

    def residual(self, fields: Fields) -> dict[str, float]:
        too_long = "limit on the time step (raise n)"
        return self.optimality(fields) | {too_long: self.unresolved(fields)}

    def optimality(self, fields: Fields) -> dict[str, float]:
        """Maximum norms. The differential equations are integrated, so that h drops out."""
        tau, state, control = fields["tau"], fields["state"], fields["control"]
        adjoint, middle, step = fields["adjoint"], midway(state), self.h * tau
        travel = np.abs(state - self.start).max(axis=0)
        travel = np.maximum(travel, FLOOR * self.units.state)
        moved = np.cumsum(step * self.formulas.velocity(middle, control), axis=0)
        drifted = state - self.start - np.vstack([np.zeros(self.states), moved])
        miss, normals = self.formulas.terminal(state[-1])
        parts = {
            "state equation": _largest(drifted / travel),
            # Over the slope of g, this is a distance, however g is written.
            "terminal condition": _largest(
                np.where(miss == 0, 0, miss / np.linalg.norm(normals * travel, axis=1))
            ),
        }
        if tau <= 0:
            del parts["terminal condition"]
            return parts | {"final time": 0.0 if self.arrived and tau == 0 else np.inf}
        rate = np.abs(self._cost_rates(fields)).mean()
        rate = max(rate, FLOOR * self.objective_size() / max(tau, self.units.time))
        jacobian, gradient = self.formulas.slopes(middle, control)
        force = step * (gradient + np.einsum("kij,ki->kj", jacobian, adjoint))
        pulled = fields["multiplier"] @ normals + np.cumsum(force[::-1], axis=0)[::-1] - force / 2
        trial = control / self.gamma - self.switching(fields) * self.gamma / rate
        best = shrink_to_ball(trial, self.delta * self.gamma / rate)
        return parts | {
            "adjoint equation": _largest((adjoint - pulled) * travel / (tau * rate)),
            "control law": _largest(control / self.gamma - best),
            "Hamiltonian": abs(self.hamiltonian(fields).mean()) / rate,
        }

    def compared(self, fields: Fields) -> Sample:
        """The states, averaged over a few nodes: on a singular arc a zigzag is all but free."""
        offset = dominant_offset(self.start, self.units.state)
        states, times = fields["state"] - offset, self.nodes[:, None]
        for _ in range(min(_AVERAGINGS, self.n - 1)):
            states, times = midway(states), midway(times)
        return Sample(states, np.full(len(states), 1 / len(states)), times)

    def arcs(self, fields: Fields) -> list[slice]:
        control = fields["control"] / self.gamma
        return singular_arcs(control, sparse=self.delta > 0) if fields["tau"] > 0 else []

    def averaged_control(self, fields: Fields) -> Array:
        control = fields["control"].copy()
        for arc in self.arcs(fields):
            # The steps that hold the junctions belong to neither side.
            inner = slice(arc.start + (arc.start > 0), arc.stop - (arc.stop < self.n))
            control[inner] = averaged(control[inner])
        return control

    def remarks(self, fields: Fields) -> list[str]:
        step, control = fields["tau"] * self.h, self.averaged_control(fields)
        return [
            f"singular arc from t = {step * arc.start:.3g} to {step * arc.stop:.3g}, where only "
            "the control's average is determined; it is about "
            + ", ".join(
                f"{u:z.3g}"
                for u in self.gamma * np.round(np.median(control[arc], axis=0) / self.gamma, 3)
            )
            for arc in self.arcs(fields)
        ]

    def presented(self, fields: Fields) -> Fields:
        return fields | {"averaged_control": self.averaged_control(fields)}

    def pictures(self, result: Result) -> list[Panel]:
        fields, formulas = result.fields, self.formulas
        nodes, middles = fields["tau"] * self.nodes, fields["tau"] * self.midpoints
        control, arcs = self.averaged_control(fields), self.arcs(fields)
        thrust = np.linalg.norm(control, axis=1)
        controls = dict(zip(formulas.control_names, control.T, strict=True))
        if self.inputs > 1:
            controls["|u|"] = thrust
        edges = np.repeat(nodes, 2)[1:-1]
        stairs = {name: (edges, np.repeat(values, 2)) for name, values in controls.items()}
        states = zip(formulas.state_names, fields["state"].T, strict=True)
        switching = {
            "|q|": (middles, np.linalg.norm(self.switching(fields), axis=1)),
            "δ": (middles, np.full(self.n, self.delta)),
        }
        switches = nodes[1:-1][np.diff(thrust > self.gamma / 2)].tolist()
        singular = np.zeros(self.n)
        for arc in arcs:
            singular[arc] = 1
        bands = {"singular arc, averaged": (middles, singular)} if arcs else {}
        return [
            Curves("controls", "t", stairs, marks=switches, bands=bands),
            Curves("states", "t", {name: (nodes, values) for name, values in states}),
            Curves("switching function", "t", switching, marks=switches),
            Curves("Hamiltonian", "t", {"H": (middles, self.hamiltonian(fields))}, marks=switches),
        ]

    def _cost_rates(self, fields: Fields) -> Array:
        fuel = self.delta * np.linalg.norm(fields["control"], axis=1)
        return self.formulas.running_cost(midway(fields["state"])) + fuel

    def _check_start(self) -> None:
        formulas, start = self.formulas, self.start[None]
        jacobian, gradient = formulas.slopes(start, np.zeros((1, self.inputs)))
        cost = formulas.running_cost(start)
        for key, values in {
            "dynamics": (*formulas.drift_and_gain(start), jacobian),
            "running_cost": (cost, gradient),
            "terminal": formulas.terminal(start),
        }.items():
            if not all(np.isfinite(value).all() for value in values):
                raise InputError(f"data.{key}: a value or derivative is not finite at data.start")
        for index, formula in enumerate(self.data.terminal):
            if not formula.variables:
                raise InputError(f"data.terminal[{index}]: the formula {formula} uses no state")
        if self.arrived and cost[0] < 0:
            raise InputError(
                "data.running_cost: it is negative at a start that already meets the terminal "
                "condition, so it would pay not to stop there; move the start or raise the cost"
            )

    def _check_size(self) -> None:
        if not self.arrived and self.longest_time < self.units.time:
            needed = int(np.ceil(self.n * self.units.time / self.longest_time))
            raise InputError(
                f"sizes: n = {self.n} steps are too few for the fastest motion of data.dynamics; "
                f"it takes about {needed} or more"
            )


def midway(values: Array) -> Array:
    """From the nodes to the middles of the steps."""
    return (values[1:] + values[:-1]) / 2


def shrink_to_ball(vectors: Array, threshold: float) -> Array:
    """Row by row, the proximal map of threshold · |u| on the unit ball."""
    lengths = np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)
    return vectors / lengths * np.clip(lengths - threshold, 0, 1)


def _largest(values: Array) -> float:
    return float(np.abs(values).max())
