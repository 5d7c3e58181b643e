"""Choosing between a factorisation and multigrid."""

from contextlib import suppress
from typing import Protocol

import numpy as np

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.direct import LU, Cholesky
from ssncompare.linalg.multigrid import AlgebraicMultigrid

# Unknowns, by dimension, up to which a factor that serves many solves beats multigrid.
_LARGEST_FACTORISED = {1: np.inf, 2: 1_500_000, 3: 40_000}


class LinearSolver(Protocol):
    def solve(self, rhs: Array) -> Array: ...

    def solve_transposed(self, rhs: Array) -> Array: ...


def worth_factorising(unknowns: int, dimension: int) -> bool:
    return unknowns <= _LARGEST_FACTORISED[dimension]


def elliptic_solver(
    matrix: Sparse, dimension: int, *, symmetric: bool, cholesky: Cholesky | None = None
) -> LinearSolver:
    """A solver for a second-order elliptic matrix; `cholesky` lends its analysis, and is reset."""
    if not worth_factorising(matrix.shape[0], dimension):
        return AlgebraicMultigrid(matrix, symmetric=symmetric)
    if symmetric:
        with suppress(np.linalg.LinAlgError):  # A negative reaction can make it indefinite.
            return (cholesky or Cholesky()).factorise(matrix)
    return LU(matrix)
