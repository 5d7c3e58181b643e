"""The form that the convex problems, or their duals, take: ½⟨x, Qx⟩ − ⟨f, x⟩ + Σ gᵢ(Λᵢx)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, LinearMap, Mask, Sparse
from ssncompare.convex.terms import Proximable

TermT = TypeVar("TermT", bound=Proximable, covariant=True)


@dataclass(frozen=True)
class Map:
    """A linear operator without a matrix, which stands wherever a sparse matrix does."""

    apply: LinearMap
    transposed: LinearMap

    def __matmul__(self, vector: Array) -> Array:
        return self.apply(vector)

    @property
    def T(self) -> "Map":
        return Map(self.transposed, self.apply)


IDENTITY = Map(np.asarray, np.asarray)
ZERO = Map(np.zeros_like, np.zeros_like)


def restriction(nodes: Mask) -> Any:
    """The operator that picks some entries."""
    return IDENTITY if nodes.all() else sparse.eye_array(len(nodes), format="csr")[nodes]


@dataclass(frozen=True)
class Part(Generic[TermT]):
    """g(Λx)."""

    term: TermT
    operator: Any = IDENTITY

    @cached_property
    def matrix(self) -> Sparse:
        if self.operator is IDENTITY:
            return sparse.eye_array(len(self.term.weights), format="csr")
        return self.operator

    @cached_property
    def magnitudes(self) -> Any:
        """|Λ|, which says how rounding x shows in Λx."""
        return self.operator if self.operator is IDENTITY else abs(self.operator)

    def force(self, multiplier: Array) -> Array:
        return self.operator.T @ (self.term.weights * multiplier)


@dataclass(frozen=True)
class Composite:
    """Q and f carry the quadrature weights, so that ⟨·, ·⟩ is the plain dot product."""

    hessian: Any
    load: Array
    parts: Sequence[Part[Any]]
    inverse: LinearMap
    """Q⁻¹."""

    def defect(self, x: Array, multipliers: Sequence[Array]) -> Array:
        """f − Qx − Σ Λ*λ."""
        return self.load - self.hessian @ x - self.force(multipliers)

    def force(self, multipliers: Sequence[Array]) -> Any:
        return sum(part.force(each) for part, each in zip(self.parts, multipliers, strict=True))

    def energy_norm(self, x: Array) -> float:
        return float(np.sqrt(abs(x @ (self.hessian @ x))))

    def dual_norm(self, force: Array) -> float:
        """The energy norm of the displacement that a force causes."""
        return float(np.sqrt(abs(force @ self.inverse(force))))
