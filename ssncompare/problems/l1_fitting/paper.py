"""The survey's method: Newton's method (65) on the smoothed dual, with continuation in β."""

from functools import cached_property, reduce

import numpy as np
from scipy import fft, linalg

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.iterates import keep_iterate
from ssncompare.linalg.krylov import conjugate_gradients
from ssncompare.linalg.tensor import outer_product
from ssncompare.linalg.work import count_factorisation, count_solves
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.problems.l1_fitting.balance import AlphaChoice, NoBalanceError
from ssncompare.problems.l1_fitting.problem import L1Fitting, L1FittingOptions
from ssncompare.result import Result, Status
from ssncompare.space.pointwise import violated

_STEPS_PER_STAGE = 10
_FAR_OUTSIDE = 10
_LAST_BETA = 1e-16
_BALANCED = 5e-4
"""Where the survey stops. From there on β stays, so that the balance equation is continuous."""
_MAX_ALPHA_UPDATES = 40


class SmoothedDual(System[Point]):
    """KK*p/α − βΔp + c · excess(p) = y, with natural boundary conditions."""

    alpha: float
    beta: float

    def __init__(self, problem: L1Fitting, penalty: float, log: Log) -> None:
        self.problem, self.penalty, self.log = problem, penalty, log
        self.stiffness = problem.observed.stiffness()

    def solve(self, alpha: float, beta: float, start: Array, tolerance: float) -> Outcome[Point]:
        self.alpha, self.beta = alpha, beta
        self.log.begin_stage(beta)
        return newton(self, start, self.log, tolerance, max_steps=_STEPS_PER_STAGE)

    def fields(self, dual: Array) -> Fields:
        state = self.problem.kernel.adjoint(dual) / self.alpha
        return {
            "state": state,
            "dual": dual,
            "alpha": self.alpha,
            "beta": self.beta,
            "penalty": self.penalty,
        }

    def evaluate(self, x: Array) -> Point:
        residual = self.problem.penalised_residual(x, self._force(x), self.penalty)
        return Point(x, residual, active=violated(x, -1, 1))

    def direction(self, point: Point) -> Array:
        assert point.active is not None
        weights, penalties = self.problem.weights, self.penalty * (point.active != 0)
        count_solves()
        rhs = weights * (self._force(point.x) - penalties * (point.x - point.active))
        if self.problem.kernel.separable:
            return self._solve_iteratively(penalties, rhs)
        matrix = self._gram / self.alpha + self.beta * self.stiffness
        matrix.flat[:: len(matrix) + 1] += weights * penalties
        count_factorisation()
        return linalg.cho_solve(linalg.cho_factor(matrix, overwrite_a=True), rhs)

    def _apply(self, dual: Array) -> Array:
        kernel = self.problem.kernel
        smoothing = self.beta * (self.stiffness @ dual) / self.problem.weights
        return kernel.apply(kernel.adjoint(dual)) / self.alpha + smoothing

    def _force(self, dual: Array) -> Array:
        return self.problem.observations - self._apply(dual)

    @cached_property
    def _gram(self) -> Array:
        (factor,) = self.problem.kernel.factors
        half = factor.row_weights[:, None] * factor.matrix / np.sqrt(factor.column_weights)
        return half @ half.T

    @cached_property
    def _symbols(self) -> tuple[Array, Array]:
        """The diagonals of KK* and −Δ in the cosine basis, which nearly diagonalises both."""
        blurs, curvatures = [], []
        for factor, (start, end) in zip(
            self.problem.kernel.factors, self.problem.space.bounds, strict=True
        ):
            half = np.sqrt(factor.row_weights[:, None] / factor.column_weights) * factor.matrix
            blurs.append(np.sum(fft.dct(half, 1, axis=0, norm="ortho") ** 2, axis=1))
            cells = len(half) - 1
            angles = np.linspace(0, np.pi / 2, cells + 1)
            curvatures.append((2 * cells / (end - start) * np.sin(angles)) ** 2)
        return outer_product(blurs), reduce(np.add.outer, curvatures).ravel()

    def _solve_iteratively(self, penalties: Array, rhs: Array) -> Array:
        """Conjugate gradients on the inactive set; c is so large that it rules the active one."""
        shape = [len(factor.matrix) for factor in self.problem.kernel.factors]
        symbol = (self._symbols[0] / self.alpha + self.beta * self._symbols[1]).reshape(shape)
        weights, free = self.problem.weights, penalties == 0
        masks = free / np.sqrt(weights)
        compliance = ~free / (weights * (self.penalty + symbol.mean()))

        def apply(step: Array) -> Array:
            return weights * (self._apply(step) + penalties * step)

        def precondition(defect: Array) -> Array:
            spectrum = fft.dctn((masks * defect).reshape(shape), 1, norm="ortho")
            return (
                masks * fft.dctn(spectrum / symbol, 1, norm="ortho").ravel() + compliance * defect
            )

        # Put the active points on their bounds first, or their defect would hide all the others.
        start = compliance * rhs
        solution = conjugate_gradients(
            apply, rhs - apply(start), 1e-3, precondition=precondition, max_steps=500
        )
        self.log.linear_iterations += solution.steps
        if not solution.converged:
            raise np.linalg.LinAlgError("conjugate gradients stall")
        return start + solution.x


