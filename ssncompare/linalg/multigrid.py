"""Algebraic multigrid, for systems whose factors would be too large."""

from functools import cached_property

import numpy as np
import pyamg
from scipy import sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.krylov import conjugate_gradients, gmres
from ssncompare.linalg.work import count_solves


class AlgebraicMultigrid:
    """A Ruge-Stüben V-cycle, alone as a preconditioner or inside a Krylov method as a solver."""

    tolerance = 1e-11

    def __init__(self, matrix: Sparse, *, symmetric: bool) -> None:
        self._matrix = with_short_indices(matrix)
        self._symmetric = symmetric
        hierarchy = pyamg.ruge_stuben_solver(
            self._matrix,
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            CF=("RS", {"second_pass": True}),
            presmoother=("gauss_seidel", {"sweep": "forward"}),
            postsmoother=("gauss_seidel", {"sweep": "backward"}),
            max_coarse=500,
            coarse_solver="splu",
        )
        self.cycle = hierarchy.aspreconditioner().matvec

    def solve(self, rhs: Array) -> Array:
        count_solves()
        method = conjugate_gradients if self._symmetric else gmres
        solution = method(
            self._matrix.dot, rhs, self.tolerance, precondition=self.cycle, max_steps=300
        )
        if not solution.converged:
            raise np.linalg.LinAlgError("multigrid does not converge on this operator")
        return solution.x

    def solve_transposed(self, rhs: Array) -> Array:
        return self.transposed.solve(rhs)

    @cached_property
    def transposed(self) -> "AlgebraicMultigrid":
        return self if self._symmetric else AlgebraicMultigrid(self._matrix.T, symmetric=False)


def with_short_indices(matrix: Sparse) -> Sparse:
    """The matrix in CSR form with the 32-bit indices that pyamg's kernels take."""
    matrix = sparse.csr_array(matrix)
    indices, pointers = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data, indices, pointers), shape=matrix.shape)
