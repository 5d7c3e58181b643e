"""The matrix K + Λᵀ D Λ, for symmetric blocks D that change with every step."""

from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.linalg.cosine import CosineSolver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.images import solve_upper_triangle
from ssncompare.problems.total_variation.problem import Friction, TotalVariation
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

    def solve(self, blocks: Array, rhs: Array) -> Array:
        """`blocks[:, :, k]` is D on cell k."""
        entries = (self._weights * blocks[self._upper]).ravel()
        self._matrix.data = self._constant + self._assembly @ entries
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
            (left.data[first] * right.data[second], positions, pointers),
            shape=(left.shape[0], self._matrix.nnz),
        )

    def _positions(self, rows: Indices, columns: Indices) -> Indices:
        if not rows.size:
            return rows
        return self._matrix[rows, columns].astype(int)


class BoundaryMatrix:
    """The same for the trace, which changes K on the boundary only.

    Woodbury's identity leaves two cosine solves, and a dense system on the nodes that stick.
    """

    def __init__(self, cosine: CosineSolver, term: NonsmoothTerm) -> None:
        self._cosine, self._weights = cosine, term.weights
        self._nodes = term.components[0].indices
        self._green = cosine.green.upper_triangle(
            np.unravel_index(self._nodes, cosine.weights.shape)
        )

    def solve(self, blocks: Array, rhs: Array) -> Array:
        springs, free_response = self._weights * blocks[0, 0], self._cosine.solve(rhs)
        if not (held := np.flatnonzero(springs > 0)).size:
            return free_response
        matrix, nodes = self._green[np.ix_(held, held)], self._nodes[held]
        matrix[np.diag_indices_from(matrix)] += 1 / springs[held]
        forces = np.zeros_like(rhs)
        forces[nodes] = solve_upper_triangle(matrix, free_response[nodes])
        return self._cosine.solve(rhs - forces)


def newton_matrix(problem: TotalVariation[Any]) -> NewtonMatrix | BoundaryMatrix:
    cosine = problem.operator.cosine if isinstance(problem, Friction) else None
    # In 3D the boundary is too large for a dense matrix, and under a tiny reaction Green's
    # function is a constant that drowns the rest.
    if cosine and problem.space.dimension == 2:
        first_modes = cosine.eigenvalues[:2, :2]
        if first_modes.min() > 1e-5 * first_modes.max():
            return BoundaryMatrix(cosine, problem.term)
    return NewtonMatrix(problem.stiffness, problem.term)
