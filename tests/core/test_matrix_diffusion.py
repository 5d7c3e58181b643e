"""The stiffness matrix of a box for a diffusion matrix with entries off its diagonal."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from ssncompare.space.base import Coefficients
from ssncompare.space.box import Box, NodeGrid


def entries_of(function, dimension):
    """From a function that gives a matrix for each point."""
    axes = range(dimension)
    return [[lambda x, j=j, k=k: function(x)[:, j, k] for k in axes] for j in axes]


@pytest.mark.parametrize("grid", [Box, NodeGrid])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(10))
def test_random_jumps_keep_the_energy_above_that_of_the_least_eigenvalue(grid, dimension, seed):
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(8, dimension, 1)) * 10 ** random.uniform(0, 2, (8, 1, 1))
    skew = random.normal(size=(8, dimension, dimension)) * (seed % 2)
    materials = np.eye(dimension) + vectors * vectors.swapaxes(1, 2) + skew - skew.swapaxes(1, 2)
    centres = random.random((8, dimension))

    def nearest(points):
        return materials[np.linalg.norm(points[:, None] - centres, axis=2).argmin(axis=1)]

    box = grid(9 if dimension == 2 else 4, [(0, random.uniform(0.5, 1.5)) for _ in centres.T])
    matrix = box.stiffness(Coefficients(entries_of(nearest, dimension))).toarray()
    excess = (matrix + matrix.T) / 2 - box.stiffness().toarray()
    assert np.linalg.eigvalsh(excess).min() >= -1e-12 * np.abs(matrix).max()


@pytest.mark.parametrize("grid", [Box, NodeGrid])
def test_a_constant_matrix_is_the_same_as_numbers_and_as_functions(grid):
    matrix = np.array([[3, 1, 0.5], [0.7, 2, -1], [0.5, -1, 4]])
    functions = entries_of(lambda x: np.tile(matrix, (len(x), 1, 1)), 3)
    box = grid(3, [(0, 1), (0, 2), (1, 1.5)])
    difference = box.stiffness(Coefficients(functions)) - box.stiffness(
        Coefficients(matrix.tolist())
    )
    assert abs(difference).max() < 1e-13


@pytest.mark.parametrize(("dimension", "n"), [(2, 16), (3, 8)])
def test_a_smooth_matrix_gives_second_order(dimension, n):
    """With D = I + x xᵀ and u = exp(s) for s = Σ xₖ, div(D∇u) = (d + (d + 1) s + s²) u."""
    diffusion = entries_of(lambda x: np.eye(dimension) + x[:, :, None] * x[:, None], dimension)

    def error(box):
        s, inside = box.points.sum(axis=1), box.interior
        exact = np.exp(s)
        source = -(dimension + (dimension + 1) * s + s**2) * exact
        matrix = box.stiffness(Coefficients(diffusion))
        defect = box.weights * source - matrix @ exact
        return box.norm(spsolve(matrix[inside][:, inside], defect[inside]))

    coarse, fine = (error(Box(size, [(0, 1)] * dimension)) for size in (n, 2 * n))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)
