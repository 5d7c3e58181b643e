"""Minimise c²/2 + α/2 |u|² with A y = f + Σ uᵢχᵢ and ψ₂ − β₂c ≤ y ≤ ψ₁ + β₁c on the observed set.

The fields are `state` and `adjoint` on the interior nodes, `control` with an entry for each well,
the number `c`, and `multiplier`. That is a density λ ≥ 0 for each row of `Bounds`, so that
A*p = λ₂ − λ₁, αuᵢ = (p, χᵢ) and c = ∫ β₁λ₁ + β₂λ₂.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Annotated, NamedTuple

import numpy as np
import pydantic
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.errors import InputError, warn_without_effect
from ssncompare.model.fields import Count, FieldValue, NonNegative, Number, Positive, sample_set
from ssncompare.model.schema import ModelTables, NewtonOptions, Table, default
from ssncompare.problems.base import Feasibility
from ssncompare.problems.builtin import PdeProblem
from ssncompare.problems.convex import ConvexProblem, Enclosure
from ssncompare.problems.latex import subject_to, total, used
from ssncompare.problems.minimal_invasion.reduced import Reduced
from ssncompare.problems.resolution import unresolved
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import Sample
from ssncompare.space.scale import floored_ratio

INFEASIBLE = (
    "no control meets the bounds; widen data.psi1 or data.psi2, "
    "make data.beta1 and data.beta2 positive, or add wells"
)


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


class MinimalInvasion(ConvexProblem, PdeProblem[InvasionData]):
    Data = InvasionData
    Options = InvasionOptions
    solvers = ("ssn", "ssn-nested", "ssn-paper", "casadi", "pyomo")
    exact_keys = ("state", "objective", "adjoint")
    methods = MappingProxyType(
        {
            "ssn": "semismooth Newton along the Moreau-Yosida path, with a dual active-set finish",
            "ssn-paper": "Algorithm 1 of Clason, Ito and Kunisch",
        }
    )

    def __init__(self, model: ModelTables[InvasionData], n: int) -> None:
        super().__init__(model, n)
        space, data = self.space, self.data
        if not data.wells:
            raise InputError('data.wells: list at least one well, such as ["r < 0.2"]')
        self.alpha = data.alpha
        self.source = self.interior_values(data.source) + self.boundary_source
        wells = [sparse.csr_array(sample_set(w, space, space.interior)[None]) for w in data.wells]
        self.wells = sparse.vstack(wells, dtype=float, format="csr").T
        """The indicator functions χᵢ on the interior nodes, as sparse columns."""
        self.observed = sample_set(data.observed, space, space.interior)
        self.bounds = self._sample_bounds()

    @classmethod
    def latex_of(cls, data: InvasionData) -> tuple[str, ...]:
        source = total(("f", used(data.source)), (r"\sum_i u_i \chi_i", True))
        upper = total((r"\psi_1", used(data.psi1)), (r"\beta_1 c", data.beta1))
        lower = r"\psi_2" * used(data.psi2) + r" - \beta_2 c" * bool(data.beta2) or "0"
        bounds = rf"{lower} \leq " * (not data.one_sided) + rf"y \leq {upper}"
        observed = r"\omega_0" if data.observed else r"\Omega"
        return (
            r"\min_{y,u,c}\ \frac{1}{2}c^2 + \frac{\alpha}{2}|u|^2",
            subject_to(
                rf"Ay = {source}\ \mathrm{{in}}\ \Omega", rf"{bounds}\ \mathrm{{in}}\ {observed}"
            ),
        )

    def check(self) -> None:
        super().check()
        for key in ("beta2", "psi2"):
            if self.data.one_sided and key in self.data.model_fields_set:
                warn_without_effect(f"data.{key}", "data.one_sided drops the lower bound")

    def warn(self) -> None:
        for remark in super().remarks({}):
            warnings.warn(f"operator: {remark}", stacklevel=1)
        for remark in self._unresolved_wells:
            warnings.warn(f"data.wells: {remark}", stacklevel=1)

    def remarks(self, fields: Fields) -> list[str]:
        return [*super().remarks(fields), *self._unresolved_wells]

    @cached_property
    def _unresolved_wells(self) -> list[str]:
        wells = enumerate(self.data.wells, 1)
        return [text for j, well in wells if (text := unresolved(f"well {j}", well, self.space))]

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
        level = max(uncontrolled.max(), _peak(state[self.observed]), 1e-3 * _peak(state))
        gain = max(np.linalg.norm(wells, axis=1).max(), 1e-3 * strongest)
        return Responses(uncontrolled, wells, level or _peak(bounds.limits) or 1.0, gain)

    @cached_property
    def multiplier_size(self) -> float:
        """∫λ, were a single node to exceed its bound by the level. The other sizes follow."""
        responses = self.responses
        return responses.level / (self.bounds.slopes.max() ** 2 + responses.gain**2 / self.alpha)

    @property
    def data_size(self) -> float:
        return self.responses.gain * self.multiplier_size / self.alpha

    @property
    def modulus(self) -> float:
        return self.alpha

    @cached_property
    def reduced(self) -> Reduced:
        responses, bounds = self.responses, self.bounds
        rows = np.column_stack([responses.wells / self.alpha**0.5, -bounds.slopes])
        units = np.r_[
            np.full(rows.shape[1] - 1, responses.gain / self.alpha**0.5), bounds.slopes.max() or 1.0
        ]
        return Reduced(rows, -responses.uncontrolled, bounds.weights, units, responses.level)

    def answer(self, x: Array, masses: Array) -> Fields:
        """The fields for a point of the reduced problem."""
        control, multiplier = x[:-1] / self.alpha**0.5, masses / self.bounds.weights
        return {
            "state": self.operator.solve(self.source + self.wells @ control),
            "adjoint": self.operator.solve_adjoint(self.adjoint_source(multiplier)),
            "control": control,
            "c": float(x[-1]),
            "multiplier": multiplier,
        }

    def adjoint_source(self, multiplier: Array) -> Array:
        return -(self.bounds.selection.T @ multiplier)

    def objective(self, fields: Fields) -> float:
        return float(fields["c"] ** 2 + self.alpha * fields["control"] @ fields["control"]) / 2

    def enclosures(self, fields: Fields) -> Iterator[Enclosure]:
        """From the answer's own multipliers, or else from the judge's solution of the small QP."""
        root = self.alpha**0.5
        x, masses = (
            np.r_[root * fields["control"], fields["c"]],
            self.bounds.weights * fields["multiplier"],
        )
        yield Enclosure(x[None, :-1] / root, self.reduced.radius(x, masses) / root)
        x, masses = self.reduced.least_distance(float(np.linalg.norm(x)))
        yield Enclosure(x[None, :-1] / root, self.reduced.radius(x, masses) / root)

    def at_rest(self, fields: Fields) -> Iterator[Fields]:
        return iter(())  # The judge's own solution is exact.

    def infeasibility(self, fields: Fields) -> str | None:
        proved = self.reduced.proves_infeasible(self.bounds.weights * fields["multiplier"])
        return INFEASIBLE if proved else None

    def feasibility(self, fields: Fields) -> Feasibility | None:
        if self.bounds.slopes.all():
            return super().feasibility(fields)
        x, masses = self.reduced.least_distance(self.data_size * self.alpha**0.5)
        if self.reduced.proves_infeasible(masses) or (fields and self.infeasibility(fields)):
            return Feasibility(False, INFEASIBLE)
        if np.isfinite(self.reduced.radius(x, masses)):
            return Feasibility(True, "the judge has found rates that meet the bounds")
        return None

    def equations(self, fields: Fields) -> dict[str, float]:
        return self._defects(fields, self.bounds.excess(fields["state"], fields["c"]))

    def regularised_residual(self, fields: Fields) -> dict[str, float]:
        # This is λ = γ max(0, excess), in a form that does not multiply rounding errors by γ.
        excess = self.bounds.excess(fields["state"], fields["c"])
        return self._defects(fields, excess - fields["multiplier"] / fields["gamma"])

    def _defects(self, fields: Fields, excess: Array) -> dict[str, float]:
        bounds, responses, norm = self.bounds, self.responses, self.space.norm
        control, c, masses = fields["control"], fields["c"], bounds.weights * fields["multiplier"]
        own = self.answer(np.r_[self.alpha**0.5 * control, c], masses)
        mass, energy = self.multiplier_size, self.multiplier_size * responses.level
        spread = self.operator.solve_adjoint(self.observed / bounds.weights.sum())
        pull = np.linalg.norm(self.alpha * control + masses @ responses.wells)
        # Each defect, the size of its terms, and the size that the data suggest for them.
        defects = {
            "state equation": (
                norm(fields["state"] - own["state"]),
                norm(own["state"]),
                norm(responses.level * self.observed),
            ),
            "adjoint equation": (
                norm(fields["adjoint"] - own["adjoint"]),
                norm(own["adjoint"]),
                mass * norm(spread),
            ),
            "control condition": (
                pull,
                responses.gain * np.abs(masses).sum(),
                responses.gain * mass,
            ),
            "condition on c": (
                abs(c - bounds.slopes @ masses),
                abs(c),
                (bounds.slopes.max() or 1.0) * mass,
            ),
            "state bounds": (
                max(excess.max(), 0.0),
                _peak(fields["state"][self.observed]),
                responses.level,
            ),
            "multiplier's sign": (-np.minimum(masses, 0).sum(), np.abs(masses).sum(), mass),
            "complementarity": (np.abs(masses) @ np.abs(excess), self.objective(fields), energy),
        }
        return {name: floored_ratio(*sizes) for name, sizes in defects.items()}

    def compared(self, fields: Fields) -> Sample:
        return Sample(fields["control"][None], np.ones(1))

    def scalars(self, fields: Fields) -> dict[str, float]:
        control = fields["control"]
        amplitudes = {f"amplitude_{j}": float(u) for j, u in enumerate(control, 1)}
        power = float(self.operator.weights @ (self.wells @ control))
        return {"c": float(fields["c"]), **amplitudes, "power": power}

    def nodal(self, fields: Fields) -> dict[str, Array]:
        interior = {
            "state": self.whole(fields["state"]),
            "adjoint": fields["adjoint"],
            "control": self.wells @ fields["control"],
            "multiplier": -self.adjoint_source(fields["multiplier"]),
        }
        return {name: self.space.extend(values) for name, values in interior.items()}

    def pictures(self, result: Result) -> list[Panel]:
        fields, picture = result.fields, self.space.picture
        sets = {"wells": self.wells.sum(axis=1) > 0, "observed set": self.observed}
        panels = [
            picture("state y", self.whole(fields["state"]), sets),
            picture("state without control", self.whole(self.operator.solve(self.source)), sets),
            picture("control Σ uᵢχᵢ", self.wells @ fields["control"], sets),
            picture("adjoint p", fields["adjoint"], sets),
        ]
        if len(result.path.get("gamma", ())) > 1:
            line = {"c": (result.path["gamma"], result.path["c"])}
            panels.append(Curves("the bound along the path", "γ", line, "c", log_x=True))
        return panels


def _peak(values: Array) -> float:
    return float(np.abs(values).max())
