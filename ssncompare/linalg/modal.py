"""Constant diffusion on a box whose every side has one condition: sines, cosines, or a mixture."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import fft, linalg

from ssncompare.arrays import Array
from ssncompare.linalg.work import count_solves


class Axis:
    """The modes of −coupling · δ² on n cells, orthonormal for the root of the trapezoid rule.

    An end is clamped if its transfer is infinite. Otherwise that, times 2/h, adds to its row.
    A negative transfer can make an eigenvalue negative.
    """

    def __init__(self, n: int, coupling: float, ends: tuple[float, float]) -> None:
        self.ends, clamped = ends, int(np.isinf(ends).sum())
        self.size, self._vectors = n + 1 - clamped, None
        waves = np.arange(self.size) + clamped / 2
        self.eigenvalues = 4 * coupling * np.sin(np.pi / 2 * waves / n) ** 2
        if any(0 < abs(end) < np.inf for end in ends):  # No fast transform has these modes.
            diagonal, links = np.full(n + 1, 2 * coupling), np.full(n, -coupling)
            diagonal[[0, -1]] += ends
            links[[0, -1]] *= np.sqrt(2)
            first, last = int(np.isinf(ends[0])), n + 1 - int(np.isinf(ends[1]))
            self.eigenvalues, self._vectors = linalg.eigh_tridiagonal(
                diagonal[first:last], links[first : last - 1]
            )

    def transform(self, table: Array, axis: int, *, back: bool) -> Array:
        if self._vectors is not None:
            matrix = self._vectors if back else self._vectors.T
            return np.moveaxis(np.tensordot(matrix, table, (1, axis)), 0, axis)
        left, right = np.isinf(self.ends)
        if left == right:
            return (fft.dst if left else fft.dct)(table, type=1, norm="ortho", axis=axis)
        return (fft.dst if left else fft.dct)(table, type=2 if back else 3, norm="ortho", axis=axis)


class ModalSolver:
    """Solves with W (shift + the sum of the axes' operators), for the quadrature weights W."""

    def __init__(self, axes: Sequence[Axis], weights: Array, shift: float) -> None:
        self._axes = axes
        self._roots = np.sqrt(weights).reshape([axis.size for axis in axes])
        self.eigenvalues: Array = reduce(np.add.outer, [axis.eigenvalues for axis in axes]) + shift

    def solve(self, rhs: Array) -> Array:
        count_solves()
        modes = self._transform(rhs.reshape(self._roots.shape) / self._roots, back=False)
        return (self._transform(modes / self.eigenvalues, back=True) / self._roots).ravel()

    solve_transposed = solve

    def _transform(self, table: Array, *, back: bool) -> Array:
        for index, axis in enumerate(self._axes):
            table = axis.transform(table, index, back=back)
        return table
