"""Kronecker products, for functions on tensor grids with the last axis running fastest."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.linalg.kernels import compiled


def outer_product(vectors: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, vectors).ravel()


def kronecker_apply(factors: Sequence[Sparse], values: Array) -> Array:
    """(factors[0] ⊗ factors[1] ⊗ …) values, without forming the product."""
    if factors[0].shape[0] > factors[0].shape[1]:
        # The last axis comes first, so that only the smaller arrays are transposed.
        for factor in reversed(factors):
            values = factor @ np.ascontiguousarray(values.reshape(-1, factor.shape[1]).T)
        return values.ravel()
    for factor in factors:
        values = np.ascontiguousarray((factor @ values.reshape(factor.shape[1], -1)).T)
    return values.ravel()


class Transfer:
    """A Kronecker product of CSR matrices with short rows. The compiled loops transpose nothing."""

    def __init__(self, factors: Sequence[Sparse]) -> None:
        self._factors, self._loops = factors, compiled() if len(factors) > 1 else None
        self._padded = [*map(_padded, factors)] if self._loops else []

    def __call__(self, values: Array) -> Array:
        factors, loops = self._factors, self._loops
        if loops is None:
            return kronecker_apply(factors, values)
        values, axes = values.reshape([f.shape[1] for f in factors]), range(len(factors))
        # The last axis is the slowest to work along, so it gets the smallest arrays.
        for axis in reversed(axes) if factors[0].shape[0] > factors[0].shape[1] else axes:
            before, after = values.shape[:axis], values.shape[axis + 1 :]
            out = np.empty((*before, factors[axis].shape[0], *after), values.dtype)
            shape = (math.prod(before), -1, math.prod(after))[: 3 if after else 2]
            loop = loops.along_axis if after else loops.along_last_axis
            loop(*self._padded[axis], values.reshape(shape), out.reshape(shape))
            values = out
        return values.ravel()


def _padded(matrix: Sparse) -> tuple[Indices, Array]:
    """The columns and the entries, each with the k-th of every row in its row k, or else 0."""
    counts = np.diff(matrix.indptr)
    present = np.arange(counts.max()) < counts[:, None]
    columns, entries = np.zeros(present.shape, np.uint32), np.zeros(present.shape, matrix.dtype)
    columns[present], entries[present] = matrix.indices, matrix.data
    return columns.T.copy(), entries.T.copy()
