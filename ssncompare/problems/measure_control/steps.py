"""Three direct methods for the Newton step, which is one linear system:

A⁻¹δu + A*δp = defect,   δu = c δp on the active nodes,   δu = 0 on the others.
"""

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.fft import dctn

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.linalg.direct import LU, Cholesky
from ssncompare.space.operator import EllipticOperator

_ROWS_AT_ONCE = 64


class StepSolver:
    """Picks the best method for each step, and keeps what later steps can reuse."""

    def __init__(self, operator: EllipticOperator) -> None:
        self.operator = operator
        self._cholesky = Cholesky()

    def solve(self, active: Mask, penalty: float, defect: Array) -> tuple[Array, Array]:
        """δp and δu."""
        operator = self.operator
        if operator.space.dimension == 1:
            return self.mixed(active, penalty, defect)
        if not active.any():
            return operator.solve_adjoint(defect), np.zeros_like(defect)
        if operator.sine is not None and np.count_nonzero(active) <= self._largest_dense():
            return self.on_support(active, penalty, defect)
        return self.fourth_order(active, penalty, defect)

    def fourth_order(self, active: Mask, penalty: float, defect: Array) -> tuple[Array, Array]:
        """Eliminate δu, which leaves the sparse matrix A A* + c χ. Its pattern never changes."""
        operator = self.operator
        matrix = operator.normal_stiffness + sparse.diags_array(penalty * operator.weights * active)
        adjoint = self._cholesky.factorise(matrix).solve(operator.stiffness @ defect)
        return adjoint, penalty * active * adjoint

    def on_support(self, active: Mask, penalty: float, defect: Array) -> tuple[Array, Array]:
        """Eliminate δp, which leaves a dense matrix (A A*)⁻¹ + 1/c on the active nodes alone."""
        operator, nodes = self.operator, np.flatnonzero(active)
        matrix = self._green_matrix(nodes)
        matrix[np.diag_indices_from(matrix)] += 1 / penalty
        factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        control = np.zeros_like(defect)
        rhs = operator.solve_adjoint(defect)[nodes]
        control[nodes] = linalg.cho_solve(factor, rhs, check_finite=False)
        return operator.solve_adjoint(defect - operator.solve(control)), control

    def mixed(self, active: Mask, penalty: float, defect: Array) -> tuple[Array, Array]:
        """Solve for δy and δp together. On fine 1D grids A A* is singular to working precision."""
        operator, diagonal = self.operator, sparse.diags_array
        stiffness, weights = operator.stiffness, operator.weights
        # In δp / ‖A⁻¹‖ and with rows of equal size, the pivots do not depend on the data's units.
        unit, scale = operator.inverse_norm, abs(stiffness).max(axis=1).toarray()
        coupling = penalty * unit * weights * active
        adjoint_rows, state_rows = diagonal(1 / (unit * scale)), diagonal(1 / (scale + coupling))
        matrix = sparse.block_array(
            [
                [adjoint_rows @ diagonal(weights), adjoint_rows @ stiffness.T * unit],
                [state_rows @ stiffness, -state_rows @ diagonal(coupling)],
            ]
        )
        rhs = np.r_[adjoint_rows @ (weights * defect), np.zeros_like(defect)]
        state, adjoint = np.split(LU(matrix, symmetric_pattern=False).solve(rhs), 2)
        return unit * adjoint, active * operator.apply(state)

    def _largest_dense(self) -> float:
        """A sparse factor costs as much as a dense one on a few cross-sections of the grid."""
        dimension = self.operator.space.dimension
        cross_section = len(self.operator.weights) ** (1 - 1 / dimension)
        return (7 if dimension == 2 else 3) * cross_section

    @cached_property
    def _periodic_green(self) -> Array:
        """Green's function of A² on the doubled, periodic box, by offset along each axis."""
        sine = self.operator.sine
        assert sine is not None
        spectrum = (self.operator.weights[0] / sine.eigenvalues.reshape(sine.shape)) ** 2
        half = dctn(np.pad(spectrum, 1), type=1) / math.prod(2 * m + 2 for m in sine.shape)
        return np.pad(half, [(0, m + 1) for m in sine.shape], mode="reflect")

    def _green_matrix(self, nodes: Indices) -> Array:
        """The upper triangle of A⁻² on some nodes, by the method of images and with no solve."""
        assert self.operator.sine is not None
        table = self._periodic_green
        places = np.unravel_index(nodes, self.operator.sine.shape)
        positions = [(i + 1) * math.prod(table.shape[k + 1 :]) for k, i in enumerate(places)]
        matrix = np.zeros((len(nodes), len(nodes)))
        for first in range(0, len(nodes), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            offsets = [
                [(1, np.abs(x[rows, None] - x[first:])), (-1, x[rows, None] + x[first:])]
                for x in positions
            ]
            for image in itertools.product(*offsets):
                signs, parts = zip(*image, strict=True)
                matrix[rows, first:] += math.prod(signs) * table.take(sum(parts))
        return matrix
