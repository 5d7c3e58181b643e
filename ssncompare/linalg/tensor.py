"""Kronecker products, for functions on tensor grids with the last axis running fastest."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ssncompare.arrays import Array, Sparse


def outer_product(vectors: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, vectors).ravel()


def kronecker_apply(matrices: Sequence[Array | Sparse], vector: Array) -> Array:
    """(A₁ ⊗ A₂ ⊗ …) vector, axis by axis, which is far cheaper than forming the product."""
    for matrix in matrices:
        vector = (matrix @ vector.reshape(matrix.shape[1], -1)).T
    return vector.ravel()
