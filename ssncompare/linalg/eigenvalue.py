"""Lower bounds on the least eigenvalue μ of Q x = μ W x, for a symmetric Q and a mass matrix W.

A positive bound shows that Q is positive definite, and that xᵀW x ≤ xᵀQ x / μ for every x.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, LinearMap, Sparse
from ssncompare.linalg.direct import Cholesky

_INVERSE_ITERATIONS = 6
_SHARES_TO_TRY = (0.5, 1e-2, 1e-4)
"""Of the estimate, which lies above μ."""


class LeastEigenvalue(NamedTuple):
    value: float
    """It is 0 if Q is not positive definite."""
    proved: bool
    """If not, the value is an estimate."""


def least_eigenvalue(
    matrix: Sparse, weights: Array | Sparse, solve: LinearMap, *, may_factorise: bool = True
) -> LeastEigenvalue:
    """By one solve where Q obeys a maximum principle, and otherwise by a Cholesky factor.

    `solve` applies Q⁻¹. It only proposes a value, and the proof does not rest on it.
    """
    mass = weights if sparse.issparse(weights) else sparse.diags_array(weights)
    lumped = abs(mass).sum(axis=1)  # As a diagonal matrix, this is at least W.
    response = solve(lumped)
    if (bound := _by_positive_vector(matrix, lumped, response)) > 0:
        return LeastEigenvalue(bound, proved=True)
    if not (estimate := _by_inverse_iteration(mass, solve, response)) > 0:
        return LeastEigenvalue(0.0, proved=False)
    if not may_factorise:
        return LeastEigenvalue(_SHARES_TO_TRY[0] * estimate, proved=False)
    cholesky = Cholesky()
    for share in _SHARES_TO_TRY:
        with suppress(np.linalg.LinAlgError):
            cholesky.factorise(matrix - share * estimate * mass)
            return LeastEigenvalue(share * estimate, proved=True)
    return LeastEigenvalue(0.0, proved=False)


def _by_positive_vector(matrix: Sparse, weights: Array, vector: Array) -> float:
    """The bound μ ≥ min (⟨Q⟩v)ᵢ / (wᵢvᵢ) of Collatz and Wielandt for v > 0, or 0 if it is poor.

    The comparison matrix ⟨Q⟩ has the entries −|Qᵢⱼ| off its diagonal, so xᵀQ x ≥ |x|ᵀ⟨Q⟩|x|.
    """
    if not vector.min() > 0:
        return 0.0
    entries = sparse.csr_array(matrix)
    positive = sparse.csr_array(
        (np.maximum(entries.data, 0), entries.indices, entries.indptr), entries.shape
    )
    couplings = np.maximum(positive @ vector - positive.diagonal() * vector, 0)
    bound = float(((matrix @ vector - 2 * couplings) / (weights * vector)).min())
    return bound if bound * vector.max() >= 0.5 else 0.0


def _by_inverse_iteration(mass: Sparse, solve: LinearMap, start: Array) -> float:
    """The Rayleigh quotient of the eigenvalue that is nearest to 0."""
    noise = np.random.default_rng(0).standard_normal(len(start))
    x, quotient = start + 0.1 * np.abs(start).max() * noise, 0.0
    for _ in range(_INVERSE_ITERATIONS):
        load = mass @ (x / np.abs(x).max())
        x = solve(load)
        quotient = float(x @ load / (x @ (mass @ x)))
    return quotient
