"""The cost of minimum-effort control."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssncompare.arrays import Array
from ssncompare.statement.terms.base import Term, Values
from ssncompare.statement.terms.groups import Derivative, Groups


@dataclass(frozen=True, eq=False)
class MaximumNorm(Term):
    """The cost weight/2 · max |vᵢ|² of a vector of this size. Its curvature may vary freely."""

    weight: float
    size: int

    @cached_property
    def partition(self) -> Groups:
        return Groups(np.zeros(self.size, dtype=int))

    def value(self, v: Array) -> Array:
        return np.array([self.weight / 2 * np.abs(v).max() ** 2])

    def conjugate(self, multiplier: Array) -> Array:
        return np.array([np.abs(multiplier).sum() ** 2 / (2 * self.weight)])

    def gap(self, v: Array, multiplier: Array) -> Array:
        """With m = max |vᵢ|, it is Σ |λᵢ| (m − sign(λᵢ) vᵢ) + (weight · m − Σ |λᵢ|)²/(2 weight)."""
        level, sizes = np.abs(v).max(), np.abs(multiplier)
        slack = sizes @ (level - np.sign(multiplier) * v)
        return np.array([slack + (self.weight * level - sizes.sum()) ** 2 / (2 * self.weight)])

    def prox(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        level = self.level(trial := v + multiplier / curvature, curvature)
        return np.clip(trial, -level, level)

    def step(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        level = self.level(v + multiplier / curvature, curvature)
        return np.clip(multiplier / curvature, -level - v, level - v)

    def derivative(self, v: Array, multiplier: Array, curvature: Values) -> Derivative:
        trial = v + multiplier / curvature
        signs = np.sign(trial) * (np.abs(trial) > self.level(trial, curvature))
        border = signs * np.sqrt(curvature / (self.weight + np.sum(curvature * np.abs(signs))))
        return Derivative(1.0 - np.abs(signs), self.partition, border / 2, border)

    def project(self, v: Array) -> Array:
        return v

    def project_multiplier(self, multiplier: Array) -> Array:
        return multiplier

    def level(self, trial: Array, curvature: Values) -> float:
        """The m with weight · m = Σ cᵢ (|trialᵢ| − m)₊, by Michelot's iteration."""
        sizes, curvatures = np.abs(trial), np.broadcast_to(curvature, trial.shape)
        while True:
            level = float(curvatures @ sizes / (self.weight + curvatures.sum()))
            if (beyond := sizes >= level).all() or not beyond.any():
                return level
            sizes, curvatures = sizes[beyond], curvatures[beyond]
