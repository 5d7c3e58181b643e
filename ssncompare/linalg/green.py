"""Entries of a box's Green's function by the method of images, with no solve."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.fft import dctn

from ssncompare.arrays import Array, Indices
from ssncompare.linalg.work import count_factorisation

_ROWS_AT_ONCE = 64


class GreenFunction:
    """For an operator that sines (`parity` −1) or cosines (`parity` 1) diagonalise on a box.

    `spectrum` holds the inverse's eigenvalues, for the wave numbers 0 to n along each axis.
    """

    def __init__(self, spectrum: Array, parity: int) -> None:
        half = dctn(spectrum, type=1) / math.prod(2 * side - 2 for side in spectrum.shape)
        # On the doubled, periodic box, by offset along each axis.
        self._periodic = np.pad(half, [(0, side - 1) for side in half.shape], mode="reflect")
        self._parity = parity

    def upper_triangle(self, places: Sequence[Indices]) -> Array:
        """The matrix on some nodes, given by their index from 0 to n along each axis."""
        table, size = self._periodic, len(places[0])
        positions = [index * math.prod(table.shape[k + 1 :]) for k, index in enumerate(places)]
        matrix = np.zeros((size, size))
        for first in range(0, size, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            offsets = [
                [(1, np.abs(x[rows, None] - x[first:])), (self._parity, x[rows, None] + x[first:])]
                for x in positions
            ]
            for image in itertools.product(*offsets):
                signs, parts = zip(*image, strict=True)
                matrix[rows, first:] += math.prod(signs) * table.take(sum(parts))
        return matrix


def solve_upper_triangle(matrix: Array, rhs: Array) -> Array:
    """Solve with a positive definite matrix, given by its upper triangle, which is overwritten."""
    count_factorisation()
    factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, rhs, check_finite=False)
