"""The problem with the state eliminated: the shortest x = (√α u, c) with G x ≤ b."""

import numpy as np

from ssncompare.arrays import Array, Fields, Mask
from ssncompare.problems.minimal_invasion.problem import MinimalInvasion


class Reduced:
    """G has a row for each bound and m + 1 columns, so no Newton step solves a PDE.

    Multipliers are masses here: the density λ times the node's weight.
    """

    def __init__(self, problem: MinimalInvasion) -> None:
        self.problem, self.weights = problem, problem.bounds.weights
        responses = problem.responses
        self.rows = np.column_stack([responses.wells / problem.alpha**0.5, -problem.bounds.slopes])
        self.limits = -responses.uncontrolled
        self.size = self.rows.shape[1]

    def excess(self, x: Array) -> Array:
        return self.rows @ x - self.limits

    def control(self, x: Array) -> Array:
        return x[:-1] / self.problem.alpha**0.5

    def penalised_solution(self, active: Mask, penalty: float) -> tuple[Array, Array]:
        """The minimiser of ½|x|² + γ/2 ‖G x − b‖² over the active rows, and its masses.

        The normal equations of this least-squares problem are the Newton system (4.6). They lose
        digits in proportion to γ, and a singular value decomposition does not.
        """
        masses, roots = np.zeros(len(active)), np.sqrt(penalty * self.weights[active])
        if not active.any():
            return np.zeros(self.size), masses
        left, values, right = np.linalg.svd(roots[:, None] * self.rows[active], full_matrices=False)
        rhs = roots * self.limits[active]
        components = left.T @ rhs
        damped = components / (1 + values**2)
        misfit = left @ damped
        if len(rhs) > self.size:
            unreachable = rhs - left @ components
            # Projecting twice removes the rounding error that would spoil x = −Gᵀμ.
            misfit += unreachable - left @ (left.T @ unreachable)
        masses[active] = -roots * misfit
        return right.T @ (values * damped), masses

    def proves_infeasible(self, masses: Array) -> bool:
        """Farkas's lemma: whether these masses combine the bounds into one that nothing can meet.

        In floating point, "nothing" is no u or c below 1e10 times the size that the data suggest.
        """
        responses, slopes = self.problem.responses, self.problem.bounds.slopes
        masses = np.maximum(masses, 0)
        reach = np.linalg.norm(masses @ responses.wells) / responses.gain
        reach += masses @ slopes / (slopes.max() or 1.0)
        return bool(not slopes.all() and 1e10 * reach < -(masses @ self.limits) / responses.level)

    def fields(self, x: Array, masses: Array) -> Fields:
        problem, control, multiplier = self.problem, self.control(x), masses / self.weights
        return {
            "state": problem.operator.solve(problem.source + problem.wells @ control),
            "adjoint": problem.operator.solve_adjoint(problem.adjoint_source(multiplier)),
            "control": control,
            "c": float(x[-1]),
            "multiplier": multiplier,
        }
