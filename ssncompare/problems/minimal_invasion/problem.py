"""Minimise c²/2 + α/2 |u|² with A y = f + Σ uᵢχᵢ and ψ₂ − β₂c ≤ y ≤ ψ₁ + β₁c on the observed set.

The fields are `state` and `adjoint` on the interior nodes, `control` with an entry for each well,
the number `c`, and `multiplier`. That is a density λ ≥ 0 for each row of `Bounds`, so that
A*p = λ₂ − λ₁, αuᵢ = (p, χᵢ) and c = ∫ β₁λ₁ + β₂λ₂.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
import pydantic
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.errors import InputError
from ssncompare.model.fields import Count, FieldValue, NonNegative, Number, Positive, sample_set
from ssncompare.model.schema import ModelTables, NewtonOptions, Table, default
from ssncompare.problems.builtin import PdeProblem
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import NEGLIGIBLE, Sample, reference_size, relative


class InvasionData(Table):
    source: FieldValue = default(0)
    alpha: Positive
    wells: list[FieldValue]
    observed: FieldValue | None = None
    beta1: NonNegative = 1.0
    beta2: NonNegative = 1.0
    psi1: FieldValue = default(0)
    psi2: FieldValue = default(0)
    one_sided: pydantic.StrictBool = False


class InvasionOptions(NewtonOptions):
    """The further keys are those of Algorithm 1, and only `ssn-paper` reads them."""

    gamma: Positive = 1.0
    tau: Annotated[Number, pydantic.Field(gt=0, lt=1)] = 0.1
    epsilon: Positive = 1e-9
    max_stage_steps: Count = 30


@dataclass(frozen=True)
class Bounds:
    """selection · y − slopes · c ≤ limits: a row for each observed node, upper bounds first."""

    selection: Sparse
    slopes: Array
    limits: Array
    weights: Array

    def excess(self, state: Array, c: float) -> Array:
        return self.selection @ state - self.slopes * c - self.limits


class Responses(NamedTuple):
    """What the source and the wells do to the rows of `Bounds`."""

    uncontrolled: Array
    """The excess for u = 0 and c = 0."""
    wells: Array
    """The excess that a unit rate adds, a column for each well."""
    level: float
    """The size of the uncontrolled state on the observed set, or of its excess. Never 0."""
    gain: float
    """The most that controls of length 1 move the state at an observed node. Never 0."""


class MinimalInvasion(PdeProblem[InvasionData]):
    Data = InvasionData
    Options = InvasionOptions
    solvers = ("ssn", "ssn-nested", "ssn-paper", "casadi", "pyomo")
    exact_keys = ("state", "objective")
    statement = (
        r"\min_{y,u,c}\ \frac{1}{2}c^2 + \frac{\alpha}{2}|u|^2",
        r"\mathrm{subject\ to}\quad Ay = f + \sum_i u_i \chi_i\ \mathrm{in}\ \Omega,\quad "
        r"\psi_2 - \beta_2 c \leq y \leq \psi_1 + \beta_1 c\ \mathrm{in}\ \omega_0",
    )

    def __init__(self, model: ModelTables[InvasionData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data
        if not data.wells:
            raise InputError('data.wells: list at least one well, such as ["r < 0.2"]')
        self.alpha = data.alpha
        self.source = self.interior_values(data.source)
        wells = [sparse.csr_array(sample_set(w, space, space.interior)[None]) for w in data.wells]
        self.wells = sparse.vstack(wells, dtype=float, format="csr").T
        """The indicator functions χᵢ on the interior nodes, as sparse columns."""
        self.observed = sample_set(data.observed, space, space.interior)
        self.bounds = self._sample_bounds()

    def _sample_bounds(self) -> Bounds:
        data, nodes = self.data, np.flatnonzero(self.observed)
        sides = [(1, data.beta1, data.psi1), (-1, data.beta2, data.psi2)]
        signs, slopes, offsets = zip(*(sides[:1] if data.one_sided else sides), strict=True)
        restriction = sparse.eye_array(self.unknowns, format="csr")[nodes]
        values = [offset.on(self.space, self.space.interior[nodes]) for offset in offsets]
        return Bounds(
            sparse.vstack([sign * restriction for sign in signs], format="csr"),
            np.repeat(slopes, nodes.size),
            np.repeat(signs, nodes.size) * np.concatenate(values),
            np.tile(self.operator.weights[nodes], len(signs)),
        )

    @cached_property
    def responses(self) -> Responses:
        bounds, solve = self.bounds, self.operator.solve
        columns, strongest = [], 0.0
        for well in self.wells.T:
            plume = solve(well.toarray().ravel())
            columns.append(bounds.selection @ plume)
            strongest = max(strongest, _peak(plume))
        wells, state = np.column_stack(columns), solve(self.source)
        uncontrolled = bounds.excess(state, 0.0)
        # The floors matter where hardly anything reaches the observed set, as upstream.
        level = max(uncontrolled.max(), _peak(state[self.observed]), NEGLIGIBLE * _peak(state))
        gain = max(np.linalg.norm(wells, axis=1).max(), NEGLIGIBLE * strongest)
        return Responses(uncontrolled, wells, level or _peak(bounds.limits) or 1.0, gain)

    @cached_property
    def multiplier_size(self) -> float:
        """∫λ, were a single node to exceed its bound by the level. The other sizes follow."""
        responses = self.responses
        return responses.level / (self.bounds.slopes.max() ** 2 + responses.gain**2 / self.alpha)

    @property
    def control_size(self) -> float:
        return self.responses.gain * self.multiplier_size / self.alpha

    def objective_size(self) -> float:
        return self.responses.level * self.multiplier_size / 2

    def excess_scale(self, objective: float, mass: float) -> float:
        """What an excess over the bounds is measured against, given J and ∫λ.

        An excess of 2J / ∫λ would change the objective by its own size. The scale is a hundredth of
        that, because weak combinations of wells make u more sensitive than J.
        """
        level = self.responses.level
        telling = min(2 * objective / mass, level) if mass > 0 else level
        return 0.01 * (telling + 0.01 * level)

    def adjoint_source(self, multiplier: Array) -> Array:
        return -(self.bounds.selection.T @ multiplier)

    def objective(self, fields: Fields) -> float:
        return float(fields["c"] ** 2 + self.alpha * fields["control"] @ fields["control"]) / 2

    def residual(self, fields: Fields) -> dict[str, float]:
        return self._residual(fields, self.bounds.excess(fields["state"], fields["c"]))

    def regularised_residual(self, fields: Fields) -> dict[str, float]:
        # This is λ = γ max(0, excess), in a form that does not multiply rounding errors by γ.
        excess = self.bounds.excess(fields["state"], fields["c"])
        return self._residual(fields, excess - fields["multiplier"] / fields["gamma"])

    def _residual(self, fields: Fields, excess: Array) -> dict[str, float]:
        operator, bounds, gain = self.operator, self.bounds, self.responses.gain
        control, adjoint, c = fields["control"], fields["adjoint"], fields["c"]
        masses = bounds.weights * fields["multiplier"]
        mass = np.abs(masses).sum()
        scale = self.excess_scale(self.objective(fields), mass)
        # The part of ∫λ that accounts for the control. For a small α the rest cancels between
        # nodes, and its rounding error is allowed for.
        rate = float(np.linalg.norm(control))
        rate = reference_size(rate, self.control_size)
        net_mass = self.alpha * rate / gain + 1e-6 * mass

        # The defects are measured by the errors that they cause, for λ is only a measure.
        forcing, load = (
            self.source + self.wells @ control,
            self.adjoint_source(fields["multiplier"]),
        )
        state_error = operator.solve(operator.defect(fields["state"], forcing))
        adjoint_error = operator.solve_adjoint(operator.defect(adjoint, load, adjoint=True))
        pull = self.wells.T @ (operator.weights * adjoint)
        pull_error = self.wells.T @ (operator.weights * np.abs(adjoint_error))
        norm, slope = self.space.norm, bounds.slopes.max()
        return {
            "state equation": max(
                _peak(state_error[self.observed]) / scale,
                _peak(state_error) / max(_peak(fields["state"]), self.responses.level),
            ),
            "adjoint equation": max(
                _peak(pull_error) / (gain * net_mass),
                norm(adjoint_error) / max(norm(adjoint), self._adjoint_size),
            ),
            "control condition": _peak(self.alpha * control - pull) / (gain * net_mass),
            "condition on c": relative(
                abs(c - bounds.slopes @ masses), abs(c), (slope or 1.0) * self.multiplier_size
            ),
            "state bounds": max(excess.max(), 0.0) / scale,
            "multiplier's sign": -np.minimum(masses, 0).sum() / net_mass,
            "complementarity": _complementarity(-excess / scale, np.abs(masses) / net_mass),
        }

    @cached_property
    def _adjoint_size(self) -> float:
        """The norm of p for a multiplier of natural size, spread over the observed set."""
        density = self.multiplier_size / self.operator.weights[self.observed].sum()
        return self.space.norm(self.operator.solve_adjoint(density * self.observed))

    def compared(self, fields: Fields) -> Sample:
        return Sample(fields["control"][None], np.ones(1), natural_size=self.control_size)

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"c": float(fields["c"])}

    def nodal(self, fields: Fields) -> dict[str, Array]:
        interior = {
            "state": fields["state"],
            "adjoint": fields["adjoint"],
            "control": self.wells @ fields["control"],
            "multiplier": -self.adjoint_source(fields["multiplier"]),
        }
        return {name: self.space.extend(values) for name, values in interior.items()}

    def pictures(self, result: Result) -> list[Panel]:
        fields, picture = result.fields, self.space.picture
        sets = {"wells": self.wells.sum(axis=1) > 0, "observed set": self.observed}
        panels = [
            picture("state y", fields["state"], sets),
            picture("state without control", self.operator.solve(self.source), sets),
            picture("control Σ uᵢχᵢ", self.wells @ fields["control"], sets),
            picture("adjoint p", fields["adjoint"], sets),
        ]
        if len(result.path.get("gamma", ())) > 1:
            line = {"c": (result.path["gamma"], result.path["c"])}
            panels.append(Curves("the bound along the path", "γ", line, "c", log_x=True))
        return panels


def _peak(values: Array) -> float:
    return float(np.abs(values).max())


def _complementarity(slacks: Array, masses: Array) -> float:
    """The least ε such that the rows with a slack above ε carry a mass of at most ε.

    Unlike a norm of min(slack, λ), it means the same on every grid when λ tends to point masses.
    """
    order = np.argsort(-slacks)
    stray = np.r_[0.0, np.cumsum(masses[order])]
    return float(np.maximum(np.r_[slacks[order], 0.0], stray).min())
