"""The coarse matrix PᵀKP, for a prolongation P that is a Kronecker product."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from ssncompare.arrays import Indices, Sparse
from ssncompare.linalg.stencil import by_diagonals, compact
from ssncompare.linalg.tensor import Transfer

_SHORTEST_SIDE = 7
"""A stencil reaches at most three nodes far, so from this on no two neighbours share a diagonal."""


def coarsened(matrix: Sparse, factors: Sequence[Sparse]) -> Sparse:
    """Both matrices are as from `by_diagonals`. P is the Kronecker product of the `factors`."""
    sides = [factor.shape[1] for factor in factors]
    if matrix.format == "dia" and len(sides) > 1 and min(sides) >= _SHORTEST_SIDE:
        return _by_axes(matrix, factors)
    up = reduce(lambda a, b: sparse.kron(a, b, format="csr"), factors)
    return by_diagonals(up.T.tocsr() @ (matrix.tocsr() @ up))


def _by_axes(matrix: Sparse, factors: Sequence[Sparse]) -> Sparse:
    """A stencil has, along each axis, an index for the neighbour and one for the node.

    The product is linear in it, and acts on each axis's two indices alone.
    """
    fine, coarse = zip(*(factor.shape for factor in factors), strict=True)
    half = np.array(fine) // 2
    # Seen from the middle of the grid, no neighbour lies beyond its edge.
    ends = np.unravel_index(np.ravel_multi_index(tuple(half), fine) + matrix.offsets, fine)
    moves = np.transpose(ends) - half
    reach = np.abs(moves).max(axis=0)
    stencil = np.zeros(np.column_stack([2 * reach + 1, fine]).ravel())
    for move, entries in zip(moves + reach, matrix.data, strict=True):
        stencil[*(index for k in move for index in (k, slice(None)))] = entries.reshape(fine)
    maps, steps = zip(*map(_along_an_axis, factors, reach), strict=True)
    stencil = Transfer(maps)(stencil).reshape(np.column_stack([[*map(len, steps)], coarse]).ravel())
    data = stencil.transpose(*range(0, stencil.ndim, 2), *range(1, stencil.ndim, 2))
    size, strides = np.prod(coarse), np.cumprod([1, *coarse[:0:-1]])[::-1]
    offsets = reduce(np.add.outer, map(np.multiply, steps, strides)).ravel()
    return sparse.dia_array((data.reshape(-1, size), offsets), (size, size))


def _along_an_axis(up: Sparse, reach: int) -> tuple[Sparse, Indices]:
    """The map from the diagonals of K to those of PᵀKP in 1D, and the offsets of the latter."""
    (fine, coarse), offsets = up.shape, np.arange(-reach, reach + 1)
    offset, column = (a.ravel() for a in np.meshgrid(offsets, np.arange(fine), indexing="ij"))
    (inside,) = np.nonzero((column >= offset) & (column - offset < fine))
    left, right = up[(column - offset)[inside]].tocoo(), up[column[inside]]
    # Each entry of K meets every pair of its row's and its column's coarse nodes.
    pairs = right[left.row].tocoo()
    steps, which = np.unique(pairs.col - left.col[pairs.row], return_inverse=True)
    places = which * coarse + pairs.col, inside[left.row[pairs.row]]
    entries = left.data[pairs.row] * pairs.data
    return compact(
        sparse.coo_array((entries, places), (len(steps) * coarse, len(column))), float
    ), steps
