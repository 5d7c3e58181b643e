"""The map from control to state of a linear-quadratic problem, and preconditioners for its dual."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, LinearMap
from ssncompare.convex.composite import IDENTITY, Map
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.fourth_order import as_matrix
from ssncompare.linalg.geometric import Multigrid
from ssncompare.linalg.work import one_solve
from ssncompare.newton.lagrangian import Iterate
from ssncompare.newton.log import Log
from ssncompare.newton.misfit import MisfitDual
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.sqp import Quadratic

_LARGEST_NORMAL_FACTOR = 300_000
_FAINT = 1e-6
"""The preconditioner observes every node by at least this share."""


class StateMap(MisfitDual):
    """The coordinates of a state are √(W curvature) y.

    Where sine transforms diagonalise A, they are taken in that basis, which halves a solve.
    """

    def __init__(
        self, problem: EllipticControl, model: Quadratic, log: Log, cholesky: Cholesky | None = None
    ) -> None:
        self.problem, self.model, operator = problem, model, problem.operator
        self.scaling, self._cholesky = np.sqrt(operator.weights * model.curvature), Cholesky()
        sine = operator.sine if problem.convex and problem.data.observed is None else None
        self._transform = np.asarray if sine is None else sine.transform
        # The last solver serves. The maps do not refer to self, which would then outlive its use.
        solvers = self._solvers = [problem.linearised_solver(model.slope, cholesky)]
        scaling = self.scaling
        if sine is None:
            adjoint = Map(
                lambda w: solvers[-1].solve_transposed(scaling * w),
                lambda force: scaling * solvers[-1].solve(force),
            )
        else:
            gains = self.scaling / sine.eigenvalues
            transform = one_solve()(sine.transform)
            adjoint = Map(lambda w: transform(gains * w), lambda f: gains * transform(f))
        self.adjoint, self.target = adjoint, self.coordinates(model.target)
        misfit = (
            self.target - adjoint.T @ (operator.weights * model.source)
            if model.source.any()
            else self.target
        )
        if (pullback := problem.cost.operator) is not IDENTITY:
            inner = adjoint
            adjoint = Map(lambda w: pullback @ (inner @ w), lambda f: inner.T @ (pullback.T @ f))
        super().__init__(adjoint, misfit, problem.cost.term, problem.gain, log)

    @contextmanager
    def relaxed(self, tolerance: float) -> Iterator[None]:
        exact = self._solvers[0]
        self._solvers.append(exact.to_within(tolerance) if isinstance(exact, Multigrid) else exact)
        try:
            yield
        finally:
            self._solvers.pop()

    def coordinates(self, state: Array) -> Array:
        return self._transform(self.scaling * state)

    def fields(self, point: Iterate) -> Fields:
        """The control, the state that it causes, and the adjoint that it came from."""
        (control,) = point.multipliers
        if self.problem.data.observed is None:
            state = self._transform(self.target - point.x - point.defect) / self.scaling
        else:
            source = self.model.source + self.problem.forcing(control)
            state = self._solvers[0].solve(self.problem.operator.weights * source)
        return {"state": state, "control": control, "adjoint": self.adjoint @ point.x}

    def preconditioner(self, diagonal: Array) -> LinearMap:
        problem = self.problem
        operator, dimension = problem.operator, problem.space.dimension
        scaling = np.maximum(self.scaling, np.sqrt(_FAINT * problem.attention * operator.weights))
        response = as_matrix(problem.seat.response(diagonal / problem.seat.weights))
        matrix = operator.stiffness + sparse.diags_array(operator.weights * self.model.slope)
        root = matrix @ sparse.diags_array(1 / scaling)
        # With this R, the Newton matrix is R⁻¹ (R Rᵀ + W D) R⁻ᵀ.
        if dimension == 2 and len(scaling) <= _LARGEST_NORMAL_FACTOR:
            middle = self._cholesky.factorise(root @ root.T + response).solve
        else:
            # Pearson and Wathen's matching: two second-order solves stand in for the fourth-order.
            shifted = matrix + sparse.diags_array(scaling * np.sqrt(response.diagonal()))
            solver = elliptic_solver(
                shifted, dimension, symmetric=operator.symmetric, cholesky=self._cholesky
            )

            def middle(rhs: Array) -> Array:
                return solver.solve_transposed(scaling**2 * solver.solve(rhs))

        return lambda w: self._transform(root.T @ middle(root @ self._transform(w)))
