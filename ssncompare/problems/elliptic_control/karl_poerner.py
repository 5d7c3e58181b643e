"""Algorithm 2 of Karl and Pörner: a joint Tikhonov regularisation and augmented Lagrange method."""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics
from ssncompare.newton.log import Log
from ssncompare.problems.elliptic_control.data import ControlOptions
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.state_bounds import StateBounds
from ssncompare.result import Result, Status

_MAX_STAGES = 400
_MAX_PENALTY = 1e15
_PREDICTED_STEPS = 10
"""A prediction that needs more has misled, and the stage starts again without it."""

# The paper's τ, ω, θ and ε/2.
_SUFFICIENT_DECREASE = 0.8
_ALPHA_FACTOR = 0.75
_PENALTY_FACTOR = 5.0
_NEARLY_FEASIBLE = 5e-7


def joint_method(problem: EllipticControl, options: ControlOptions) -> Result:
    """Lower α and update μ while the infeasibility falls faster than α; else raise the penalty.

    Only the residual of the whole unregularised system ends it with success, so a subproblem that
    is left unsolved cannot pass.
    """
    log, fields, zero = (
        Log(options.max_iterations),
        problem.first_guess(),
        np.zeros(problem.unknowns),
    )
    system = StateBounds(problem, log, Heuristics(carry=True, accuracy=1e-6))
    point, multiplier, reference = system.point_at(fields), zero, np.inf
    first = options.first_alpha or on_every_grid(
        lambda grid: 6 * grid.attention * grid.reach**2, problem
    )
    alpha, rho = max(first, problem.alpha), options.first_penalty * problem.attention
    counts = dict.fromkeys(("successful_steps", "intermediate_steps", "unsuccessful_steps"), 0)
    controls: list[tuple[float, Array]] = []
    path: list[tuple[float, Array]] = []
    status, message = None, ""
    while status is None:
        log.begin_stage(rho if problem.bounds_state else alpha)
        added = 1 / (alpha - problem.alpha) if alpha > problem.alpha else np.inf
        start = system.stage(point, np.zeros(len(problem.seat.nodes)), added, multiplier, rho)
        outcome = None
        if len(path) > 1 and alpha < path[-1][0]:
            # On fixed active sets the adjoint is nearly affine in α.
            (older_alpha, older), (newer_alpha, newer) = path[-2:]
            move = (alpha - newer_alpha) / (newer_alpha - older_alpha) * (newer - older)
            outcome = system.finish_stage(system.moved(start, move), _PREDICTED_STEPS)
        if outcome is None or not (outcome.converged or log.exhausted):
            outcome = system.finish_stage(start)
        point, fields = outcome.point, system.fields(outcome.point)
        defect, bias = _defects(problem, fields)
        enough = options.goal if max(defect, bias) <= options.goal**2 else np.inf
        if problem.worst(fields, enough) <= options.goal:
            status = Status.CONVERGED
        elif reason := problem.infeasibility(fields):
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
        alpha, multiplier = max(_ALPHA_FACTOR * alpha, problem.alpha), fields["multiplier"]
    exact = problem.model.exact.control
    limit = exact.on(problem.space, problem.seat.nodes) if exact else fields["control"]
    errors = {
        "alpha": np.array([weight for weight, _ in controls]),
        "control_error": np.array(
            [problem.control_norm(control - limit) for _, control in controls]
        ),
    }
    return log.result(fields, status, message, counts=counts, path=errors)


def _defects(problem: EllipticControl, fields: Fields) -> tuple[float, float]:
    """The paper's V = max (y − ψ)₊ + |(μ, ψ − y)|, summed over the bounds ψ, and the duality gap
    that the Tikhonov term causes. Both are in units of the state's largest value."""
    state, multiplier = fields["state"], fields["multiplier"]
    natural = problem.state_size / np.sqrt(problem.operator.weights.sum())
    height, defect = max(np.abs(state).max(), 1e-3 * natural) or 1.0, 0.0
    energy = problem.attention * problem.operator.weights.sum() * height**2
    for sign, bound in ((1, problem.state_upper), (-1, problem.state_lower)):
        active, beyond = sign * multiplier > 0, sign * (state - bound)
        product = (problem.operator.weights * multiplier)[active] @ beyond[active]
        defect += max(beyond.max(), 0.0) / height + abs(product) / energy
    return defect, problem.gap(fields["control"], fields["adjoint"]) / energy
