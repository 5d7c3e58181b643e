"""Solvers for A u + Λ*(gλ) = f, λ = v / max(1, |v|) with v = λ + cΛu."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ssncompare.arrays import Array
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.augmented import augmented_lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.total_variation.lagrangian import Subproblem
from ssncompare.problems.total_variation.newton_matrix import newton_matrix
from ssncompare.problems.total_variation.problem import TotalVariation
from ssncompare.problems.total_variation.term import project
from ssncompare.result import Result, Status
from ssncompare.space.sample import norm

Problem: TypeAlias = TotalVariation[Any]

_GROWTH = 5.0
_COARSE_TOLERANCE = 1e-3
_PATIENCE = 60
"""Updates in which the residual must halve."""
_UZAWA_STEPS = 10_000


def ssn(problem: Problem, options: NewtonOptions) -> Result:
    """Primal-dual Newton steps, after nearly each of which λ is updated and c grows.

    For c = ∞ this is Newton's method on the unregularised system, whose matrix is singular since λ
    is not unique. A finite c stabilises the step without moving the solution.
    """
    return _solve(problem, options, None)


def ssn_nested(problem: Problem, options: NewtonOptions) -> Result:
    """The same, started from u and λ on the next coarser grid."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


def al(problem: Problem, options: NewtonOptions) -> Result:
    """The augmented Lagrangian method, which solves each subproblem before it updates λ."""
    log, matrix = Log(options.max_iterations), newton_matrix(problem)
    least, greatest = _penalty_range(problem)

    def imbalance(state: Array, _: Array, update: Array) -> float:
        return problem.imbalance(state, update)

    outcome = augmented_lagrangian(
        lambda multiplier, penalty: Subproblem(problem, matrix, multiplier, penalty, imbalance),
        lambda point: (point.update, _residual(problem, point.x, point.update)),
        np.zeros(problem.unknowns),
        np.zeros(problem.term.shape),
        log,
        options.tolerance,
        penalty=least,
        max_penalty=greatest,
    )
    return log.result({"state": outcome.point.x, "dual": outcome.point.update}, outcome.status)


@dataclass
class DualIterate(Point):
    """x is λ."""

    state: Array


class Uzawa(System[DualIterate]):
    """Projected gradient ascent on the dual problem."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # The method converges for steps below 2 / curvature, and the estimate is from below.
        self.step_size = 1.5 / (_dual_curvature(problem) or 1.0)

    def evaluate(self, x: Array) -> DualIterate:
        problem = self.problem
        state = problem.solver.solve(problem.load - problem.term.force(x))
        return DualIterate(x, _residual(problem, state, x), state)

    def direction(self, point: DualIterate) -> Array:
        return project(point.x + self.step_size * self.problem.term.apply(point.state)) - point.x


def uzawa(problem: Problem, options: NewtonOptions) -> Result:
    """The explicit update of λ. Its steps reuse one factor, but it may need thousands."""
    limit_given = "max_iterations" in options.model_fields_set
    log = Log(options.max_iterations if limit_given else _UZAWA_STEPS)
    outcome = newton(Uzawa(problem), np.zeros(problem.term.shape), log, options.tolerance)
    return log.result({"state": outcome.point.state, "dual": outcome.point.x}, outcome.status)


def _solve(problem: Problem, options: NewtonOptions, coarse: Coarse[Problem] | None) -> Result:
    log, matrix = Log(options.max_iterations), newton_matrix(problem)
    penalty, greatest = _penalty_range(problem)
    state, dual = np.zeros(problem.unknowns), np.zeros(problem.term.shape)
    if coarse is not None:
        state, dual = _prolonged(problem, coarse)
        penalty = min(10 * penalty, greatest)

    def residual(state: Array, dual: Array, _: Array) -> float:
        return _residual(problem, state, dual)

    best, idle = math.inf, 0
    while idle < _PATIENCE:
        log.begin_stage(penalty)
        subproblem = Subproblem(problem, matrix, dual, penalty, residual)
        outcome = newton(subproblem, state, log, options.tolerance, stop=subproblem.nearly_solved)
        point = outcome.point
        state, dual = point.x, point.dual
        if point.residual <= options.tolerance or not outcome.converged:
            return log.result({"state": state, "dual": dual}, outcome.status)
        best, idle = (point.residual, 0) if point.residual < best / 2 else (best, idle + 1)
        # A larger c closes the gap but makes the forces harder to balance, so it grows no
        # further than it must.
        if problem.complementarity(state, dual) > options.tolerance / 2:
            penalty = min(_GROWTH * penalty, greatest)
    message = f"the residual stalls at {best:.1e}; rounding may rule out a smaller tolerance"
    return log.result({"state": state, "dual": dual}, Status.DIVERGED, message)


def _residual(problem: Problem, state: Array, dual: Array) -> float:
    return float(np.max([*problem.residual({"state": state, "dual": dual}).values()]))


def _penalty_range(problem: Problem) -> tuple[float, float]:
    """From a penalty that barely stiffens the rigid zones, to one at which K drowns in rounding."""
    term, weights = problem.term, problem.weights
    if not term.weights.size:
        return 1.0, 1.0
    stiffest = (term.weights @ sum(part**2 for part in term.components) / weights).max()
    smooth = problem.solver.solve(weights)
    compliance = (weights @ smooth**2) / (weights @ smooth)
    greatest = 0.1 / (np.finfo(float).eps * stiffest * compliance)
    return 10 / max(problem.natural_strain, 1e4 / greatest), greatest


def _prolonged(problem: Problem, coarse: Coarse[Problem]) -> tuple[Array, Array]:
    space, rough, fields = problem.space, coarse.problem, coarse.result.fields
    # Nodes that touch no cell hold 0, so the interpolated values are divided by their coverage.
    nodal = rough.term.on_nodes(np.vstack([fields["dual"], np.ones(rough.term.shape[1])]))
    prolongation = space.prolongation(rough.space)[problem.nodes][:, rough.nodes]
    cellwise = problem.term.on_cells(nodal @ prolongation.T)
    dual = cellwise[:-1] / np.maximum(cellwise[-1], 1e-12)
    return prolongation @ fields["state"], project(dual)


def _dual_curvature(problem: Problem) -> float:
    """The largest eigenvalue of ΛA⁻¹Λ*g, by the power method."""
    term = problem.term
    dual, size = np.random.default_rng(0).standard_normal(term.shape), 0.0
    for _ in range(30):
        dual = term.apply(problem.solver.solve(term.force(dual / (size or 1.0))))
        size = norm(dual.T, term.weights)
    return size
