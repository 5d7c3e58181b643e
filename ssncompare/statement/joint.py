"""The joint proximal map of the terms that act on one field entry by entry.

Any number of piecewise linear terms have one, also together with one radial term. Any other term
has one only by itself. Newton's method needs no multiplier for these terms of a control, and the
judge can find their multipliers without a linear solve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.linalg.operators import Identity, assembled
from ssncompare.statement.part import Part
from ssncompare.statement.terms.base import HUGE, ProximalMap, Values
from ssncompare.statement.terms.groups import Derivative, Groups
from ssncompare.statement.terms.piecewise import PiecewiseLinear, Staircase, StaircaseSum
from ssncompare.statement.terms.radial import Radial, nonzero

_SECULAR_STEPS = 100
_SECULAR_TOLERANCE = 2 * float(np.finfo(float).eps)


class Selection(NamedTuple):
    """The operator x ↦ scale · x[entries], in which no entry occurs twice."""

    entries: Indices | slice
    scale: Values


class JointTerms:
    """The parts that share a proximal map on the field `name`, by their indices."""

    def __init__(self, parts: Sequence[Part], name: str, size: int) -> None:
        self.parts, self.size = parts, size
        found = {k: _selection(part, name) for k, part in enumerate(parts)}
        self.selections = {k: each for k, each in found.items() if each is not None}
        self._linear = [k for k in self.selections if isinstance(parts[k].term, PiecewiseLinear)]
        others = [k for k in self.selections if k not in self._linear]
        others = [k for k in others if not np.any(parts[k].offset)]
        radial = [k for k in others if isinstance(parts[k].term, Radial)][:1]
        whole = [k for k in others if isinstance(parts[k].operators[name], Identity)][:1]
        self._other = radial or ([] if self._linear else whole)
        self.indices = [*self._linear, *self._other]

    @cached_property
    def proximal_map(self) -> ProximalMap:
        if not self._other:
            return self._piecewise
        (index,) = self._other
        if not isinstance(term := self.parts[index].term, Radial):
            return term
        entries, factors = self.selections[index]
        # The entries that the term does not see join its first group, with the scale 0.
        labels, scale = np.zeros(self.size, dtype=int), np.zeros(self.size)
        labels[entries], scale[entries] = term.groups, factors
        return WithRadial(self._piecewise, Groups(labels), scale**2, *term.secular_equation)

    def split(self, v: Array, tilt: Array, curvature: Values) -> tuple[Array, dict[int, Array]]:
        """The proximal point, and each part's multiplier there."""
        whole = self.proximal_map
        point, left = whole.prox(v, tilt, curvature), whole.next_multiplier(v, tilt, curvature)
        if not isinstance(whole, StaircaseSum | WithRadial):
            return point, {self._other[0]: left}
        # A point at rest bears the tilt exactly. A rounding error would hide that it is optimal.
        left, forces = np.where(point == v, tilt, left), {}
        if isinstance(whole, WithRadial):
            mu = whole.groups.spread(whole.solve(tilt + curvature * v, curvature))
            forces[self._other[0]] = np.where(np.isinf(mu), 0.0, mu) * whole.squares * point
        # Each term starts from its least subgradient, and takes what it can of the remainder.
        intervals = [each.subdifferential(point) for each in self._piecewise.staircases]
        least = [np.clip(0.0, *interval) for interval in intervals]
        left = left - sum(forces.values()) - sum(least)
        for index, start, interval in zip(self._linear, least, intervals, strict=True):
            forces[index] = np.clip(start + left, *interval)
            left -= forces[index] - start
        if isinstance(whole, WithRadial):
            forces[self._other[0]] += np.where(np.isinf(mu), left, 0.0)
        return point, self._multipliers(forces)

    def _multipliers(self, forces: Mapping[int, Array]) -> dict[int, Array]:
        return {k: forces[k][self.selections[k].entries] / self.selections[k].scale for k in forces}

    @cached_property
    def _piecewise(self) -> "Staircases":
        staircases = []
        for index in self._linear:
            part, (entries, scale) = self.parts[index], self.selections[index]
            assert isinstance(part.term, PiecewiseLinear)
            staircase = part.term.staircase
            if not isinstance(entries, slice) or np.any(part.offset):
                entries = np.arange(self.size)[entries]
                scale = np.broadcast_to(scale, entries.shape)
                staircase = staircase.composed(entries, scale, part.offset, self.size)
            staircases.append(staircase)
        return Staircases(staircases)


def _selection(part: Part, name: str) -> Selection | None:
    if set(part.operators) != {name}:
        return None
    if isinstance(operator := part.operators[name], Identity):
        return Selection(slice(None), 1.0)
    matrix = assembled(operator)
    one_a_row = (np.diff(matrix.indptr) == 1).all() and matrix.data.all()
    if not one_a_row or np.bincount(matrix.indices, minlength=1).max() > 1:
        return None
    return Selection(matrix.indices, matrix.data)


