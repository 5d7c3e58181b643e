"""Newton methods for αx = K*p, p = clip(p + c (y − Kx), −1, 1)."""

from dataclasses import dataclass

import numpy as np

from ssncompare.arrays import Array
from ssncompare.newton.augmented import augmented_lagrangian
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.l1_fitting.balance import AlphaChoice, NoBalanceError
from ssncompare.problems.l1_fitting.linear import ModalKernel
from ssncompare.problems.l1_fitting.paper import ssn_paper
from ssncompare.problems.l1_fitting.problem import L1Fitting, L1FittingOptions
from ssncompare.result import Result, Status
from ssncompare.space.pointwise import violated
from ssncompare.space.sample import relative

__all__ = ["ssn", "ssn_nested", "ssn_paper"]

_MAX_PENALTY = 1e14
"""Times a typical observation. Beyond it, rounding in y − Kx would decide the multiplier."""
_FLAT = 1e-6
"""A point with less than this share of the full curvature stays out of the Newton matrix."""
_GROWTH = 30
_COARSE_TOLERANCE = 1e-2
_TRUSTED_RESIDUAL = 0.05
"""An iterate that is further from the minimiser says too little about the next α."""
_STALLED = (
    "the iteration stalls: α is too small for double precision, or a separable kernel has too "
    "many modes on this grid; raise data.alpha or lower n"
)


@dataclass
class Iterate(Point):
    """`x` holds the coefficients of the kernel's modes."""

    alpha: float
    misfit: Array
    shifted: Array
    """v = λ + c (y − Kx)."""
    dual: Array
    """The projection of v, which is the next multiplier."""
    curvature: Array
    gradient: Array


class Huber(System[Iterate]):
    """The gradient of the augmented Lagrangian, in which |·| has become Huber's function.

    Linearising max(1, |v|) p = v in both p and v keeps some curvature at a point whose misfit has
    just changed sign. That takes a third of the steps of the plain method.
    """

    def __init__(
        self,
        problem: L1Fitting,
        kernel: ModalKernel,
        log: Log,
        alpha: float,
        multiplier: Array,
        penalty: float,
    ) -> None:
        self.problem, self.kernel, self.log = problem, kernel, log
        self.alpha, self.multiplier, self.penalty = alpha, multiplier, penalty

    def evaluate(self, x: Array) -> Iterate:
        return self._iterate(x, self.problem.observations - self.kernel.apply(x), self.multiplier)

    def direction(self, point: Iterate) -> Array:
        return self.kernel.solve(self.alpha, point.curvature, -point.gradient, self.log)

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        image, dual = self.kernel.apply(direction), point.dual
        weighted, shift = self.problem.weights * image, self.penalty * image
        first, growth = point.gradient @ direction, self.alpha * direction @ direction

        def slope(length: float) -> float:
            change = (point.shifted - length * shift).clip(-1, 1) - dual
            return first + length * growth - weighted @ change

        length = convex_step(slope)
        carried = np.clip(dual - point.curvature * image, -1, 1)
        # Updating the misfit keeps its rounding the same from step to step; c would amplify it.
        return length, self._iterate(
            point.x + length * direction, point.misfit - length * image, carried
        )

    def _iterate(self, x: Array, misfit: Array, carried: Array) -> Iterate:
        """`carried` is p as an unknown of its own, which Newton's method moves along with x."""
        shifted = self.multiplier + self.penalty * misfit
        dual, active = shifted.clip(-1, 1), violated(shifted, -1, 1)
        share = (1 - active * carried) / np.maximum(1, np.abs(shifted))
        curvature = self.penalty * share * (share > _FLAT)
        gradient = self.alpha * x - self.kernel.adjoint(dual)
        residual = relative(
            _length(gradient) / self.alpha, _length(x), self.problem.natural_size(self.alpha)
        )
        return Iterate(
            x, residual, self.alpha, misfit, shifted, dual, curvature, gradient, active=active
        )


def ssn(problem: L1Fitting, options: L1FittingOptions) -> Result:
    """The augmented Lagrangian method with a growing penalty. An open α moves between stages."""
    return _solve(problem, options, None)


def ssn_nested(problem: L1Fitting, options: L1FittingOptions) -> Result:
    """The same, from the x and α of the next coarser grid."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


def _solve(
    problem: L1Fitting, options: L1FittingOptions, coarse: Coarse[L1Fitting] | None
) -> Result:
    log, kernel = Log(options.max_iterations), ModalKernel(problem.kernel)
    start, coarse_alpha = np.zeros(kernel.gains.size), None
    if coarse is not None:
        state, coarse_alpha = (coarse.result.fields[name] for name in ("state", "alpha"))
        start = problem.kernel.analyse(problem.space.prolong(coarse.problem.space, state))
    choice = AlphaChoice(problem, coarse_alpha)
    squared_norm, unit = problem.kernel.bound**2, problem.typical_observation or 1.0

    # The stages are set by the condition number c ‖K‖² / α, whose limit holds for any α.
    def subproblem(multiplier: Array, condition: float) -> Huber:
        log.parameter = penalty = min(condition * choice.alpha / squared_norm, _MAX_PENALTY / unit)
        return Huber(problem, kernel, log, choice.alpha, multiplier, penalty)

    def update(point: Iterate) -> tuple[Array, float]:
        dual, size = point.dual, _length(point.x)
        defect = _length(point.gradient) / point.alpha
        residual = problem.gap_residual(point.alpha, size, defect, point.misfit, dual)
        if choice.open and residual <= _TRUSTED_RESIDUAL:
            terms = problem.l1_norm(point.misfit), point.alpha / 2 * size**2
            residual = max(residual, problem.imbalance(*terms))
            choice.update(*terms)
        return dual, residual

    # Huber's function starts out quadratic on the scale of the misfit that is left to explain.
    # After a coarse solve, that is not the outliers'.
    misfit = np.abs(problem.observations - kernel.apply(start))
    scale = max(np.median(misfit), misfit.mean() * (1e-3 if coarse else 1.0), 1e-4 * unit)
    first = min(10 / scale * squared_norm / choice.alpha, kernel.max_condition)
    try:
        outcome = augmented_lagrangian(
            subproblem,
            update,
            start,
            np.zeros(problem.observed.size),
            log,
            options.tolerance,
            penalty=first,
            max_penalty=kernel.max_condition,
            growth=_GROWTH,
        )
    except NoBalanceError as error:
        return log.result({}, Status.DIVERGED, str(error))
    point = outcome.point
    state, dual = problem.kernel.synthesise(point.x), point.dual
    fields = {"state": state, "dual": dual, "alpha": point.alpha}
    return log.result(
        fields, outcome.status, "" if outcome.converged or log.exhausted else _STALLED
    )


def _length(coefficients: Array) -> float:
    return float(np.linalg.norm(coefficients))
