"""Convex terms g(z), each paired with a multiplier λ ∈ ∂g(z).

Newton's method uses a term's proximal map and its derivative; the judge uses its Fenchel gap. In a
dual problem the term is the conjugate of a control's cost: z is the adjoint, and λ the control.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssncompare.arrays import Array, Mask
from ssncompare.space.pointwise import excess, shrink, violated
from ssncompare.space.scale import ROUNDING

_SNAP = 1e-7


class Proximable(ABC):
    """What Newton's method needs of a term."""

    weights: Array
    """The quadrature weight of each entry of z."""
    components: int = 1

    @abstractmethod
    def shifted(self, offset: Array) -> Self:
        """The term z ↦ g(offset + z)."""

    @abstractmethod
    def prox(self, trial: Array, penalty: float) -> Array:
        """The next multiplier prox_{c g*}(c · trial), for the trial point z + λ/c."""

    @abstractmethod
    def derivative(
        self, trial: Array, penalty: float, multiplier: Array, carried: Array | None = None
    ) -> Array:
        """A Newton derivative of `prox`, whose value is `multiplier`, as `predict` takes it.

        Where the map is flat but a `carried` multiplier lags behind it, the slope is that of the
        secant through the two. So a step feels a kink that the last step crossed.
        """

    @abstractmethod
    def active(self, trial: Array, penalty: float, multiplier: Array) -> Array:
        """A small integer for each point, which names its piece of `prox`; 0 where inactive."""

    def admissible(self, multiplier: Array) -> Array:
        """The nearest multiplier at which g* is finite."""
        return multiplier

    def predict(self, multiplier: Array, derivative: Array, change: Array) -> Array:
        """The multiplier after a change of z, to first order."""
        return self.admissible(multiplier + derivative * change)


class Term(Proximable):
    """What the judge needs besides."""

    @abstractmethod
    def value(self, z: Array) -> float: ...

    @abstractmethod
    def gap(self, z: Array, multiplier: Array, rounding: Array | float = 0.0) -> float:
        """g(z) + g*(λ) − (λ, z) for an admissible λ. A z within `rounding` of a kink is on it."""

    def near_kink(self, z: Array, rounding: float) -> Mask:
        """Where moving z by `rounding` could make the multiplier jump."""
        return np.zeros(len(z), dtype=bool)

    def snapped(self, z: Array, multiplier: Array) -> Array:
        """A short proximal step, which puts λ on the bounds that an interior point only nears."""
        penalty = _SNAP * np.abs(multiplier).max(initial=0) / (np.abs(z).max(initial=0) or np.inf)
        return self.prox(z + multiplier / penalty, penalty) if penalty else multiplier

    def margin(self, multiplier: Array) -> Array:
        """How firmly λ holds each entry of z at a kink: the gap grows by this per unit distance."""
        return np.zeros_like(multiplier)


