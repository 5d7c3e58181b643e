"""Three direct methods for the Newton step, which is one linear system:

A⁻¹δu + A*δp = defect,   δu = c δp on the active nodes,   δu = 0 on the others.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Mask
from ssncompare.linalg.direct import LU, Cholesky
from ssncompare.linalg.images import GreenFunction, solve_upper_triangle
from ssncompare.space.operator import EllipticOperator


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
        assert operator.sine is not None
        places = [index + 1 for index in np.unravel_index(nodes, operator.sine.shape)]
        matrix = self._green.upper_triangle(places)
        matrix[np.diag_indices_from(matrix)] += 1 / penalty
        control = np.zeros_like(defect)
        rhs = operator.solve_adjoint(defect)[nodes]
        control[nodes] = solve_upper_triangle(matrix, rhs)
        return operator.solve_adjoint(defect - operator.solve(control)), control

    def mixed(self, active: Mask, penalty: float, defect: Array) -> tuple[Array, Array]:
        """Solve for δy and δp together. On fine 1D grids A A* is singular to working precision."""
        operator, diagonal = self.operator, sparse.diags_array
        stiffness, weights = operator.stiffness, operator.weights
        # In δp / ‖A⁻¹‖ and with rows of equal size, the pivots do not depend on the data's units.
        unit, scale = operator.inverse_norm, operator.row_sizes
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
    def _green(self) -> GreenFunction:
        """Of A²."""
        sine = self.operator.sine
        assert sine is not None
        spectrum = (self.operator.weights[0] / sine.eigenvalues.reshape(sine.shape)) ** 2
        return GreenFunction(np.pad(spectrum, 1), parity=-1)
