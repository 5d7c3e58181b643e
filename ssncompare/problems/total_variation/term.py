"""The nonsmooth term ∫ g|Λu|, as a sum over cells.

A cell is a simplex where Λ is the gradient, and a boundary node where Λ is the trace. Vectors on
cells are arrays with a row for each component and a column for each cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.errors import InputError
from ssncompare.model.fields import Field
from ssncompare.space.base import Space
from ssncompare.space.sample import describe_point


def lengths(vectors: Array) -> Array:
    return np.sqrt(inner(vectors, vectors))


def inner(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)


def project(vectors: Array) -> Array:
    """The nearest vectors of length at most 1."""
    return vectors / np.maximum(1, lengths(vectors))


def checked_sample(field: Field, space: Space, points: Array, *, positive: bool = False) -> Array:
    """Values at points, which must not be negative, nor zero if `positive`."""
    values = field.at(points, space.bounds)
    if (least := values.min()) < 0 or (positive and least == 0):
        raise InputError(
            f"{field.key}: it must {'be positive' if positive else 'not be negative'}, "
            f"but is {least:.6g} at {describe_point(points[values.argmin()])}"
        )
    return values


@dataclass
class NonsmoothTerm:
    """Σ weights · |Λu|, for u on the unknown nodes."""

    components: list[Sparse]
    """The rows of Λ for each component."""
    weights: Array
    """g times the cell's measure."""

    @classmethod
    def of_gradient(cls, space: Space, nodes: Indices, coefficient: Field) -> Self:
        components, volumes, centres = space.gradient()
        weights = volumes * checked_sample(coefficient, space, centres)
        return cls._without_idle_cells([part[:, nodes] for part in components], weights)

    @classmethod
    def of_trace(cls, space: Space, coefficient: Field) -> Self:
        trace = sparse.eye_array(space.size, format="csr")[space.boundary]
        values = checked_sample(coefficient, space, space.points[space.boundary])
        return cls._without_idle_cells([trace], space.boundary_weights() * values)

    @classmethod
    def _without_idle_cells(cls, components: list[Sparse], weights: Array) -> Self:
        """A cell with g = 0 or without an unknown node would leave its λ undetermined."""
        kept = (weights > 0) & (sum(abs(part).sum(axis=1) for part in components) > 0)
        return cls([part[kept] for part in components], weights[kept])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.components), len(self.weights)

    @cached_property
    def matrix(self) -> Sparse:
        """Λ, one component below the other."""
        return sparse.vstack(self.components, format="csr")

    def apply(self, state: Array) -> Array:
        return (self.matrix @ state).reshape(self.shape)

    def force(self, dual: Array) -> Array:
        """The derivative of Σ weights · λ·Λu by u."""
        return self.matrix.T @ (self.weights * dual).ravel()

    def value(self, state: Array) -> float:
        return float(self.weights @ lengths(self.apply(state)))

    def gap(self, state: Array, dual: Array) -> float:
        """∫ g(|Λu| − λ·Λu) for |λ| ≤ 1, less what rounding u to double precision accounts for."""
        strain = self.apply(state)
        rounding = 4 * np.finfo(float).eps * (self.reach @ np.abs(state))
        return float(self.weights @ np.maximum(lengths(strain) - inner(dual, strain) - rounding, 0))

    def on_nodes(self, values: Array) -> Array:
        """The mean over the cells at each unknown node, or 0 if there is none."""
        incidence = self.reach.sign()
        return values @ incidence / np.maximum(incidence.sum(axis=0), 1)

    def on_cells(self, values: Array) -> Array:
        """The mean over each cell's unknown nodes."""
        incidence = self.reach.sign()
        return values @ incidence.T / incidence.sum(axis=1)

    @cached_property
    def reach(self) -> Sparse:
        """Σ |components|, which links each cell to its unknown nodes."""
        return sum(abs(part) for part in self.components)