def ssn_paper(problem: L1Fitting, options: L1FittingOptions) -> Result:
    """Reduce β while the system stays solvable. An open α takes a whole path for each update."""
    log = Log(options.max_iterations)
    system = SmoothedDual(problem, options.penalty, log)
    log.snapshot = lambda point: system.fields(point.x)
    choice = AlphaChoice(problem)
    if not choice.open:
        return _result(_follow_beta(system, choice.alpha, options), log)
    fields: Fields = {}
    imbalance = np.inf
    for _ in range(_MAX_ALPHA_UPDATES):
        if imbalance > _BALANCED:
            fields = _follow_beta(system, choice.alpha, options)
        else:
            fields = _keep_beta(system, choice.alpha, options, fields)
        if (
            not fields
            or (imbalance := problem.imbalance(*problem.terms(fields))) <= options.tolerance
        ):
            return _result(fields, log)
        try:
            choice.update(*problem.terms(fields))
        except NoBalanceError as error:
            return log.result(fields, Status.DIVERGED, str(error))
    return log.result(fields, Status.MAX_ITERATIONS, "α does not settle; use ssn")


def _follow_beta(system: SmoothedDual, alpha: float, options: L1FittingOptions) -> Fields:
    """The fields for the least β whose system was solved, if any was."""
    dual, beta, fields = np.zeros(system.problem.observed.size), options.first_beta, {}
    while beta >= _LAST_BETA * options.first_beta:
        outcome = system.solve(alpha, beta, dual, options.tolerance)
        dual = outcome.point.x
        if outcome.converged:
            fields = system.fields(dual)
        elif system.log.exhausted:
            return {}
        elif outcome.status == Status.DIVERGED or np.abs(dual).max() > _FAR_OUTSIDE:
            break
        beta *= options.beta_factor
    return fields


def _keep_beta(
    system: SmoothedDual, alpha: float, options: L1FittingOptions, last: Fields
) -> Fields:
    """The fields for the last β, or for the next larger one whose system can be solved."""
    beta = last["beta"]
    while beta <= options.first_beta and not system.log.exhausted:
        if (outcome := system.solve(alpha, beta, last["dual"], options.tolerance)).converged:
            return system.fields(outcome.point.x)
        beta /= options.beta_factor
    return {}


def _result(fields: Fields, log: Log) -> Result:
    if fields:
        keep_iterate(lambda: fields)  # The last stage may have failed, and been taken back.
        return log.result(fields, Status.CONVERGED)
    if log.exhausted:
        return log.result(fields, Status.MAX_ITERATIONS)
    message = "the system was solved for no β; raise options.ssn.first_beta, or use ssn"
    return log.result(fields, Status.DIVERGED, message)
