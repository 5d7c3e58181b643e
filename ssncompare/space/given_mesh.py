"""One of several meshes of a domain, which need not refine each other."""

from typing import Self

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.space.base import Groups
from ssncompare.space.grid_distance import Evaluator
from ssncompare.space.interpolant import Interpolant
from ssncompare.space.mesh import RefinedMesh


class GivenMesh(RefinedMesh):
    """A mesh as it is. Here n only names it, and `h` says how fine it is."""

    def __init__(self, n: int, points: Array, simplices: Indices, groups: Groups) -> None:
        super().__init__(1, points, simplices, groups)
        self.n = n

    def coarser(self) -> Self | None:
        return None

    def prolongation(self, coarse: Self) -> Sparse:
        """From any other mesh. A node beyond that one takes a value from the nearest cell."""
        evaluator = Evaluator(Interpolant.on(coarse, np.zeros(coarse.size)))
        cells = evaluator.locate(self.points)
        shares = evaluator.function.shape_functions(evaluator.local(self.points, cells))[0]
        shares = np.where(shares > 1e-9, shares, 0.0)
        shares /= shares.sum(axis=1, keepdims=True)
        rows = np.repeat(np.arange(self.size), shares.shape[1])
        entries = shares.ravel(), (rows, evaluator.cells.nodes[cells].ravel())
        matrix = sparse.csr_array(entries, shape=(self.size, coarse.size))
        matrix.eliminate_zeros()
        return matrix