@dataclass(frozen=True)
class Piecewise(Term):
    """A scalar term with λ = clip(excess(z, low, high) / alpha, lower, upper).

    Its conjugate is α/2 λ² + max(low · λ, high · λ) on [lower, upper]. `box`, `l1_norm` and
    `control_cost` name its uses.
    """

    weights: Array
    low: Array | float
    high: Array | float
    alpha: Array | float = 0.0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def value(self, z: Array) -> float:
        best = self._best(self.high - z, z - self.low)
        beyond = z - np.select([best > 0, best < 0], [self.high, self.low])
        return float(self.weights @ (best * (beyond - self.alpha / 2 * best)))

    def shifted(self, offset: Array) -> Self:
        return replace(self, low=self.low - offset, high=self.high - offset)

    def prox(self, trial: Array, penalty: float = np.inf) -> Array:
        return self.admissible(excess(trial, self.low, self.high) / (self.alpha + 1 / penalty))

    def derivative(
        self, trial: Array, penalty: float, multiplier: Array, carried: Array | None = None
    ) -> Array:
        compliance = self.alpha + 1 / penalty
        free = (multiplier > self.lower) & (multiplier < self.upper)
        free &= (trial <= self.low) | (trial >= self.high)
        if carried is None:
            return free / compliance
        lag = np.where(free, 0.0, multiplier - carried)
        # The trial point nearest to this one at which `prox` would give the carried multiplier.
        above = np.where(carried == 0, lag > 0, carried > 0)
        kink = np.where(lag == 0, 0.0, np.where(above, self.high, self.low))
        distance = trial - kink - compliance * carried
        steady = lag * distance <= compliance * lag**2
        return np.where(
            steady, (free | (lag != 0)) / compliance, lag / np.where(steady, 1, distance)
        )

    def active(self, trial: Array, penalty: float, multiplier: Array) -> Array:
        if np.all(np.isinf(self.lower)) and np.all(np.isinf(self.upper)) and not np.any(self.alpha):
            return violated(trial, self.low, self.high)
        labels = (multiplier >= self.upper).view(np.int8) - (multiplier <= self.lower).view(np.int8)
        labels[(trial > self.low) & (trial < self.high) | (self.lower == self.upper)] = 2
        return labels

    def gap(self, z: Array, multiplier: Array, rounding: Array | float = 0.0) -> float:
        slopes = shrink(self.high - z, rounding), shrink(z - self.low, rounding)
        best, total = self._best(*slopes), 0.0
        for sign, slope in zip((1, -1), slopes, strict=True):
            given, ideal = np.maximum(sign * multiplier, 0), np.maximum(sign * best, 0)
            # A product of differences, so that no digits cancel.
            differ = given != ideal
            rise = slope + (self.alpha / 2 * (given + ideal) if np.any(self.alpha) else 0.0)
            total += (self.weights * (given - ideal))[differ] @ rise[differ]
        return max(float(total), 0.0)

    def admissible(self, multiplier: Array) -> Array:
        return np.clip(multiplier, self.lower, self.upper)

    def margin(self, multiplier: Array) -> Array:
        to_zero = np.where(self.low < self.high, np.abs(multiplier), np.inf)
        room = np.minimum(np.minimum(multiplier - self.lower, self.upper - multiplier), to_zero)
        return np.where(self.alpha, 0.0, room)

    def near_kink(self, z: Array, rounding: float) -> Mask:
        near = np.minimum(np.abs(z - self.low), np.abs(z - self.high)) <= rounding
        return near & (self.alpha == 0) & (self.lower < self.upper)

    def _best(self, rising: Array, falling: Array) -> Array:
        """The λ that belongs to z, given the slopes of g*(λ) − λz to either side of λ = 0."""
        pull = np.maximum(-rising, 0) - np.maximum(-falling, 0)
        with np.errstate(divide="ignore"):
            return self.admissible(pull / np.where(pull == 0, 1.0, self.alpha))


def box(weights: Array, lower: Array | float, upper: Array | float) -> Piecewise:
    """The constraint lower ≤ z ≤ upper."""
    return Piecewise(weights, lower, upper)


def l1_norm(weights: Array, centre: Array | float = 0.0) -> Piecewise:
    """∫ |z − centre|."""
    return Piecewise(weights, centre, centre, lower=-1.0, upper=1.0)


def control_cost(
    weights: Array, alpha: Array | float, beta: float, lower: Array, upper: Array
) -> Piecewise:
    """The conjugate of ∫ α/2 u² + β|u| with lower ≤ u ≤ upper."""
    return Piecewise(weights, -beta, beta, alpha, lower, upper)


