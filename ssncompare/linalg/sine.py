"""The sine transform, which diagonalises constant-coefficient diffusion on a box."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.fft import dstn

from ssncompare.arrays import Array


class SineSolver:
    """Solves with shift + Σ couplings[k] · tridiag(−1, 2, −1) along axis k of a tensor grid."""

    def __init__(self, shape: Sequence[int], couplings: Sequence[float], shift: float) -> None:
        self.shape = tuple(shape)
        spectra = [
            4 * coupling * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1)) ** 2
            for size, coupling in zip(shape, couplings, strict=True)
        ]
        self.eigenvalues: Array = reduce(np.add.outer, spectra).ravel() + shift

    def transform(self, values: Array) -> Array:
        """To the basis of eigenvectors, or back: the transform is orthogonal and symmetric."""
        return dstn(values.reshape(self.shape), type=1, norm="ortho").ravel()

    def solve(self, rhs: Array) -> Array:
        return self.transform(self.transform(rhs) / self.eigenvalues)

    solve_transposed = solve
