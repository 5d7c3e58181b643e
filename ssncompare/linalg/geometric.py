"""Geometric multigrid on a subset of a grid's nodes, such as an inactive set."""

from collections.abc import Sequence

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel

from ssncompare.arrays import Array, Mask, Sparse
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.multigrid import with_short_indices

_COARSEST_SIZE = 1000


class GeometricMultigrid:
    """A symmetric V-cycle for a positive definite matrix's block on the nodes `free`.

    With the grids' own prolongations, finest first, the set-up is several times cheaper than
    algebraic multigrid's. That matters when the subset changes at each Newton step.
    """

    def __init__(self, block: Sparse, free: Mask, prolongations: Sequence[Sparse]) -> None:
        self._levels: list[tuple[Sparse, Sparse, Sparse]] = []
        for prolongation in prolongations:
            if block.shape[0] <= _COARSEST_SIZE:
                break
            # A coarse node is free if the fine node at its place is, which keeps the rank full.
            peaks = prolongation.power(8).T
            coarse_free = peaks @ free > peaks @ ~free
            if not coarse_free.any():
                break
            up = prolongation[np.flatnonzero(free)][:, np.flatnonzero(coarse_free)]
            down = up.T.tocsr()
            self._levels.append((with_short_indices(block), up, down))
            block, free = down @ (block @ up), coarse_free
        self._coarsest = Cholesky().factorise(block)

    def cycle(self, rhs: Array, level: int = 0) -> Array:
        if level == len(self._levels):
            return self._coarsest.solve(rhs)
        matrix, up, down = self._levels[level]
        x = np.zeros_like(rhs)
        gauss_seidel(matrix, x, rhs, sweep="forward")
        x += up @ self.cycle(down @ (rhs - matrix @ x), level + 1)
        gauss_seidel(matrix, x, rhs, sweep="backward")
        return x
