"""The sparse Newton matrix Q + Σ Λ* D Λ, for symmetric blocks D that change with every step."""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.convex.composite import Composite, Part
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.krylov import in_energy_norm
from ssncompare.linalg.multigrid import algebraic_cycle
from ssncompare.linalg.work import count_solves

_TOLERANCE = 1e-4
_MAX_CYCLES = 300


class NewtonMatrix:
    """Its entries are linear in D, so one sparse product assembles it, on a fixed pattern."""

    def __init__(self, form: Composite, *, iterative: bool = False) -> None:
        """If `iterative`, algebraic multigrid solves with it, for as long as that converges."""
        self._iterative = iterative
        self._form, self._cholesky = form, Cholesky()
        self._components = [_components(part) for part in form.parts]
        reaches = [sum(map(abs, rows[1:]), abs(rows[0])) for rows in self._components]
        self._matrix = sparse.csr_array(sum((r.T @ r for r in reaches), abs(form.hessian)))
        self._matrix.sort_indices()
        self._matrix.data = np.arange(self._matrix.nnz, dtype=float)
        entries = form.hessian.tocoo()
        self._constant = np.bincount(
            self._positions(entries.row, entries.col), entries.data, self._matrix.nnz
        )
        blocks = [
            self._outer(rows[i], rows[j]) + self._outer(rows[j], rows[i])
            if i != j
            else self._outer(rows[i], rows[i])
            for rows in self._components
            for i, j in zip(*np.triu_indices(len(rows)), strict=True)
        ]
        self._assembly = sparse.vstack(blocks, format="csr").T

    def solve(self, derivatives: list[Array], rhs: Array) -> Array:
        """A derivative holds a number for each point, or a matrix `[:, :, k]` for each cell k."""
        entries = []
        for part, rows, blocks in zip(self._form.parts, self._components, derivatives, strict=True):
            size, cells = len(rows), rows[0].shape[0]
            upper = blocks.reshape(size, size, cells)[np.triu_indices(size)]
            entries.append((part.term.weights[:cells] * upper).ravel())
        self._matrix.data = self._constant + self._assembly @ np.concatenate(entries)
        if self._iterative:
            cycle = algebraic_cycle(self._matrix, thorough=False)
            found = in_energy_norm(self._matrix.dot, rhs, _TOLERANCE, cycle, _MAX_CYCLES)
            if found.converged:
                count_solves()
                return found.x
            self._iterative = False
        return self._cholesky.factorise(self._matrix).solve(rhs)

    def _outer(self, left: Sparse, right: Sparse) -> Sparse:
        """A row for each cell: the outer product of its rows in `left` and `right`, flattened."""
        left_counts, right_counts = np.diff(left.indptr), np.diff(right.indptr)
        pointers = np.r_[0, np.cumsum(left_counts * right_counts)]
        cell = np.repeat(np.arange(left.shape[0]), np.diff(pointers))
        first, second = np.divmod(np.arange(cell.size) - pointers[cell], right_counts[cell])
        first, second = first + left.indptr[cell], second + right.indptr[cell]
        positions = self._positions(left.indices[first], right.indices[second])
        return sparse.csr_array(
            (left.data[first] * right.data[second], positions, pointers.astype(positions.dtype)),
            shape=(left.shape[0], self._matrix.nnz),
        )

    def _positions(self, rows: Indices, columns: Indices) -> Indices:
        kind = np.int32 if max(self._matrix.nnz, len(rows)) < 2**31 else np.int64
        return (self._matrix[rows, columns] if rows.size else rows).astype(kind)


def _components(part: Part) -> list[Sparse]:
    """The rows of Λ for each component of z."""
    count = part.term.components
    cells = part.matrix.shape[0] // count
    return [part.matrix[k * cells : (k + 1) * cells] for k in range(count)]
