"""Semismooth Newton for elliptic control: on the dual, inside SQP if the state is semilinear."""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import backtrack
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.elliptic_control.dual import Dual, DualPoint, SpectralStateMap, StateMap
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.result import Result, Status

_STAGE_TOLERANCE = 1e-2
_COARSE_TOLERANCE = 1e-5
_LEAST_CURVATURE = 0.1


def ssn(problem: EllipticControl, options: NewtonOptions) -> Result:
    """From a cold start, with continuation in α where that is small."""
    return _solve(problem, options, None)


def ssn_nested(problem: EllipticControl, options: NewtonOptions) -> Result:
    """From the next coarser grid's answer, at the model's α straight away."""
    rough = options.model_copy(update={"tolerance": max(options.tolerance, _COARSE_TOLERANCE)})
    return nested(_solve, problem, options, rough)


def _solve(
    problem: EllipticControl, options: NewtonOptions, coarse: Coarse[EllipticControl] | None
) -> Result:
    log, start = Log(options.max_iterations), None
    if coarse is not None:
        start = {
            name: problem.space.prolong(coarse.problem.space, coarse.result.fields[name])
            for name in (("state",) if problem.convex else ("state", "adjoint"))
        }
    solve = _solve_linear if problem.convex else _solve_semilinear
    return log.result(*solve(problem, start, log, options.tolerance))


def _solve_linear(
    problem: EllipticControl, start: Fields | None, log: Log, tolerance: float
) -> tuple[Fields, Status]:
    zero = np.zeros(problem.unknowns)
    if problem.operator.sine is None:
        state_map = StateMap(problem, problem.operator.solver, zero, zero + 1)
    else:
        state_map = SpectralStateMap(problem)
    misfit = None if start is None else problem.target - start["state"]
    return _solve_quadratic(
        problem, state_map, problem.target, problem.source, misfit, log, tolerance
    )


def _solve_quadratic(
    problem: EllipticControl,
    state_map: StateMap,
    target: Array,
    source: Array,
    misfit: Array | None,
    log: Log,
    tolerance: float,
) -> tuple[Fields, Status]:
    """Solve a linear-quadratic problem, from a guess of target − state if there is one."""

    def dual(alpha: float) -> Dual:
        goal = tolerance if alpha == problem.alpha else _STAGE_TOLERANCE
        return Dual(problem, state_map, target, source, alpha, log, goal)

    final = dual(problem.alpha)

    def stage(alpha: float, x: Array) -> Outcome[DualPoint]:
        system = final if alpha == problem.alpha else dual(alpha)
        return newton(system, x, log, system.tolerance)

    if misfit is None:
        # Down to about ‖T‖²/100, Newton's method needs next to no damping from any start.
        start, first = np.zeros(problem.unknowns), problem.operator.inverse_norm**2 / 100
    else:
        start, first = state_map.coordinates(misfit), problem.alpha
    *_, (_, outcome) = follow_path(stage, start, log, first=first, last=problem.alpha, factor=0.1)
    return final.fields(outcome.point), outcome.status


def _solve_semilinear(
    problem: EllipticControl, start: Fields | None, log: Log, tolerance: float
) -> tuple[Fields, Status]:
    """Inexact SQP. Near the solution a subproblem takes one step: Newton's on the whole system."""
    zero, cholesky = np.zeros(problem.unknowns), Cholesky()
    fields = dict(start or {"state": zero, "adjoint": zero})
    fields["control"] = problem.control_for(fields["adjoint"], problem.alpha)
    residual = best = max(problem.residual(fields).values())
    forcing, cold = 0.1, start is None
    while not residual <= tolerance:
        if log.stages > log.max_iterations:
            return fields, Status.MAX_ITERATIONS
        state, adjoint = fields["state"], fields["adjoint"]
        value, slope, bend = problem.nonlinear_terms(state)
        # The Lagrangian's curvature in the state, kept positive so that the subproblem is convex.
        curvature = np.maximum(1 + bend * adjoint, _LEAST_CURVATURE)
        try:
            solver = problem.linearised_solver(slope, cholesky)
        except np.linalg.LinAlgError:
            return fields, Status.DIVERGED
        misfit = (problem.target - state) / curvature
        accuracy = max(0.1 * tolerance, min(forcing, residual) * min(residual, 0.1))
        proposal, status = _solve_quadratic(
            problem,
            StateMap(problem, solver, slope, curvature),
            state + misfit,
            problem.source - value + slope * state,
            None if cold else misfit,
            log,
            accuracy,
        )
        if status != Status.CONVERGED:
            return fields, status
        cold, residual = False, max(problem.residual(proposal).values())
        if residual <= best / 2:
            fields = proposal
        else:
            fields = _damped(problem, fields, proposal)
            residual, forcing = max(problem.residual(fields).values()), forcing / 10
        best = min(best, residual)
    return fields, Status.CONVERGED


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
