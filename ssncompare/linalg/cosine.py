"""The cosine transform, which diagonalises constant diffusion on a box with a free boundary."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.fft import dctn, idctn

from ssncompare.arrays import Array
from ssncompare.linalg.green import GreenFunction
from ssncompare.linalg.work import count_solves


class CosineSolver:
    """Solves with W (shift − Σ couplings[k] δₖ²), for the trapezoid rule's weights W."""

    def __init__(self, weights: Array, couplings: Sequence[float], shift: float) -> None:
        """`weights` has the shape of the grid."""
        self.weights, self.couplings = weights, couplings
        spectra = [
            4 * coupling * np.sin(np.linspace(0, np.pi / 2, side)) ** 2
            for side, coupling in zip(weights.shape, couplings, strict=True)
        ]
        self.eigenvalues: Array = reduce(np.add.outer, spectra) + shift

    def solve(self, rhs: Array) -> Array:
        count_solves()
        modes = dctn(rhs.reshape(self.weights.shape) / self.weights, type=1)
        return idctn(modes / self.eigenvalues, type=1).ravel()

    solve_transposed = solve

    @cached_property
    def green(self) -> GreenFunction:
        return GreenFunction(1 / (self.weights.max() * self.eigenvalues), parity=1)
