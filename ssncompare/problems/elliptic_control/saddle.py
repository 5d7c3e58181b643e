"""Direct solvers for the coupled state and adjoint equations of a Newton step.

With the stiffness matrix K, the weights W and diagonal D > 0 and E ≥ 0, they solve

    K D a + W E b = W r,    Kᵀb = W a.
"""

import numpy as np
from scipy.linalg.lapack import dgbsv

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.direct import Cholesky

# Keeps the factorisation from breaking down where D and E leave a direction nearly free.
_DIAGONAL_SHIFT = 4e-15


def solve_banded(
    matrix: Sparse, weights: Array, d: Array, e: Array, rhs: Array
) -> tuple[Array, Array]:
    """For a tridiagonal K. Eliminating `a` would square a condition number that is already n²."""
    below, diagonal, above = (matrix.diagonal(k) for k in (-1, 0, 1))
    # LAPACK's band storage, with the unknowns interleaved and two rows left free for pivoting.
    band = np.zeros((7, 2 * len(d)), order="F")
    band[2, 2::2], band[4, 0::2], band[6, :-2:2] = above * d[1:], diagonal * d, below * d[:-1]
    band[2, 3::2], band[4, 1::2], band[6, 1:-2:2] = below, diagonal, above
    band[3, 1::2], band[5, 0::2] = weights * e, -weights
    right = np.zeros(2 * len(d))
    right[0::2] = weights * rhs
    *_, solution, singular = dgbsv(2, 2, band, right, overwrite_ab=True, overwrite_b=True)
    if singular:
        raise np.linalg.LinAlgError("the Newton matrix is singular")
    return solution[0::2], solution[1::2]


def solve_normal(
    matrix: Sparse, weights: Array, d: Array, e: Array, rhs: Array, cholesky: Cholesky
) -> tuple[Array, Array]:
    """By a Cholesky factor of K D W⁻¹ Kᵀ + W E, for K in CSR form."""
    scaled = matrix.copy()
    scaled.data *= (d / weights)[matrix.indices]
    normal = scaled @ matrix.T
    normal.setdiag((1 + _DIAGONAL_SHIFT) * normal.diagonal() + weights * e)
    b = cholesky.factorise(normal).solve(weights * rhs)
    return matrix.T @ b / weights, b