class Staircases(StaircaseSum):
    def __init__(self, staircases: Sequence[Staircase]) -> None:
        self._staircases = staircases

    @property
    def staircases(self) -> Sequence[Staircase]:
        return self._staircases


@dataclass(frozen=True, eq=False)
class WithRadial(ProximalMap):
    """Piecewise linear terms, plus a radial term of d · x. The curvature may vary freely.

    The radial term's subgradient at p is μ d² p. So p is the proximal point of the others under
    the curvature c + μ d², and μ solves the secular equation 1/|d p(μ)| = a + b μ on each group.
    """

    piecewise: StaircaseSum
    groups: Groups
    squares: Array
    """d²."""
    a: Values
    b: Values

    @property
    def partition(self) -> Groups:
        return self.groups

    def prox(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        tilt = multiplier + curvature * v
        return self._point(tilt, curvature, self.solve(tilt, curvature))[0]

    def step(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        return self.prox(v, multiplier, curvature) - v

    def project(self, v: Array) -> Array:
        return self.prox(v, np.zeros_like(v), HUGE) if np.any(self.a) else self.piecewise.project(v)

    def derivative(self, v: Array, multiplier: Array, curvature: Values) -> Derivative:
        groups, tilt = self.groups, multiplier + curvature * v
        point, compliance = self._point(tilt, curvature, mu := self.solve(tilt, curvature))
        moving = (mu > 0) & np.isfinite(mu)
        mu, stretch = np.where(moving, mu, 1.0), self.squares * point * compliance
        if np.any(self.b):  # This is b |dp|³ − Σ d⁴p² · compliance, in a form without cancellation.
            shares = np.where(compliance > 0, curvature * compliance, 1.0)
            denominator = groups.inner(self.squares * point, shares * point) / mu
        else:
            denominator = -groups.inner(stretch, self.squares * point)
        factor = np.where(moving & (denominator != 0), 0.5 / nonzero(denominator), 0.0)
        in_tilt = Derivative(compliance, groups, groups.spread(factor) * stretch, stretch)
        return in_tilt.scaled(curvature)

    def solve(self, tilt: Array, curvature: Values) -> Array:
        """μ for each group, by Newton's method inside a bracket. It is ∞ where the group is 0."""
        groups = self.groups
        a, b = (np.broadcast_to(each, groups.count) for each in (self.a, self.b))
        free_length = self._length(self._point(tilt, curvature, np.zeros(groups.count))[0])
        with np.errstate(all="ignore"):
            vanishes = np.isinf(a) | ((b > 0) & (b * self._force_at_zero(tilt) <= 1))
            idle = np.isinf(b) | ((b == 0) & (a * free_length <= 1))
            wanted = ~(vanishes | idle)
            typical = groups.sum(curvature * (self.squares > 0)) / groups.sum(self.squares)
            low = np.where(b > 0, 1 / (b * free_length), _SECULAR_TOLERANCE**2 * typical)
            mu = low = np.where(wanted, low, 1.0)
            high, growth = np.full(groups.count, np.inf), 4.0
            for _ in range(_SECULAR_STEPS):
                point, compliance = self._point(tilt, curvature, mu)
                length, force = self._length(point), self.squares * point
                defect = 1 / length - a - b * mu
                wanted &= np.abs(defect) * length > _SECULAR_TOLERANCE
                wanted &= high - low > _SECULAR_TOLERANCE * low
                if not wanted.any():
                    break
                too_small = (defect < 0) == (b == 0)
                low, high = np.where(too_small, mu, low), np.where(too_small, high, mu)
                newton = mu - defect / (groups.inner(force, force * compliance) / length**3 - b)
                wanted &= np.abs(newton - mu) > _SECULAR_TOLERANCE * mu
                fallback = np.where(np.isinf(high), growth * mu, np.sqrt(low) * np.sqrt(high))
                following = np.where((low < newton) & (newton < high), newton, fallback)
                mu, growth = np.where(wanted, np.minimum(following, HUGE**2), mu), growth**2
                growth = min(growth, 1e30)
        return np.select([idle, vanishes], [0.0, np.inf], mu)

    def _point(self, tilt: Array, curvature: Values, mu: Array) -> tuple[Array, Array]:
        """p(μ), and its derivative in the tilt for a fixed μ."""
        added = np.where(self.squares > 0, self.groups.spread(mu), 0.0) * self.squares
        zero, total = np.zeros_like(tilt), curvature + added
        point = self.piecewise.prox(zero, tilt, total)
        return point, ~self.piecewise.active(zero, tilt, total) / total

    def _length(self, point: Array) -> Array:
        return np.sqrt(self.groups.inner(self.squares * point, point))

    def _force_at_zero(self, tilt: Array) -> Array:
        """The length of the multiplier that would hold a group at 0, or ∞ if a bound forbids 0."""
        least, greatest = self.piecewise.subdifferential(np.zeros_like(tilt))
        force = np.where(self.squares > 0, tilt - np.clip(tilt, least, greatest), 0.0)
        return np.sqrt(self.groups.sum(np.nan_to_num(force**2 / nonzero(self.squares), nan=np.inf)))
