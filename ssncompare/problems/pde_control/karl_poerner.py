"""Algorithm 2 of Karl and Pörner: a joint Tikhonov regularisation and augmented Lagrange method."""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.iterates import StatementFields
from ssncompare.newton.augmented_lagrangian import Heuristics
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.control import GAP_TOLERANCE
from ssncompare.newton.log import Log
from ssncompare.newton.state_bounds import StateBounds
from ssncompare.problems.pde_control.data import ControlOptions
from ssncompare.problems.pde_control.starts import Problem, first_guess
from ssncompare.problems.pde_control.state_map import control_curvature, state_bounds
from ssncompare.result import Result, Status
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.terms.base import TINY

_MAX_STAGES = 400
_MAX_PENALTY = 1e15
_PREDICTED_STEPS = 10
"""A prediction that needs more has misled, and the stage starts again without it."""

# The paper's τ, ω, θ and ε/2.
_SUFFICIENT_DECREASE = 0.8
_ALPHA_FACTOR = 0.75
_PENALTY_FACTOR = 5.0
_NEARLY_FEASIBLE = 5e-7


def joint_method(problem: Problem, options: ControlOptions) -> Result:
    """Lower α and update μ while the infeasibility falls faster than α; else raise the penalty.

    Only the residual of the whole unregularised system ends it with success, so a subproblem that
    is left unsolved cannot pass.
    """
    log, goal = Log(options.max_iterations), GAP_TOLERANCE * options.tolerance
    statement, least = problem.statement, problem.data.alpha
    system = state_bounds(problem, log, Heuristics(carry=True, accuracy=1e-6))
    log.snapshot = lambda point: StatementFields(system.fields(point))
    point, reference = system.point_at(first_guess(problem)), np.inf
    multiplier, centre = np.zeros(statement.states), np.zeros(statement.controls)
    first = options.first_alpha or 6 * on_every_grid(control_curvature, problem)
    alpha, rho = max(first, least), options.first_penalty * system.largest_observation
    counts = dict.fromkeys(("successful_steps", "intermediate_steps", "unsuccessful_steps"), 0)
    controls: list[tuple[float, Array]] = []
    path: list[tuple[float, Array]] = []
    status, message = None, ""
    while status is None:
        log.begin_stage(rho if problem.grid.state_bounds else alpha)
        added = 1 / (alpha - least) if alpha > least else np.inf
        start = system.stage(point, centre, added, multiplier, rho)
        outcome = None
        if len(path) > 1 and alpha < path[-1][0]:
            # On fixed active sets the adjoint is nearly affine in α.
            (older_alpha, older), (newer_alpha, newer) = path[-2:]
            move = (alpha - newer_alpha) / (newer_alpha - older_alpha) * (newer - older)
            outcome = system.finish_stage(system.moved(start, move), _PREDICTED_STEPS)
        if outcome is None or not (outcome.converged or log.exhausted):
            outcome = system.finish_stage(start)
        point, fields = outcome.point, system.fields(outcome.point)
        answer, (defect, bias) = problem.from_statement(fields), _defects(system, fields)
        enough = goal if max(defect, bias) <= goal**2 else np.inf
        if problem.worst(answer, enough) <= goal:
            status = Status.CONVERGED
        elif reason := problem.infeasibility(answer):
            status, message = Status.INFEASIBLE, reason
        elif not outcome.converged:
            status = outcome.status
        elif log.stages == _MAX_STAGES:
            status, message = Status.MAX_ITERATIONS, "the multipliers do not settle"

        if defect / alpha <= _SUFFICIENT_DECREASE * reference:
            counts["successful_steps"] += 1
            # While no bound is touched there is nothing to compare with.
            reference = defect / alpha or reference
        elif defect < min(_NEARLY_FEASIBLE, bias):
            counts["intermediate_steps"] += 1
        else:
            counts["unsuccessful_steps"] += 1
            rho, path = min(_PENALTY_FACTOR * rho, _MAX_PENALTY), []
            continue
        path = [*path[-1:], (alpha, point.x)]
        controls.append((alpha, fields["control"]))
        alpha, multiplier = max(_ALPHA_FACTOR * alpha, least), system.multiplier_of(fields)
    exact = problem.model.exact.control
    limit = problem.grid.control.sample(exact).ravel() if exact else fields["control"]
    errors = {
        "alpha": np.array([weight for weight, _ in controls]),
        "control_error": np.array(
            [statement.control_norm(control - limit) for _, control in controls]
        ),
    }
    return log.result(answer, status, message, counts=counts, path=errors)


def _defects(system: StateBounds, fields: Fields) -> tuple[float, float]:
    """The paper's V = max (y − ψ)₊ + |(μ, ψ − y)|, summed over the bounds ψ, and the duality gap
    that the Tikhonov term causes. Both are in units of the state's largest value."""
    statement, volume = system.statement, system.weights.sum()
    state, multiplier = fields["state"], system.multiplier_of(fields)
    natural = statement.sizes.misfit / np.sqrt(system.largest_observation * volume)
    height, defect = max(np.abs(state).max(), 1e-3 * natural) or 1.0, 0.0
    energy = system.largest_observation * volume * height**2
    for sign, bound in zip((-1, 1), system.bounds, strict=True):
        active, beyond = sign * multiplier > 0, sign * (state - bound)
        defect += (
            max(beyond.max(), 0.0) / height + abs(multiplier[active] @ beyond[active]) / energy
        )
    return defect, _control_gap(statement, fields) / energy


def _control_gap(statement: ControlStatement, fields: Fields) -> float:
    """By how much the control misses the least value of its cost minus Bᵀp · u."""
    cost, control = statement.cost, fields["control"]
    tilt, centre = statement.equation.control.T @ fields["adjoint"], 0 * control + cost.centre
    best = statement.joint.proximal_map.prox(
        centre, tilt, np.maximum(cost.weights.diagonal(), TINY)
    )
    values = [statement.objective(fields | {"control": each}) for each in (control, best)]
    return max(values[0] - values[1] - float(tilt @ (control - best)), 0.0)
