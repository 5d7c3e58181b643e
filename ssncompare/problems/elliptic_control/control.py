"""Where the control lives, and how it enters the state equation and the objective."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.convex.composite import IDENTITY
from ssncompare.model.boundary import Boundary
from ssncompare.model.fields import Field, GroupField, sample_set
from ssncompare.space.operator import EllipticOperator


@dataclass(frozen=True)
class Seat:
    """The control has a value on each of `nodes`, and is 0 outside `region`."""

    nodes: Indices
    weights: Array
    region: Mask
    pullback: Any
    """From an adjoint to the control's nodes. Its transpose, on weights · u, gives the load."""
    direct: Mask
    """Where the control adds to a Dirichlet value."""
    facets: Mask | None = None
    """The controlled ones, if it lives on the boundary."""

    @classmethod
    def in_domain(cls, operator: EllipticOperator, region: Field | None) -> Self:
        space, weights = operator.space, operator.weights
        if isinstance(region, GroupField):
            # A node on the region's edge has only its share, which puts the jump on the interface.
            share = region.share(space, space.interior)
            inside, weights = share > 0, weights * np.where(share > 0, share, 1.0)
        else:
            inside = sample_set(region, space, space.interior)
        return cls(space.interior, weights, inside, IDENTITY, np.zeros(len(inside), dtype=bool))

    @classmethod
    def on_boundary(cls, operator: EllipticOperator, boundary: Boundary, facets: Mask) -> Self:
        space, weights = operator.space, boundary.weights(facets)
        nodes = np.flatnonzero(weights)
        direct = boundary.weights(facets & boundary.fixed_facets)[nodes] > 0
        trace = sparse.eye_array(space.size, format="csr")[nodes]
        # A Dirichlet value pulls on its neighbours through their columns of K.
        pull = sparse.diags_array(direct / weights[nodes]) @ trace @ operator.full_stiffness.T
        pullback = sparse.csr_array(trace - pull)[:, space.interior]
        pullback.eliminate_zeros()
        return cls(nodes, weights[nodes], np.ones(len(nodes), dtype=bool), pullback, direct, facets)

    def response(self, derivative: Array) -> Any:
        """The load's derivative in the adjoint, given the control's: a diagonal, if it is one."""
        if self.pullback is IDENTITY:
            return self.weights * derivative
        if np.diff(self.pullback.indptr).max() <= 1:
            return self.pullback.power(2).T @ (self.weights * derivative)
        return self.pullback.T @ sparse.diags_array(self.weights * derivative) @ self.pullback

    def loads(self) -> Any:
        """The matrix from the control to the load."""
        weights = sparse.diags_array(self.weights)
        return sparse.csc_array(weights if self.pullback is IDENTITY else self.pullback.T @ weights)
