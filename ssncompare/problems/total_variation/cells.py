"""The cells of the term ∫ g|Λu|: simplices for the gradient, and boundary nodes for the trace."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.convex.terms import EuclideanNorm
from ssncompare.errors import InputError
from ssncompare.model.fields import Field
from ssncompare.space.base import Space, evaluate
from ssncompare.space.sample import describe_point


def checked_sample(field: Field, space: Space, points: Array, *, positive: bool = False) -> Array:
    """Values at points, which must not be negative, nor zero if `positive`."""
    values = evaluate(field.coefficient(space), points)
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
    constant: float = 0.0
    """The term's value on the cells that have no unknown."""

    @classmethod
    def of_gradient(
        cls, space: Space, nodes: Indices, coefficient: Field, fixed: Array | None = None
    ) -> Self:
        """`fixed` holds the Dirichlet values, and 0 on the unknown nodes."""
        components, volumes, centres = space.gradient()
        weights = volumes * checked_sample(coefficient, space, centres)
        return cls._on_unknowns(components, weights, nodes, fixed)

    @classmethod
    def of_trace(
        cls, space: Space, nodes: Indices, weights: Array, coefficient: Field, fixed: Array
    ) -> Self:
        """`weights` are those of the rubbing facets, on all nodes."""
        at = np.flatnonzero(weights)
        values = checked_sample(coefficient, space, space.points[at]) if at.size else 0.0
        trace = sparse.eye_array(space.size, format="csr")[at]
        return cls._on_unknowns([trace], weights[at] * values, nodes, fixed)

    @classmethod
    def _on_unknowns(
        cls, whole: list[Sparse], weights: Array, nodes: Indices, fixed: Array | None
    ) -> Self:
        """A cell with g = 0 or without an unknown node would leave its λ undetermined."""
        components = [part[:, nodes] for part in whole]
        kept = (weights > 0) & (sum(abs(part).sum(axis=1) for part in components) > 0)
        term = EuclideanNorm(np.tile(weights[kept], len(components)), len(components))
        matrix = sparse.vstack([part[kept] for part in components], format="csr")
        if fixed is None or not fixed.any():
            return cls(term, matrix)
        strain = np.array([part @ fixed for part in whole])
        constant = float(weights[~kept] @ np.linalg.norm(strain[:, ~kept], axis=0))
        return cls(replace(term, centre=-strain[:, kept].ravel()), matrix, constant)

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
