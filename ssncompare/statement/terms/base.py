"""What a term provides. A new one defines `value`, `conjugate`, `step` and `derivative`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ssncompare.arrays import Array
from ssncompare.statement.terms.groups import SEPARATE, Derivative, Groups

Values: TypeAlias = Array | float

HUGE, TINY = 1e100, 1e-100
"""Curvatures that stand for the limits c → ∞ and c → 0 of a proximal map."""


class ProximalMap(ABC):
    """The proximal map of a convex function g, written as in the augmented Lagrangian:

        prox(v, λ, c) = argmin over p of g(p) − λ·p + c/2 |p − v|².

    This is prox_{g/c}(v + λ/c). With v and λ kept apart, neither loses digits to the other when c
    is very large or very small. The curvature c has an entry for each entry of v, and is constant
    on each group.
    """

    @property
    def partition(self) -> Groups:
        """The groups of entries that g couples."""
        return SEPARATE

    @abstractmethod
    def step(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        """prox(v, λ, c) − v."""

    @abstractmethod
    def derivative(self, v: Array, multiplier: Array, curvature: Values) -> Derivative:
        """A Newton derivative P of prox in v. In λ, the derivative is c^-½ P c^-½."""

    def prox(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        return v + self.step(v, multiplier, curvature)

    def next_multiplier(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        """The subgradient λ + c (v − prox(v, λ, c)) of g at the proximal point.

        By Moreau's identity this is prox_{c g*}(λ + c v), so the conjugate g* is never needed.
        """
        return curvature * (multiplier / curvature - self.step(v, multiplier, curvature))

    def active(self, v: Array, multiplier: Array, curvature: Values) -> Array:
        """Where the proximal map is not a translation, as on a bound or a kink."""
        return self.derivative(v, multiplier, curvature).diagonal < 1

    def project(self, v: Array) -> Array:
        """The nearest point at which g is finite."""
        zero = np.zeros_like(v)
        # The second pass removes the rounding error of a long first step.
        return self.prox(self.prox(v, zero, HUGE), zero, HUGE)

    def project_multiplier(self, multiplier: Array) -> Array:
        """The nearest multiplier at which g* is finite."""
        zero = np.zeros_like(multiplier)
        return self.next_multiplier(zero, self.next_multiplier(zero, multiplier, TINY), TINY)

    def nearest_subgradient(self, v: Array, multiplier: Array) -> Array:
        """The element of ∂g(v) that is nearest to λ."""
        return self.next_multiplier(v, multiplier, HUGE)


@dataclass(frozen=True, eq=False)
class Term(ProximalMap):
    """A convex function g(v), as a sum over groups of entries.

    Each of a subclass's own fields is a number, or has an entry for each group. A field called
    `weight` is a factor of g, and one called `groups` holds the entries' group numbers.
    """

    of: Any = field(default=None, kw_only=True)
    """How a user chooses v."""

    may_be_infinite: ClassVar[tuple[str, ...]] = ()
    """The fields that may be None or have infinite entries."""
    non_negative: ClassVar[tuple[str, ...]] = ("weight",)

    @abstractmethod
    def value(self, v: Array) -> Array:
        """g(v) for each group, which is infinite where v violates a constraint."""

    @abstractmethod
    def conjugate(self, multiplier: Array) -> Array:
        """g*(λ) = sup λ·v − g(v) for each group. Only the judge reads it."""

    def gap(self, v: Array, multiplier: Array) -> Array | None:
        """g(v) + g*(λ) − λ·v for each group, in a form in which no digits cancel. A term needs one
        only if its groups are so large that the rounding of the plain sum could hide an error."""
        return None

    def margin(self, multiplier: Array) -> Array:
        """For each entry, an m such that the Fenchel gap is at least m times v's distance from the
        kink at which λ is a subgradient. With it the judge sharpens its bound."""
        return np.zeros_like(multiplier)

    def check(self) -> None:
        """Raise `InputError` if the fields, each valid by itself, do not fit together."""
