"""A quadratic cost on a linear expression, where neither the tracking term nor H can hold it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.statement.terms.base import Term, Values
from ssncompare.statement.terms.groups import Derivative


@dataclass(frozen=True, eq=False)
class SquaredNorm(Term):
    """The cost ½ Σ weightᵢ vᵢ², for positive weights."""

    weight: Any

    def value(self, v: Array) -> Array:
        return self.weight * v**2 / 2

    def conjugate(self, multiplier: Array) -> Array:
        return multiplier**2 / (2 * self.weight)

    def step(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        return (multiplier - self.weight * v) / (self.weight + curvature)

    def derivative(self, v: Array, multiplier: Array, curvature: Values) -> Derivative:
        return Derivative(np.full(len(v), curvature / (self.weight + curvature)))

    def next_multiplier(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        # Moreau's identity would cancel all digits under a large curvature.
        return self.weight * self.prox(v, multiplier, curvature)
