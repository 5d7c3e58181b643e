"""Kronecker products, for functions on tensor grids with the last axis running fastest."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ssncompare.arrays import Array, Sparse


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
