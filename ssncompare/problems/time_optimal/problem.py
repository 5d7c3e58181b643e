"""Minimise τ subject to x' = A x + B u, |uᵢ| ≤ 1, x(0) = start and x(τ) = goal.

A step of length d = τ / n is one of the Lobatto IIIC method, with a constant control:

    (I − dA + d²A²/2) xₖ₊₁ = xₖ + d (I − dA/2) B uₖ.

It is of second order and L-stable. The trapezoid rule would let stiff modes ring, and an optimiser
exploits that to reach states which the system cannot. Besides `tau`, `state` and `control`, an
answer has the field `adjoint`: the multiplier p of each step, with u = −sign(Bᵀp) in the limit.
Far from the origin it may also have `displacement`, which is the state less its offset, and holds
the digits that `state` cannot.
"""

from functools import cached_property
from types import MappingProxyType
from typing import ClassVar

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError
from ssncompare.model.fields import ArrayValue
from ssncompare.model.schema import ModelTables, Table
from ssncompare.problems.base import Feasibility
from ssncompare.problems.ode import OdeProblem
from ssncompare.problems.time_optimal.horizon import (
    Horizon,
    controllable_space,
    find_horizon,
    uncontrolled_part_misses,
)
from ssncompare.problems.time_optimal.shifted import Shifted, shifted
from ssncompare.result import Result
from ssncompare.space.panels import Curves, Panel
from ssncompare.space.sample import Sample, norm
from ssncompare.space.scale import ROUNDING, ratio


class TimeOptimalData(Table):
    A: ArrayValue
    B: ArrayValue
    start: ArrayValue
    goal: ArrayValue


