"""What the free-final-time control problems for ordinary differential equations have in common."""

from typing import Any, ClassVar

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError
from ssncompare.model.fields import Field
from ssncompare.model.schema import DataT, ModelTables
from ssncompare.problems.builtin import BuiltinProblem
from ssncompare.space.sample import norm


class OdeProblem(BuiltinProblem[DataT]):
    """n equal steps in the scaled time s = t / τ.

    The fields are `tau`, `state` with a row for each of the n + 1 nodes, and `control` with a row
    for each step, on which it is constant.
    """

    exact_keys: ClassVar[tuple[str, ...]] = ("state", "tau", "objective", "control")

    def __init__(self, model: ModelTables[DataT], n: int, states: int, inputs: int) -> None:
        super().__init__(model, n)
        if n < 2:
            raise InputError(f"sizes: n = {n} is too few time steps; the least size is 2")
        self.states, self.inputs = states, inputs
        self.h = 1 / n
        self.unknowns = n * (states + inputs) + 1
        self.nodes = np.linspace(0, 1, n + 1)
        self.midpoints = (self.nodes[1:] + self.nodes[:-1]) / 2
        self.weights = np.r_[0.5, np.ones(n - 1), 0.5] * self.h
        for name, count in (("state", states), ("control", inputs)):
            if (exact := getattr(model.exact, name)) is not None:
                _exact_values(name, exact, count, np.zeros(1))

    def scalars(self, fields: Fields) -> dict[str, float]:
        return {"tau": float(fields["tau"])}

    def field_error(self, name: str, exact: Any, fields: Fields) -> float:
        # Each is taken at the same fraction of its own final time, so both stay in their range.
        tau = fields["tau"] if self.model.exact.tau is None else self.model.exact.tau
        times, weights = (self.nodes, self.weights) if name == "state" else (self.midpoints, self.h)
        values = _exact_values(name, exact, fields[name].shape[1], tau * times)
        return norm(fields[name] - values, weights)


def dominant_offset(point: Array, motion: Array) -> Array:
    """The entries of `point` that exceed a hundred times their state's motion, and else 0."""
    return np.where(np.abs(point) > 100 * motion, point, 0.0)


def _exact_values(name: str, exact: Any, count: int, times: Array) -> Array:
    components = exact if isinstance(exact, list) else [exact]
    if len(components) != count or not all(isinstance(entry, Field) for entry in components):
        raise InputError(f"exact.{name}: expected a list of {count} formulas in t")
    nowhere = np.empty((len(times), 0))
    return np.column_stack([entry.at(nowhere, np.empty((0, 2)), t=times) for entry in components])
