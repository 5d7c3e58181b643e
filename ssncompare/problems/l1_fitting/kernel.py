"""The integral operator K: one matrix, or the Kronecker product of a matrix for each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.tensor import kronecker_apply, outer_product
from ssncompare.space.scale import ROUNDING

_NEGLIGIBLE_MODE = 1e-14
_FULL_SVD_SIZE = 160
_OVERSAMPLING = 6


class Modes(NamedTuple):
    """An orthonormal basis in which x is sought: it spans the range of K*, up to rounding."""

    basis: Array | Sparse
    """One function a column."""
    images: Array
    """K times the basis."""
    gains: Array
    """The singular values, descending; for the nodal basis, a bound on them."""


@dataclass
class Factor:
    """A matrix between two spaces with quadrature weights."""

    matrix: Array
    row_weights: Array
    column_weights: Array

    @cached_property
    def bound(self) -> float:
        """Schur's bound on the norm from L² to L², which is sharp for a convolution."""
        sizes = np.abs(self.matrix)
        rows, columns = sizes.sum(axis=1), self.row_weights @ sizes / self.column_weights
        return math.sqrt(rows.max()) * math.sqrt(columns.max())

    def singular_modes(self, subspace: Array | None = None) -> Modes:
        """The singular functions, or those within a space given by orthonormal columns."""
        roots = np.sqrt(self.column_weights)
        basis = np.diag(1 / roots) if subspace is None else subspace / roots[:, None]
        images = self.matrix @ basis
        weighted = np.sqrt(self.row_weights)[:, None] * images
        _, gains, rotation = linalg.svd(weighted, full_matrices=False, lapack_driver="gesvd")
        rotation = rotation[gains >= _NEGLIGIBLE_MODE * gains[0]].T
        return Modes(basis @ rotation, images @ rotation, gains[: rotation.shape[1]])

    def cheap_modes(self) -> Modes:
        """The singular functions if they are few or the matrix is small, else the nodal basis."""
        if max(self.matrix.shape) <= _FULL_SVD_SIZE:
            return self.singular_modes()
        roots, random = np.sqrt(self.column_weights), np.random.default_rng(0)
        # Random combinations of the rows span all of them once they are linearly dependent
        # (Halko, Martinsson and Tropp 2011).
        samples = 64
        while samples <= len(roots) / 2:
            mixtures = random.standard_normal((samples, len(self.matrix)))
            sketch = (mixtures * np.sqrt(self.row_weights)) @ self.matrix / roots
            subspace, triangle = linalg.qr(sketch.T, mode="economic")
            new_parts = np.abs(triangle.diagonal())
            if new_parts[-_OVERSAMPLING:].max() <= _NEGLIGIBLE_MODE * new_parts[0]:
                return self.singular_modes(subspace)
            samples *= 2
            if samples > 512:
                break
        gains = np.full(len(roots), self.bound)
        return Modes(sparse.diags_array(1 / roots), self.matrix / roots, gains)


class Kernel:
    """K, from nodal values of x to values at the observed points."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self.row_weights = outer_product([factor.row_weights for factor in factors])
        self.column_weights = outer_product([factor.column_weights for factor in factors])
        self.bound = math.prod(factor.bound for factor in factors)
        """At least ‖K‖, and about as large."""

    @property
    def separable(self) -> bool:
        return len(self.factors) > 1

    @cached_property
    def averages(self) -> bool:
        """Whether Kx depends on the mean of x alone, so that every solution K*p/α is constant."""
        rows = (row / factor.column_weights for factor in self.factors for row in factor.matrix)
        return all(np.ptp(row) <= ROUNDING * np.abs(row).max() for row in rows)

    @cached_property
    def modes(self) -> list[Modes]:
        """For each factor. Both sides pose the problem in this basis; the judge does not."""
        if self.separable:
            return [factor.singular_modes() for factor in self.factors]
        return [self.factors[0].cheap_modes()]

    def apply(self, x: Array) -> Array:
        return kronecker_apply([factor.matrix for factor in self.factors], x)

    def adjoint(self, p: Array) -> Array:
        transposes = [factor.matrix.T for factor in self.factors]
        return kronecker_apply(transposes, self.row_weights * p) / self.column_weights

    def synthesise(self, coefficients: Array) -> Array:
        """The nodal values of a combination of the modes."""
        return kronecker_apply([modes.basis for modes in self.modes], coefficients)

    def analyse(self, x: Array) -> Array:
        """The coefficients of the nearest combination of the modes."""
        return kronecker_apply([modes.basis.T for modes in self.modes], self.column_weights * x)


def gaussian_on_axis(nodes: Array, weights: Array, width: float) -> Factor:
    """Convolution along one axis of a box, with x continued by zero."""
    # Dividing by the sum over an endless grid keeps constants even if the grid misses the width.
    # Where it resolves the width, that sum is the integral to rounding.
    cells = width / (nodes[1] - nodes[0])
    mass = math.sqrt(2 * math.pi) * cells if cells > 2 else _bell(np.arange(-20, 21) / cells).sum()
    matrix = _bell(np.subtract.outer(nodes, nodes) / width) * (weights / weights.max() / mass)
    return Factor(matrix, weights, weights)


def gaussian_on_mesh(points: Array, weights: Array, width: float) -> Factor:
    matrix = np.tile(
        weights / (math.sqrt(2 * math.pi) * width) ** points.shape[1], (len(points), 1)
    )
    for coordinate in points.T:
        matrix *= _bell(np.subtract.outer(coordinate, coordinate) / width)
    return Factor(matrix, weights, weights)


def _bell(distances: Array) -> Array:
    """exp(−d²/2), cut off below rounding, since subnormal numbers slow every product down."""
    return np.exp(-(np.minimum(np.abs(distances), 9) ** 2) / 2) * (np.abs(distances) < 9)
