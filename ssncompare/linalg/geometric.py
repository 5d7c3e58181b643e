"""Geometric multigrid on a subset of a grid's nodes, such as an inactive set."""

from collections.abc import Sequence

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel

from ssncompare.arrays import Array, Mask, Sparse
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.multigrid import with_short_indices

_COARSEST_SIZE = 1500


class GeometricMultigrid:
    """A symmetric V-cycle for a positive definite matrix's block on the nodes `free`.

    With the grids' own prolongations, finest first, the set-up is several times cheaper than
    algebraic multigrid's.
    """

    def __init__(self, block: Sparse, free: Mask, prolongations: Sequence[Sparse]) -> None:
        first, *others = prolongations
        # A coarse node is free if the fine node at its place is, which keeps the rank full.
        coarse_free = first.power(8).T @ np.where(free, 1.0, -1.0) > 0
        if not coarse_free.any():
            raise np.linalg.LinAlgError("the coarser grid has no free node")
        self._prolongation = first[:, np.flatnonzero(coarse_free)]
        self.update(block, free)
        coarse = self._up.T.tocsr() @ (block @ self._up)
        if others and coarse.shape[0] > _COARSEST_SIZE:
            self._solve_coarse = GeometricMultigrid(coarse, coarse_free, others).cycle
        else:
            self._solve_coarse = Cholesky().factorise(coarse).solve

    def update(self, block: Sparse, free: Mask) -> None:
        """Follow a small change of the free nodes on the finest grid, and keep the coarser ones."""
        self._block, self._up = with_short_indices(block), self._prolongation[np.flatnonzero(free)]
        self._down = self._up.T

    def cycle(self, rhs: Array) -> Array:
        x = np.zeros_like(rhs)
        gauss_seidel(self._block, x, rhs, sweep="forward")
        x += self._up @ self._solve_coarse(self._down @ (rhs - self._block @ x))
        gauss_seidel(self._block, x, rhs, sweep="backward")
        return x
