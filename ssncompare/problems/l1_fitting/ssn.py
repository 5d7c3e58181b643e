"""Newton methods for αx = K*p, p = clip(p + c (y − Kx), −1, 1)."""

from dataclasses import replace

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.operators import Diagonal, Map
from ssncompare.newton.augmented_lagrangian import (
    AugmentedLagrangian,
    Composite,
    Heuristics,
    Iterate,
)
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.log import Log
from ssncompare.newton.method_of_multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested
from ssncompare.newton.pieces import multiplier_piece
from ssncompare.problems.l1_fitting.balance import AlphaChoice, NoBalanceError
from ssncompare.problems.l1_fitting.linear import ModalKernel
from ssncompare.problems.l1_fitting.paper import ssn_paper
from ssncompare.problems.l1_fitting.problem import L1Fitting, L1FittingOptions
from ssncompare.result import Result, Status
from ssncompare.statement.terms.groups import Derivative

__all__ = ["ssn", "ssn_nested", "ssn_paper"]

_FLAT = 1e-6
"""A point with less than this share of the full curvature stays out of the Newton matrix."""
_GROWTH = 3.0
"""A faster penalty outruns the inexact stages, and the count then rises with n."""
_TRUSTED = 0.25
"""An iterate whose relative error may be larger says too little about the next α."""


class Huber(AugmentedLagrangian):
    """In the augmented Lagrangian, |·| is Huber's function. x holds the coefficients of the
    kernel's modes, and the multiplier is −p times the weights. An open α moves between stages."""

    def __init__(self, problem: L1Fitting, choice: AlphaChoice, log: Log) -> None:
        self.problem, self.choice, self.kernel = problem, choice, ModalKernel(problem.kernel)
        super().__init__(self._form(), self._modal_step, log, Heuristics(carry=True, accuracy=0.5))
        self._seen: Iterate | None = None

    def _modal_step(self, point: Iterate, derivatives: list[Derivative]) -> Array:
        diagonal = derivatives[0].diagonal
        # In place, so that the multiplier's step leaves out the same points as the matrix.
        diagonal[diagonal < _FLAT * point.pieces[0].slope] = 0
        return self.kernel.solve(self.alpha, diagonal / self.kernel.weights, point.defect, self.log)

    def max_penalty(self, point: Iterate) -> float:
        return self.kernel.max_condition * self.alpha / self.problem.kernel.bound**2

    def begin_stage(self, point: Iterate, penalty: float, *, update: bool = True) -> Iterate:
        if self.choice.open and point is not self._seen:
            self._seen, fields = point, self.answer(point)
            if next(self.problem.enclosures(fields)).radius < _TRUSTED * np.linalg.norm(point.x):
                self.choice.update(*self.problem.terms(fields))
                self.form = self._form()
        point = replace(point, gradient=self.alpha * point.x)
        return super().begin_stage(point, min(penalty, self.max_penalty(point)), update=update)

    def answer(self, point: Iterate) -> Fields:
        state = self.problem.kernel.synthesise(point.x)
        return {
            "state": state,
            "dual": -point.carried[0] / self.kernel.weights,
            "alpha": self.alpha,
        }

    def _form(self) -> Composite:
        kernel, size = self.kernel, self.kernel.gains.size
        self.alpha = alpha = self.choice.alpha
        operator = Map(kernel.apply, lambda force: kernel.adjoint(force / kernel.weights))
        fit = multiplier_piece(
            self.problem.term, operator, kernel.weights, -self.problem.observations
        )
        return Composite(
            Diagonal(np.full(size, alpha)),
            np.zeros(size),
            [fit],
            lambda force: float(np.linalg.norm(force) / np.sqrt(alpha)),
        )


def ssn(
    problem: L1Fitting, options: L1FittingOptions, coarse: Coarse[L1Fitting] | None = None
) -> Result:
    """The method of multipliers with a growing penalty."""
    log, guess = (
        Log(options.max_iterations),
        None if coarse is None else coarse.result.fields["alpha"],
    )
    system = Huber(problem, AlphaChoice(problem, guess), log)
    log.snapshot = system.answer
    start = np.zeros(system.kernel.gains.size)
    if coarse is None:
        penalty = on_every_grid(lambda grid: _penalty(grid, grid.observations, 1.0), problem)
    else:
        state = problem.space.prolong(coarse.problem.space, coarse.result.fields["state"])
        start = problem.kernel.analyse(state)
        # After a coarse solve, what is left to explain is not the outliers'.
        penalty = _penalty(problem, problem.observations - system.kernel.apply(start), 1e-3)
    point = system.start(start, penalty=penalty)
    try:
        return method_of_multipliers(
            problem,
            system,
            point,
            system.answer,
            options.tolerance,
            penalty=penalty,
            growth=_GROWTH,
        )
    except NoBalanceError as error:
        return log.result({}, Status.DIVERGED, str(error))


ssn_nested = nested(ssn, coarse_tolerance=1e-2)


def _penalty(problem: L1Fitting, misfit: Array, outlier_share: float) -> float:
    """Huber's function starts out quadratic on the scale of the misfit that is left to explain."""
    sizes, least = np.abs(misfit), 1e-4 * (problem.typical_observation or 1.0)
    return 1 / max(np.median(sizes), sizes.mean() * outlier_share, least)
