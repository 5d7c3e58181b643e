"""The cells of the term ∫ g|Λu|: simplices for the gradient, and boundary nodes for the trace."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.convex.terms import EuclideanNorm
from ssncompare.errors import InputError
from ssncompare.model.fields import Field
from ssncompare.space.base import Space
from ssncompare.space.sample import describe_point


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
class Cells:
    term: EuclideanNorm
    """Its weights are g times the cell's measure."""
    matrix: Sparse
    """Λ on the unknown nodes, one component below the other."""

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
        term = EuclideanNorm(np.tile(weights[kept], len(components)), len(components))
        return cls(term, sparse.vstack([part[kept] for part in components], format="csr"))

    def on_nodes(self, values: Array) -> Array:
        """The mean over the cells at each unknown node, or 0 if there is none."""
        return values @ self.incidence / np.maximum(self.incidence.sum(axis=0), 1)

    def on_cells(self, values: Array) -> Array:
        """The mean over each cell's unknown nodes."""
        return self.incidence @ values / self.incidence.sum(axis=1)

    @cached_property
    def incidence(self) -> Sparse:
        """1 where a cell has an unknown node."""
        identity = sparse.eye_array(len(self.term.cell_weights))
        return (sparse.hstack([identity] * self.term.components, "csr") @ abs(self.matrix)).sign()
