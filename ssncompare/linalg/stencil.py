"""Products and Jacobi sweeps with a sparse matrix, by compiled loops where those are at hand."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Indices, LinearMap, Sparse
from ssncompare.linalg.kernels import compiled


def compact(matrix: Sparse, real: type) -> Sparse:
    """In CSR form, with short indices."""
    matrix = sparse.csr_array(matrix)
    indices, pointers = (a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr))
    return sparse.csr_array((matrix.data.astype(real, copy=False), indices, pointers), matrix.shape)


def by_diagonals(matrix: Sparse) -> Sparse:
    """A box's stencil is stored so, which spares the indices. Any other matrix stays as it is."""
    size, matrix = matrix.shape[0], compact(matrix, np.float64)
    # A few rows show the stencil, and the count of the entries proves it.
    sample = matrix[(rows := np.unique(np.linspace(0, size - 1, 97).astype(int)))].tocoo()
    offsets = np.unique(sample.col - rows[sample.row])
    if len(offsets) <= 2 * matrix.nnz / size:
        data = np.zeros((len(offsets), size), matrix.dtype)
        for entries, offset in zip(data, offsets, strict=True):
            entries[max(offset, 0) : size + min(offset, 0)] = matrix.diagonal(offset)
        if np.count_nonzero(data) == np.count_nonzero(matrix.data):
            return sparse.dia_array((data, offsets), matrix.shape)
    return matrix


def row_sizes(matrix: Sparse) -> Array:
    """The sum of the magnitudes in each row of a matrix from `by_diagonals`."""
    if matrix.format != "dia":
        return np.add.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
    sizes = np.zeros(matrix.shape[0])
    for offset in matrix.offsets:
        sizes[max(-offset, 0) : len(sizes) - max(offset, 0)] += np.abs(matrix.diagonal(offset))
    return sizes


def symmetric_product(matrix: Sparse) -> LinearMap | None:
    """The product with a matrix from `by_diagonals`, where a loop can read just half of it."""
    if matrix.format != "dia" or not (loops := compiled()):
        return None
    kept = matrix.offsets >= 0
    upper = sparse.dia_array((-matrix.data[kept], matrix.offsets[kept]), matrix.shape)
    entries, layout = upper.data.ravel(), _layouts(upper, symmetric=True)[0]

    def product(x: Array) -> Array:
        loops.negated_product(entries, layout, x, out := np.empty_like(x))
        return out

    return product


class Couplings:
    """A matrix C that couples neighbours. Each method is given the rest of its system.

    A pair has a row for y and one for x, on which C and Cᵀ act. On a mesh only pairs have enough
    work at each node to be worth loading Numba.
    """

    def __init__(self, matrix: Sparse, symmetric: bool) -> None:
        self.matrix, self.symmetric = matrix, symmetric
        self._fused = compiled() if matrix.format == "dia" else None
        self._entries = matrix.data.ravel()
        self._layouts = _layouts(matrix, symmetric) if self._fused else np.zeros((2, 0, 2), int)

    def defect(self, x: Array, b: Array, diagonal: Array) -> Array:
        """b − (C + diagonal) x."""
        if not self._fused:
            return b - self.matrix @ x - diagonal * x
        self._fused.defect(self._entries, self._layouts[0], x, b, diagonal, out := np.empty_like(b))
        return out

    def relax(self, weight: np.float32, x: Array, b: Array, inverse: Array) -> Array:
        """x after a damped sweep, given the `inverse` of the diagonal."""
        if not self._fused:
            return x + weight * (inverse * (b - self.matrix @ x) - x)
        out = np.empty_like(b)
        self._fused.relax(self._entries, self._layouts[0], x, b, inverse, weight, out)
        return out

    def pair_defect(self, pair: Array, b: Array, inertia: Array, springs: Array) -> Array:
        """Where each node has the block [[1, springs], [−inertia, 1]]."""
        b = self._remainder(pair, b)
        if not (loops := compiled()):
            return b - pair + np.array([-springs * pair[1], inertia * pair[0]])
        out = np.empty_like(b)
        loops.pair_defect(self._entries, self._layouts, pair, b, inertia, springs, out)
        return out

    def relax_pair(self, weight: np.float32, pair: Array | None, b: Array, inverse: Array) -> Array:
        """The pair after a damped sweep; None is 0.

        The rows of `inverse` are the diagonal of each block's inverse, the entries above and below
        it, and a further damping.
        """
        if pair is None:
            pair, layouts = np.zeros_like(b), np.zeros((2, 0, 2), int)
        else:
            b, layouts = self._remainder(pair, b), self._layouts
        if not (loops := compiled()):
            solved = inverse[0] * b + inverse[1:3] * b[::-1]
            return pair + weight * inverse[3] * (solved - pair)
        out = np.empty_like(b)
        loops.relax_pair(self._entries, layouts, pair, b, inverse, weight, out)
        return out

    def _remainder(self, pair: Array, b: Array) -> Array:
        """b, less what the neighbours contribute, unless a loop sees to that on its way."""
        if self._fused:
            return b
        return b - np.array([self.matrix @ pair[0], self._transposed @ pair[1]])

    @cached_property
    def _transposed(self) -> Sparse:
        return self.matrix if self.symmetric else self.matrix.T.asformat(self.matrix.format)


def _layouts(matrix: Sparse, symmetric: bool) -> Indices:
    """Of the matrix and its transpose, in the same entries. If symmetric, half of those serve."""
    rows = {int(offset): k * matrix.shape[0] for k, offset in enumerate(matrix.offsets)}
    plain = {offset: first + offset for offset, first in rows.items()}
    transposed = {-offset: first for offset, first in rows.items()}
    if symmetric:
        plain = transposed = plain | {k: first for k, first in transposed.items() if k < 0}
    return np.array([sorted(each.items()) for each in (plain, transposed)], int).reshape(2, -1, 2)