class TimeOptimal(OdeProblem[TimeOptimalData]):
    Data = TimeOptimalData
    convex = False
    coarsest: ClassVar[int] = 32
    latex = (
        r"\min_{\tau,\,u}\ \tau",
        r"\mathrm{subject\ to}\quad \dot{x} = Ax + Bu,\quad |u_i| \leq 1,"
        r"\quad x(0) = x_0,\quad x(\tau) = x_1",
    )
    methods = MappingProxyType(
        {"ssn": "a sweep in time, then proximal steps with semismooth Newton inside"}
    )

    def __init__(self, model: ModelTables[TimeOptimalData], n: int) -> None:
        data = model.data
        self.a = _system_matrix(data.A)
        states = len(self.a)
        self.b = _input_matrix(data.B, states)
        self.start = _state_vector("start", data.start, states)
        self.goal = _state_vector("goal", data.goal, states)
        super().__init__(model, n, states, self.b.shape[1])
        if n * self.inputs < states:
            raise InputError(f"sizes: n = {n} is too few time steps to steer {states} states")

    @cached_property
    def horizon(self) -> Horizon:
        return find_horizon(self.a, self.b, self.start, self.goal, self.n)

    @cached_property
    def shifted(self) -> Shifted:
        return shifted(self.a, self.b, self.start, self.goal)

    @cached_property
    def normal(self) -> bool:
        """Whether each input alone controls the system, which makes the trajectory unique."""
        spaces = (controllable_space(self.a, column[:, None]) for column in self.b.T)
        return all(space.shape[1] == self.states for space in spaces)

    def step_matrices(self, length: float) -> tuple[Array, Array]:
        """D and G of a step D xₖ₊₁ = xₖ + G uₖ."""
        z, identity = length * self.a, np.eye(self.states)
        return identity - z + z @ z / 2, length * (identity - z / 2) @ self.b

    def step_drift(self, length: float) -> Array:
        """What the drift adds to the right-hand side of a step, in the shifted coordinates."""
        drift = self.shifted.drift
        return length * (drift - length * self.a @ drift / 2)

    def state_fields(self, displacement: Array) -> Fields:
        """The fields for a trajectory in the shifted coordinates."""
        if not (origin := self.shifted.origin).any():
            return {"state": displacement}
        return {"state": origin + displacement, "displacement": displacement}

    def displacement(self, fields: Fields) -> Array:
        """The trajectory in the shifted coordinates."""
        return fields.get("displacement", fields["state"] - self.shifted.origin)

    def objective(self, fields: Fields) -> float:
        return float(fields["tau"])

    def residual(self, fields: Fields) -> dict[str, float]:
        tau, u, p = (fields[name] for name in ("tau", "control", "adjoint"))
        x, (origin, drift, start, goal) = self.displacement(fields), self.shifted
        length = tau / self.n
        implicit, gain = self.step_matrices(length)
        defects = x[:-1] + u @ gain.T + self.step_drift(length) - x[1:] @ implicit.T
        ends = np.array([start - x[0], x[-1] - goal])
        # Each state is measured against its own variation, unless that is the others' rounding.
        sizes = np.ptp(x, axis=0)
        sizes = np.maximum(sizes, 1e-6 * sizes.max() or 1.0)
        parts = {
            "state equation": float(
                (np.abs(np.linalg.solve(implicit, defects.T)).sum(axis=1) / sizes).max()
            ),
            "start and goal": float((np.abs(ends) / sizes).max()),
        }
        if "displacement" in fields:
            rounding = ROUNDING * np.abs(fields["state"])
            mismatch = np.maximum(np.abs(fields["state"] - origin - x) - rounding, 0)
            parts["displacement"] = float((mismatch / sizes).max())
        if tau <= 0 or self.horizon.time == 0:
            return parts | {"final time": float(tau != self.horizon.time)}

        switching = p @ gain / length
        projected = np.clip(u - switching / max(1.0, norm(switching, self.h)), -1, 1)
        velocity = x[1:] @ self.a.T + u @ self.b.T + drift
        hamiltonian = 1 + self.h * np.sum(p * (velocity - length * velocity @ self.a.T))
        adjoint_defects = np.abs(p[:-1] @ implicit - p[1:]).sum(axis=0)
        sensitivity = np.abs(p).max(axis=0) @ sizes
        # To first order, the defects and the duality gap move τ by this much. Near the edge of the
        # reachable set p is huge, and defects that look harmless, even rounding, decide the time.
        shift = abs(np.sum(p * defects) + p[0] @ ends[0] + p[-1] @ implicit @ ends[1])
        shift += length * abs(np.sum(np.abs(switching) + switching * u))
        shift += np.finfo(float).eps * np.abs(p).max(axis=0) @ np.abs(x).max(axis=0)
        return parts | {
            "adjoint equation": ratio(adjoint_defects @ sizes, sensitivity),
            "maximum principle": norm(u - projected, self.h),
            "transversality condition": abs(hamiltonian),
            "final time": shift / tau,
        }

    def feasibility(self, fields: Fields) -> Feasibility | None:
        if uncontrolled_part_misses(self.a, self.b, self.start, self.goal):
            return Feasibility(
                False,
                "the goal cannot be reached, for a part of the state that no input moves misses it",
            )
        return None

    def compared(self, fields: Fields) -> Sample:
        if self.normal:
            return Sample(self.displacement(fields), self.weights, self.nodes[:, None])
        return Sample(np.array([fields["tau"]], dtype=float), np.ones(1))

    def switching_times(self, fields: Fields) -> list[Array]:
        """For each input, when it passes from one bound to the other.

        The steps in between are read as one jump, placed so that the control keeps its integral.
        """
        times = []
        for u in fields["control"].T:
            bound = np.flatnonzero(np.abs(u) > 1 - 1e-4)
            changes = np.flatnonzero(np.diff(np.sign(u[bound])))
            steps = [
                last + 1 + np.sum(1 + np.sign(u[last]) * u[last + 1 : following]) / 2
                for last, following in zip(bound[changes], bound[changes + 1], strict=True)
            ]
            times.append(fields["tau"] * self.h * np.array(steps))
        return times

    def pictures(self, result: Result) -> list[Panel]:
        fields = result.fields
        times, x = fields["tau"] * self.nodes, fields["state"].T
        switches = np.sort(np.concatenate(self.switching_times(fields))).tolist()
        edges = np.repeat(times, 2)[1:-1]
        controls = {f"u{i}": (edges, np.repeat(u, 2)) for i, u in enumerate(fields["control"].T, 1)}
        states = {f"x{i}": (times, values) for i, values in enumerate(x, 1)}
        listed = ", ".join(f"{time:.4g}" for time in switches)
        title = f"controls, switching at {listed}" if 0 < len(switches) <= 4 else "controls"
        panels: list[Panel] = [
            Curves(title, "t", controls, marks=switches),
            Curves("states", "t", states, marks=switches),
        ]
        if self.states > 1:
            panels.append(Curves("phase plane", "x1", {"trajectory": (x[0], x[1])}, y_label="x2"))
        return panels


def _describe(array: Array) -> str:
    if array.ndim == 0:
        return "a single number"
    if array.ndim == 1:
        return f"a list of {len(array)}"
    return f"an array of shape {' × '.join(map(str, array.shape))}"


def _system_matrix(array: Array) -> Array:
    matrix = np.atleast_2d(array)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"data.A: expected a square matrix, not {_describe(array)}")
    return matrix.astype(float)


def _input_matrix(array: Array, states: int) -> Array:
    matrix = array.reshape(-1, 1) if array.ndim < 2 else array
    if matrix.ndim != 2 or len(matrix) != states or not matrix.size:
        raise InputError(
            f"data.B: expected {states} rows, as in A, and a column for each input, "
            f"not {_describe(array)}"
        )
    return matrix.astype(float)


def _state_vector(key: str, array: Array, states: int) -> Array:
    if array.size != states or array.squeeze().ndim > 1:
        raise InputError(
            f"data.{key}: expected {states} numbers, one for each row of A, not {_describe(array)}"
        )
    return array.ravel().astype(float)
