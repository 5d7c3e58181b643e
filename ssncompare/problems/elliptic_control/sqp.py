"""Inexact SQP, which reduces a semilinear problem to a sequence of linear-quadratic ones."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.newton.line_search import backtrack
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.result import Status
from ssncompare.space.scale import floored_ratio, ratio

_LEAST_CURVATURE, _UNOBSERVED = 0.1, 1e-8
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
        observed = np.full(len(state), problem.observed)
        if problem.convex:
            # A view of the slope would keep the value and the bend in memory.
            return cls(slope.copy(), observed, problem.target, problem.source)
        # The Lagrangian's curvature in the state, kept positive so that the subproblem is convex.
        least = np.maximum(_LEAST_CURVATURE * observed, _UNOBSERVED * problem.attention)
        curvature = np.maximum(observed + bend * fields["adjoint"], least)
        target = state + problem.pull(state) / curvature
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
    pushed, misfit = problem.forcing(fields["control"]), problem.pull(state)
    pull = operator.defect(fields["adjoint"], misfit - slope * fields["adjoint"], adjoint=True)
    defect = operator.defect(state, problem.source + pushed - value)
    if problem.model.boundary or not problem.plain:
        # A flux is a source of the order 1/h, so these are measured by their effect.
        misfit_size = max(norm(misfit), problem.attention * problem.state_size)
        errors = operator.solve(defect), operator.solve_adjoint(pull) / operator.inverse_norm
        return max(
            ratio(norm(errors[0]), problem.state_size or 1.0),
            ratio(norm(errors[1]), misfit_size or 1.0),
        )
    size = norm(problem.source - value) + norm(pushed)
    return max(
        floored_ratio(norm(defect), size, problem.control_size),
        floored_ratio(norm(pull), norm(misfit), problem.state_size),
    )


def _damped(problem: EllipticControl, fields: Fields, proposal: Fields) -> Fields:
    """A step towards `proposal` that lowers the exact penalty function J + ρ‖state defect‖."""
    penalty = 2 * problem.space.norm(proposal["adjoint"])

    def merit(trial: Fields) -> float:
        forcing = (
            problem.source
            + problem.forcing(trial["control"])
            - problem.nonlinear_terms(trial["state"])[0]
        )
        defect = problem.operator.defect(trial["state"], forcing)
        return problem.objective(trial) + penalty * problem.space.norm(defect)

    def between(length: float) -> Fields:
        return {name: (1 - length) * fields[name] + length * proposal[name] for name in fields}

    descent = -problem.alpha * problem.control_norm(proposal["control"] - fields["control"]) ** 2
    return backtrack(between, merit, fields, descent)[1]