@dataclass(frozen=True)
class EuclideanNorm(Term):
    """∫ |z − centre| for a vector on each cell. z holds one component after another."""

    weights: Array
    components: int = 1
    centre: Array | float = 0.0

    @property
    def cell_weights(self) -> Array:
        return self.weights[: len(self.weights) // self.components]

    def lengths(self, z: Array) -> Array:
        return np.sqrt(self._inner(z, z))

    def value(self, z: Array) -> float:
        return float(self.cell_weights @ self.lengths(z - self.centre))

    def shifted(self, offset: Array) -> Self:
        return replace(self, centre=self.centre - offset)

    def prox(self, trial: Array, penalty: float) -> Array:
        return self.admissible(penalty * (trial - self.centre))

    def derivative(
        self, trial: Array, penalty: float, multiplier: Array, carried: Array | None = None
    ) -> Array:
        """A matrix for each cell. With v = c · trial and n = v/|v|, it is c (I − qnᵀ)/|v|.

        Symmetrised, and with a carried |q| ≤ 1, this is positive semidefinite, so that the step
        descends (Hintermüller and Stadler). Along n it gets the slope of the secant.
        """
        size = np.maximum(1, penalty * self.lengths(trial - self.centre))
        normal = self._rows(multiplier) * (size > 1)
        dual = normal if carried is None else self._rows(carried)
        aligned = np.minimum(self._inner(dual, normal), 1)
        secant = (1 - aligned) * aligned / (size - aligned)
        slope = penalty / size
        left, blocks = slope / 2 * (dual - secant * normal), np.empty((len(normal), *normal.shape))
        for i, j in zip(*np.triu_indices(self.components), strict=True):
            blocks[i, j] = blocks[j, i] = (
                (i == j) * slope - left[i] * normal[j] - left[j] * normal[i]
            )
        return blocks

    def active(self, trial: Array, penalty: float, multiplier: Array) -> Array:
        return (penalty * self.lengths(trial - self.centre) > 1).view(np.int8)

    def gap(self, z: Array, multiplier: Array, rounding: Array | float = 0.0) -> float:
        z, doubt = z - self.centre, self.lengths(np.broadcast_to(rounding, z.shape))
        sizes = self.lengths(z)
        # Rounding may hide a short z wholly, but of a long one it only turns the direction.
        forgiven = ROUNDING * sizes + 2 * doubt**2 / np.where(
            sizes > doubt, sizes, doubt + (doubt == 0)
        )
        return float(
            self.cell_weights @ np.maximum(sizes - self._inner(multiplier, z) - forgiven, 0)
        )

    def admissible(self, multiplier: Array) -> Array:
        return (self._rows(multiplier) / np.maximum(1, self.lengths(multiplier))).ravel()

    def predict(self, multiplier: Array, derivative: Array, change: Array) -> Array:
        turn = np.einsum("ijk,jk->ik", derivative, self._rows(change))
        return self.admissible(multiplier + turn.ravel())

    def margin(self, multiplier: Array) -> Array:
        return np.tile(np.maximum(1 - self.lengths(multiplier), 0), self.components)

    def _rows(self, z: Array) -> Array:
        return z.reshape(self.components, len(self.cell_weights))

    def _inner(self, first: Array, second: Array) -> Array:
        return np.einsum("ij,ij->j", self._rows(first), self._rows(second))


@dataclass(frozen=True)
class MaximumNorm(Term):
    """(∫ |z − centre|)² / 2α, the conjugate of the cost α/2 max |u|²."""

    weights: Array
    alpha: float
    centre: Array | float = 0.0

    def value(self, z: Array) -> float:
        return float(self.weights @ np.abs(z - self.centre)) ** 2 / (2 * self.alpha)

    def shifted(self, offset: Array) -> Self:
        return replace(self, centre=self.centre - offset)

    def prox(self, trial: Array, penalty: float) -> Array:
        """Clip at the level m with αm = ∫ (|v| − m)₊ / c, found by Michelot's iteration."""
        values = penalty * (trial - self.centre)
        sizes, weights = np.abs(values), self.weights
        while True:
            level = weights @ sizes / (self.alpha * penalty + weights.sum())
            if (beyond := sizes >= level).all():
                return np.clip(values, -level, level)
            sizes, weights = sizes[beyond], weights[beyond]

    def derivative(
        self, trial: Array, penalty: float, multiplier: Array, carried: Array | None = None
    ) -> Array:
        """Two rows d and s, for the matrix diag(d) + s (s, ·)."""
        signs = self.active(trial, penalty, multiplier)
        level, sizes = np.abs(multiplier).max(), penalty * np.abs(trial - self.centre)
        reached = np.full(len(signs), level)
        if carried is not None and carried.any():
            reached *= signs * carried / np.abs(carried).max()
        share = (level - reached) / np.where(signs, sizes - reached, 1.0)
        border = signs / np.sqrt(self.alpha + self.weights @ np.abs(signs) / penalty)
        return np.array([penalty * np.where(signs, share, 1.0), border])

    def active(self, trial: Array, penalty: float, multiplier: Array) -> Array:
        level = np.abs(multiplier).max()
        return violated(penalty * (trial - self.centre), -level, level)

    def gap(self, z: Array, multiplier: Array, rounding: Array | float = 0.0) -> float:
        z, level = z - self.centre, np.abs(multiplier).max()
        mismatch = shrink(
            self.alpha * level - self.weights @ np.abs(z), np.sum(self.weights * rounding)
        )
        z = shrink(z, rounding)
        slack = self.weights @ (np.abs(z) * (level - np.sign(z) * multiplier))
        return float(slack + mismatch**2 / (2 * self.alpha))

    def near_kink(self, z: Array, rounding: float) -> Mask:
        return np.abs(z - self.centre) <= rounding

    def predict(self, multiplier: Array, derivative: Array, change: Array) -> Array:
        diagonal, border = derivative
        if not border.any():
            return multiplier + diagonal * change
        rise = self.weights @ (border * change)
        level = abs(np.abs(multiplier).max() + np.abs(border).max() * rise)
        return np.clip(multiplier + diagonal * change + border * rise, -level, level)
