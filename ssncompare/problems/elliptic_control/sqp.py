"""Inexact SQP, which reduces a semilinear problem to a sequence of linear-quadratic ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.newton.line_search import backtrack
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.result import Status
from ssncompare.space.scale import floored_ratio

_LEAST_CURVATURE = 0.1
_MAX_SUBPROBLEMS = 200


class Quadratic(NamedTuple):
    """The tracking term ½‖√curvature (y − target)‖², with (A + slope) y = source + u."""

    slope: Array
    curvature: Array
    target: Array
    source: Array

    @classmethod
    def at(cls, problem: EllipticControl, fields: Fields) -> "Quadratic":
        state = fields["state"]
        value, slope, bend = problem.nonlinear_terms(state)
        if problem.convex:
            return cls(slope, np.ones_like(state), problem.target, problem.source)
        # The Lagrangian's curvature in the state, kept positive so that the subproblem is convex.
        curvature = np.maximum(1 + bend * fields["adjoint"], _LEAST_CURVATURE)
        target = state + (problem.target - state) / curvature
        return cls(slope, curvature, target, problem.source - value + slope * state)


def sqp(
    problem: EllipticControl,
    solve: Callable[[Quadratic, Fields, float], tuple[Fields, Status]],
    fields: Fields,
    tolerance: float,
) -> tuple[Fields, Status]:
    """`solve` takes a quadratic model, a start and a tolerance.

    Near the solution a subproblem takes one step, which is Newton's on the whole system.
    """
    residual, best, forcing = _residual(problem, fields), 1.0, 0.1
    for _ in range(_MAX_SUBPROBLEMS):
        accuracy = max(0.1 * tolerance, min(forcing, residual) * min(residual, 0.1))
        try:
            proposal, status = solve(Quadratic.at(problem, fields), fields, accuracy)
        except np.linalg.LinAlgError:
            return fields, Status.DIVERGED
        if status != Status.CONVERGED:
            return fields, status
        with np.errstate(all="ignore"):  # A long step may leave the range in which N is finite.
            residual = _residual(problem, proposal)
            if residual <= tolerance:
                return proposal, Status.CONVERGED
            if residual <= best / 2:
                fields, best = proposal, residual
            else:
                fields, forcing = _damped(problem, fields, proposal), forcing / 10
    return fields, Status.MAX_ITERATIONS


def _residual(problem: EllipticControl, fields: Fields) -> float:
    """The defects that a linearisation leaves in the state and adjoint equations."""
    operator, norm, state = problem.operator, problem.space.norm, fields["state"]
    value, slope, _ = problem.nonlinear_terms(state)
    forcing, misfit = problem.source + fields["control"] - value, problem.target - state
    pull = operator.defect(fields["adjoint"], misfit - slope * fields["adjoint"], adjoint=True)
    size = norm(problem.source - value) + norm(fields["control"])
    return max(
        floored_ratio(norm(operator.defect(state, forcing)), size, problem.control_size),
        floored_ratio(norm(pull), norm(misfit), problem.state_size),
    )


def _damped(problem: EllipticControl, fields: Fields, proposal: Fields) -> Fields:
    """A step towards `proposal` that lowers the exact penalty function J + ρ‖state defect‖."""
    penalty = 2 * problem.space.norm(proposal["adjoint"])

    def merit(trial: Fields) -> float:
        forcing = problem.source + trial["control"] - problem.nonlinear_terms(trial["state"])[0]
        defect = problem.operator.defect(trial["state"], forcing)
        return problem.objective(trial) + penalty * problem.space.norm(defect)

    def between(length: float) -> Fields:
        return {name: (1 - length) * fields[name] + length * proposal[name] for name in fields}

    descent = -problem.alpha * problem.space.norm(proposal["control"] - fields["control"]) ** 2
    return backtrack(between, merit, fields, descent)[1]
