"""The matrix K + Λᵀ D Λ, for symmetric blocks D that change with every step."""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.linalg.direct import Cholesky
from ssncompare.problems.total_variation.term import NonsmoothTerm


class NewtonMatrix:
    """Its entries are linear in D, so one sparse product assembles it, on a fixed pattern."""

    def __init__(self, stiffness: Sparse, term: NonsmoothTerm) -> None:
        parts = term.components
        self._upper = np.triu_indices(len(parts))
        reach = term.reach
        self._matrix = sparse.csr_array(abs(stiffness) + reach.T @ reach)
        self._matrix.sort_indices()
        self._matrix.data = np.arange(self._matrix.nnz, dtype=float)
        entries = stiffness.tocoo()
        self._constant = np.bincount(
            self._positions(entries.row, entries.col), entries.data, self._matrix.nnz
        )
        blocks = [
            self._outer(parts[i], parts[j]) + self._outer(parts[j], parts[i])
            if i != j
            else self._outer(parts[i], parts[i])
            for i, j in zip(*self._upper, strict=True)
        ]
        self._assembly = sparse.vstack(blocks, format="csr").T
        self._weights = term.weights
        self._cholesky = Cholesky()

    def factorise(self, blocks: Array) -> Cholesky:
        """`blocks[:, :, k]` is D on cell k."""
        entries = (self._weights * blocks[self._upper]).ravel()
        self._matrix.data = self._constant + self._assembly @ entries
        return self._cholesky.factorise(self._matrix)

    def _outer(self, left: Sparse, right: Sparse) -> Sparse:
        """A row for each cell: the outer product of its rows in `left` and `right`, flattened."""
        left_counts, right_counts = np.diff(left.indptr), np.diff(right.indptr)
        pointers = np.r_[0, np.cumsum(left_counts * right_counts)]
        cell = np.repeat(np.arange(left.shape[0]), np.diff(pointers))
        first, second = np.divmod(np.arange(cell.size) - pointers[cell], right_counts[cell])
        first, second = first + left.indptr[cell], second + right.indptr[cell]
        positions = self._positions(left.indices[first], right.indices[second])
        return sparse.csr_array(
            (left.data[first] * right.data[second], positions, pointers),
            shape=(left.shape[0], self._matrix.nnz),
        )

    def _positions(self, rows: Indices, columns: Indices) -> Indices:
        if not rows.size:
            return rows
        return self._matrix[rows, columns].astype(int)
