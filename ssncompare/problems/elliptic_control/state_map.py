"""The map from control to state of a linear-quadratic problem, and preconditioners for its dual."""

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, LinearMap
from ssncompare.convex.composite import Map
from ssncompare.linalg.choice import elliptic_solver
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.work import one_solve
from ssncompare.newton.lagrangian import Iterate
from ssncompare.newton.log import Log
from ssncompare.newton.misfit import MisfitDual
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.sqp import Quadratic

_LARGEST_NORMAL_FACTOR = 300_000


class StateMap(MisfitDual):
    """The coordinates of a state are √(W curvature) y.

    Where sine transforms diagonalise A, they are taken in that basis, which halves a solve.
    """

    def __init__(
        self, problem: EllipticControl, model: Quadratic, log: Log, cholesky: Cholesky | None = None
    ) -> None:
        self.problem, self.model, operator = problem, model, problem.operator
        self.scaling, self._cholesky = np.sqrt(operator.weights * model.curvature), Cholesky()
        sine = operator.sine if problem.convex else None
        self._transform = np.asarray if sine is None else sine.transform
        if sine is None:
            solver = problem.linearised_solver(model.slope, cholesky)
            adjoint = Map(
                lambda w: solver.solve_transposed(self.scaling * w),
                lambda force: self.scaling * solver.solve(force),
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
        super().__init__(adjoint, misfit, problem.cost.term, operator.inverse_norm, log)

    def coordinates(self, state: Array) -> Array:
        return self._transform(self.scaling * state)

    def state(self, coordinates: Array) -> Array:
        return self._transform(coordinates) / self.scaling

    def fields(self, point: Iterate) -> Fields:
        """The control, the state that it causes, and the adjoint that it came from."""
        (control,) = point.multipliers
        state = self.state(self.target - point.x - point.defect)
        return {"state": state, "control": control, "adjoint": self.adjoint @ point.x}

    def preconditioner(self, diagonal: Array) -> LinearMap:
        operator, scaling, dimension = (
            self.problem.operator,
            self.scaling,
            self.problem.space.dimension,
        )
        matrix = operator.stiffness + sparse.diags_array(operator.weights * self.model.slope)
        root = matrix @ sparse.diags_array(1 / scaling)
        # With this R, the Newton matrix is R⁻¹ (R Rᵀ + W D) R⁻ᵀ.
        if dimension == 2 and len(scaling) <= _LARGEST_NORMAL_FACTOR:
            middle = self._cholesky.factorise(root @ root.T + sparse.diags_array(diagonal)).solve
        else:
            # Pearson and Wathen's matching: two second-order solves stand in for the fourth-order.
            shifted = matrix + sparse.diags_array(scaling * np.sqrt(diagonal))
            solver = elliptic_solver(
                shifted, dimension, symmetric=operator.symmetric, cholesky=self._cholesky
            )

            def middle(rhs: Array) -> Array:
                return solver.solve_transposed(scaling**2 * solver.solve(rhs))

        return lambda w: self._transform(root.T @ middle(root @ self._transform(w)))
