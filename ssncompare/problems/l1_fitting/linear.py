"""Newton systems (α + K*DK) d = b for a diagonal D ≥ 0, in the coefficients of the kernel's modes.

Their condition number passes 1e13, so conjugate gradients need a factorisation that is nearly
exact. Two are small, at different times: one among the modes that D lifts above α, whose number
depends on the kernel but not on the grid, and a banded one among the points where D is not zero.
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from ssncompare.arrays import Array, Indices, LinearMap, Mask
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.linalg.tensor import kronecker_apply, outer_product
from ssncompare.linalg.work import count_factorisation, count_solves
from ssncompare.newton.log import Log
from ssncompare.problems.l1_fitting.kernel import Kernel

_CHOLESKY_CONDITION = 1e14
_QR_CONDITION = 1e22
_FAINT = 0.1
"""A mode that D lifts by less than this fraction of α stays out of the factorisation."""
_UNTOUCHED = 1e-6
"""The same, where no Krylov step makes up for what is left out."""
_FEW_MODES = 150
"""So many are factorised in less time than a few Krylov steps take."""
_MAX_MODES = 6000
_MAX_BAND_ENTRIES = 10**8
_FLOPS_PER_ENTRY = 300
"""Gathering a matrix entry takes as long as about this many operations in a factorisation."""


class ModalKernel:
    """K as a map from the coefficients of x, whose Euclidean norm is the L² norm of x."""

    def __init__(self, kernel: Kernel) -> None:
        self.weights = kernel.row_weights
        self.images = [modes.images for modes in kernel.modes]
        self.gains = outer_product([modes.gains for modes in kernel.modes])
        self.separable = kernel.separable
        self.max_condition = 10 * _CHOLESKY_CONDITION if self.separable else _QR_CONDITION
        """The largest ‖D‖ ‖K‖² / α that `solve` can cope with."""
        self._strongest_first = np.argsort(-self.gains, kind="stable")
        self._rows, self._columns = zip(*(image.shape for image in self.images), strict=True)

    def apply(self, coefficients: Array) -> Array:
        return kronecker_apply(self.images, coefficients)

    def adjoint(self, values: Array) -> Array:
        return kronecker_apply([image.T for image in self.images], self.weights * values)

    def solve(self, alpha: float, diagonal: Array, rhs: Array, log: Log) -> Array:
        """Raises `LinAlgError` if rounding or the size of the system defeats it."""
        count_solves()
        support = np.flatnonzero(diagonal)
        if not support.size:
            return rhs / alpha
        if not self.separable:
            if diagonal.max() * self.gains[0] ** 2 > _CHOLESKY_CONDITION * alpha:
                return self._solve_by_qr(alpha, diagonal, rhs)
            if self.gains.size <= _FEW_MODES:
                return self._solve_few_modes(alpha, diagonal, rhs)
        solution = conjugate_gradients(
            lambda d: alpha * d + self.adjoint(diagonal * self.apply(d)),
            rhs,
            1e-3,
            precondition=self._cheaper_inverse(alpha, diagonal, support),
            max_steps=300,
        )
        log.linear_iterations += solution.steps
        if not solution.converged:
            raise np.linalg.LinAlgError("conjugate gradients stall")
        return solution.x

    def _solve_few_modes(self, alpha: float, diagonal: Array, rhs: Array) -> Array:
        """Directly, leaving out only the modes that D hardly touches."""
        lifts = diagonal.max() / alpha * self.gains**2
        count = _count(lifts > _UNTOUCHED)
        rows = self._weighted_rows(self.weights * diagonal, count)
        solution = rhs / alpha
        count_factorisation()
        solution[:count] = np.linalg.solve(rows.T @ rows + alpha * np.eye(count), rhs[:count])
        return solution

    def _solve_by_qr(self, alpha: float, diagonal: Array, rhs: Array) -> Array:
        """Slower, but it never squares the condition number."""
        rows = self._weighted_rows(self.weights * diagonal, len(rhs))
        stacked = np.vstack([rows, np.sqrt(alpha) * np.eye(len(rhs))])
        count_factorisation()
        return linalg.cho_solve((np.linalg.qr(stacked, mode="r"), False), rhs)

    def _weighted_rows(self, masses: Array, count: int) -> Array:
        support = np.flatnonzero(masses)
        return self.images[0][support, :count] * np.sqrt(masses[support, None])

    def _cheaper_inverse(self, alpha: float, diagonal: Array, support: Indices) -> LinearMap:
        lift = diagonal.max() / alpha
        count = _count(lift * self.gains**2 > _FAINT)
        band = self._bandwidth(support, 1e-3 / (lift * self.gains.max() ** 2))
        assembly = 2 * _FLOPS_PER_ENTRY if self.separable else support.size
        by_modes = count**2 * (count / 3 + assembly)
        by_points = (
            support.size * band * (band * (1 - 2 / 3 * band / support.size) + _FLOPS_PER_ENTRY)
        )
        if self.separable:
            count = min(count, _MAX_MODES)
            by_points = by_points if support.size * band <= _MAX_BAND_ENTRIES else np.inf
        if by_points < by_modes:
            return self._by_points(alpha, diagonal, support, band)
        return self._by_modes(alpha, diagonal, np.sort(self._strongest_first[:count]))

    def _by_modes(self, alpha: float, diagonal: Array, chosen: Indices) -> LinearMap:
        """Exact among the chosen modes, and diagonal among the others."""
        block = self._modal_block(self.weights * diagonal, chosen)
        block.flat[:: len(block) + 1] += alpha
        count_factorisation()
        factor = linalg.cho_factor(block.T, lower=True, overwrite_a=True, check_finite=False)
        others = alpha + diagonal.mean() * self.gains**2

        def inverse(rhs: Array) -> Array:
            solution = rhs / others
            solution[chosen] = linalg.cho_solve(factor, rhs[chosen], check_finite=False)
            return solution

        return inverse

    def _modal_block(self, masses: Array, chosen: Indices) -> Array:
        """The upper half of Kᵀ diag(masses) K among the chosen modes, which are sorted."""
        if not self.separable:
            rows = self._weighted_rows(masses, len(chosen))
            return rows.T @ rows
        # Sum over each later axis once for every pair of its modes. In the table of these sums,
        # the pair of modes (a, b) has the column as_row[a] + as_column[b].
        first, *later = np.unravel_index(chosen, self._columns)
        table, as_row, as_column = masses, np.zeros_like(chosen), np.zeros_like(chosen)
        for image, index in zip(self.images[1:], later, strict=True):
            side = index.max() + 1
            pairs = (image[:, :side, None] * image[:, None, :side]).reshape(len(image), -1)
            table = table.reshape(self._rows[0], len(image), -1).transpose(0, 2, 1) @ pairs
            as_row, as_column = side**2 * as_row + side * index, side**2 * as_column + index
        table = table.reshape(self._rows[0], -1)
        # Then sum over the first axis, one of its modes at a time to save memory.
        image, block = self.images[0][:, : first.max() + 1], np.zeros((len(chosen),) * 2)
        for mode in range(image.shape[1]):
            start, end = np.searchsorted(first, [mode, mode + 1])
            sums = (image[:, mode:].T * image[:, mode]) @ table
            columns = (first[start:] - mode) * table.shape[1] + as_column[start:]
            block[start:end, start:] = sums.take(as_row[start:end, None] + columns)
        return block

    @cached_property
    def _grams(self) -> list[Array]:
        """The factors of KKᵀ."""
        return [image @ image.T for image in self.images]

    @cached_property
    def _decay(self) -> Array:
        """The largest entry of KKᵀ at each distance along the first axis or beyond, relatively."""
        gram = self._grams[0]
        largest = np.array([np.abs(gram.diagonal(k)).max() for k in range(len(gram))])
        return np.maximum.accumulate(largest[::-1])[::-1] / largest[0]

    def _bandwidth(self, support: Indices, negligible: float) -> int:
        """The number of diagonals of KKᵀ on the support that hold more than negligible entries."""
        if not self.separable:
            return support.size
        layers = np.unravel_index(support, self._rows)[0]
        reach = _count(self._decay > negligible)
        return int((np.searchsorted(layers, layers + reach) - np.arange(support.size)).max())

    def _by_points(self, alpha: float, diagonal: Array, support: Indices, band: int) -> LinearMap:
        """Woodbury's identity, which needs the inverse of α/D + KK* on the support."""
        count_factorisation()
        shift = alpha / (self.weights * diagonal)[support]
        indices = zip(self._grams, np.unravel_index(support, self._rows), strict=True)
        if band > support.size / 2:
            matrix = np.ones((support.size,) * 2)
            for gram, index in indices:
                matrix *= gram[:, index][index]
            matrix.flat[:: support.size + 1] += shift
            factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            solve = linalg.cho_solve
        else:
            matrix = np.ones((support.size, band))
            for gram, index in indices:
                following = sliding_window_view(np.pad(index, (0, band - 1)), band)
                matrix *= gram[index[:, None], following]
            matrix[:, 0] += shift
            lower = linalg.cholesky_banded(matrix.T, True, lower=True, check_finite=False)
            factor, solve = (lower, True), linalg.cho_solve_banded

        def inverse(rhs: Array) -> Array:
            forces = np.zeros(len(diagonal))
            forces[support] = solve(factor, self.apply(rhs)[support], check_finite=False)
            return (rhs - self.adjoint(forces / self.weights)) / alpha

        return inverse


def _count(chosen: Mask) -> int:
    """At least 1, so that no matrix is empty."""
    return max(1, int(np.count_nonzero(chosen)))
