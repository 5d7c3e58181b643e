"""Sparse factorisations: CHOLMOD where cvxopt is installed, else SuperLU."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.work import count_columns, count_factorisation

try:
    import cvxopt
    from cvxopt import cholmod
except ImportError:
    cholmod = None


def engine() -> str:
    """The library behind `Cholesky`."""
    return "scipy" if cholmod is None else "cholmod"


class LU:
    """An LU factorisation. Raises `LinAlgError` if the matrix is singular."""

    def __init__(self, matrix: Sparse, *, symmetric_pattern: bool = True) -> None:
        count_factorisation()
        # Minimum degree on A + Aᵀ halves the fill for PDE matrices, if pivots keep to the diagonal.
        options = (
            {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
            if symmetric_pattern
            else {"permc_spec": "COLAMD"}
        )
        self._factors = _superlu(matrix, options={"SymmetricMode": symmetric_pattern}, **options)

    def solve(self, rhs: Array) -> Array:
        count_columns(rhs)
        return self._factors.solve(rhs)

    def solve_transposed(self, rhs: Array) -> Array:
        count_columns(rhs)
        return self._factors.solve(rhs, "T")


class Cholesky:
    """Factorises symmetric positive definite matrices, one after another.

    Keep one object for a whole Newton iteration: the ordering and symbolic analysis are reused
    for as long as the sparsity pattern stays the same.
    """

    def __init__(self) -> None:
        self._pattern: tuple[Array, Array] | None = None
        self._factor: Any = None

    def factorise(self, matrix: Sparse) -> "Cholesky":
        """Replace the factor. Raises `LinAlgError` if the matrix is not positive definite."""
        count_factorisation()
        if cholmod is None:
            self._factorise_with_superlu(matrix)
        else:
            self._factorise_with_cholmod(sparse.csr_array(matrix))
        return self

    def solve(self, rhs: Array) -> Array:
        """Solve for a vector, or for each column of a matrix."""
        count_columns(rhs)
        if cholmod is None:
            return self._factor.solve(rhs)
        solution = cvxopt.matrix(np.asarray(rhs, dtype=float))
        cholmod.solve(self._factor, solution)
        return np.asarray(solution).reshape(rhs.shape)

    solve_transposed = solve

    def _factorise_with_superlu(self, matrix: Sparse) -> None:
        self._factor = _superlu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        if not (self._factor.U.diagonal() > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def _factorise_with_cholmod(self, matrix: Sparse) -> None:
        matrix.sum_duplicates()
        pattern = matrix.indptr, matrix.indices
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            self._analyse(matrix)
        self._lower.V = cvxopt.matrix(matrix.data[self._in_triangle].astype(float))
        try:
            cholmod.numeric(self._lower, self._factor)
        except ArithmeticError:
            raise np.linalg.LinAlgError("the matrix is not positive definite") from None

    def _analyse(self, matrix: Sparse) -> None:
        # By symmetry, the rows of the upper triangle are the columns of the lower one.
        columns = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._in_triangle = matrix.indices >= columns
        self._lower = cvxopt.spmatrix(
            1.0,
            cvxopt.matrix(matrix.indices[self._in_triangle].astype(np.int64)),
            cvxopt.matrix(columns[self._in_triangle].astype(np.int64)),
            matrix.shape,
        )
        self._factor = cholmod.symbolic(self._lower)
        self._pattern = matrix.indptr.copy(), matrix.indices.copy()


def _superlu(matrix: Sparse, **options: Any) -> Any:
    try:
        return splu(sparse.csc_array(matrix), **options)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
