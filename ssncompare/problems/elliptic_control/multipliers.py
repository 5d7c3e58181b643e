"""The outer iterations for state bounds and for α = 0. Each solves a sequence of stages.

Only the residual of the whole unregularised system ends one with success, so a stage that is left
unsolved cannot pass.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.newton.log import Log
from ssncompare.problems.elliptic_control.infeasibility import infeasibility
from ssncompare.problems.elliptic_control.problem import ControlOptions, EllipticControl
from ssncompare.problems.elliptic_control.stage import Stage
from ssncompare.result import Result, Status
from ssncompare.space.sample import NEGLIGIBLE

# The residual holds the square root of a duality gap, which rounding keeps far above a tolerance.
_GOAL_PER_TOLERANCE = 100
_MAX_STAGES = 400
_MAX_PENALTY = 1e15

# Karl and Pörner's τ, ω, θ and ε/2.
_SUFFICIENT_DECREASE = 0.8
_ALPHA_FACTOR = 0.75
_PENALTY_FACTOR = 5.0
_NEARLY_FEASIBLE = 5e-7


@dataclass
class Stages:
    """Solves one stage after another, each from the last, and knows when to stop."""

    problem: EllipticControl
    options: ControlOptions
    fields: Fields
    status: Status | None = None
    message: str = ""
    residuals: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.log, self.cholesky = Log(self.options.max_iterations), Cholesky()
        self.goal = _GOAL_PER_TOLERANCE * self.options.tolerance

    def solve(self, weight: float, centre: Array | float, penalty: float, multiplier: Array) -> int:
        """Solve a stage, and set `status` if it is the last. Returns its Newton steps."""
        problem, log = self.problem, self.log
        log.begin_stage(penalty if problem.bounds_state else weight)
        stage = Stage(problem, weight, centre, penalty, multiplier, log, self.cholesky)
        rough, before = 0.01 * min(max(self.residuals.values(), default=1.0), 1.0), log.iterations
        self.fields, status = stage.solve(self.fields, self.options.tolerance, rough)
        self.residuals = problem.residual(self.fields)
        if all(part <= self.goal for part in self.residuals.values()):
            self.status = Status.CONVERGED
        elif reason := infeasibility(problem, self.fields):
            self.status, self.message = Status.INFEASIBLE, reason
        elif status != Status.CONVERGED:
            self.status = status
        elif log.stages == _MAX_STAGES:
            self.status = Status.MAX_ITERATIONS
            self.message = "the multipliers do not settle; the state bounds may leave no room"
        return log.iterations - before

    def result(self, **more: Any) -> Result:
        assert self.status is not None
        return self.log.result(self.fields, self.status, self.message, **more)


def proximal_method(
    problem: EllipticControl, options: ControlOptions, start: Fields | None
) -> Result:
    """The proximal method of multipliers, which reaches the solution at finite parameters.

    One number, the sharpness, lowers the control's weight and raises the penalty. It grows as fast
    as a few Newton steps a stage allow.
    """
    stages = Stages(problem, options, start or _zero_fields(problem))
    gain = problem.operator.inverse_norm**2
    sharpness, growth = _warm_sharpness(problem) if start else 1.0, 4.0
    while stages.status is None:
        weight = max(problem.alpha, gain / (10 * sharpness))
        penalty = min(30 * sharpness * max(1.0, problem.alpha / gain), _MAX_PENALTY)
        steps = stages.solve(weight, stages.fields["control"], penalty, stages.fields["multiplier"])
        if steps <= 3:
            growth = min(2 * growth, 100.0)
        elif steps >= 6:
            growth = max(growth / 2, 2.0)
        sharpness = min(growth * sharpness, _MAX_PENALTY)
    return stages.result()


def _warm_sharpness(problem: EllipticControl) -> float:
    """A stage that magnifies the coarse grid's error, of order h², to no more than order one."""
    operator = problem.operator
    condition = operator.inverse_norm * np.median(operator.stiffness.diagonal() / operator.weights)
    sharpness = max(1.0, float(condition) / 20)
    # Where α alone sees to that, the penalty may enforce the state bounds all but exactly.
    regular = 10 * sharpness * problem.alpha >= operator.inverse_norm**2
    return 1e5 * sharpness if regular else sharpness


def joint_method(problem: EllipticControl, options: ControlOptions) -> Result:
    """Lower α and update μ while the infeasibility falls faster than α; else raise the penalty."""
    stages = Stages(problem, options, _zero_fields(problem))
    alpha, penalty = max(options.first_alpha, problem.alpha), options.first_penalty
    multiplier, reference = stages.fields["multiplier"], np.inf
    counts = dict.fromkeys(("successful_steps", "intermediate_steps", "unsuccessful_steps"), 0)
    controls: list[tuple[float, Array]] = []
    recent: list[tuple[float, Fields]] = []
    while stages.status is None:
        if len(recent) == 2 and alpha < recent[1][0]:
            stages.fields = _extrapolated(recent, alpha)
        stages.solve(alpha, 0.0, penalty, multiplier)
        defect = _feasibility_defect(problem, stages.fields)
        if defect / alpha <= _SUFFICIENT_DECREASE * reference:
            counts["successful_steps"] += 1
            # While no bound is touched there is nothing to compare with.
            reference = defect / alpha or reference
        elif defect < _NEARLY_FEASIBLE and not _waits_for_feasibility(stages):
            counts["intermediate_steps"] += 1
        else:
            counts["unsuccessful_steps"] += 1
            penalty, recent = min(_PENALTY_FACTOR * penalty, _MAX_PENALTY), []
            continue
        controls.append((alpha, stages.fields["control"]))
        recent = [*recent[-1:], (alpha, stages.fields)]
        alpha, multiplier = max(_ALPHA_FACTOR * alpha, problem.alpha), stages.fields["multiplier"]
    exact = problem.model.exact.control
    limit = problem.interior_values(exact) if exact else stages.fields["control"]
    path = {
        "alpha": np.array([weight for weight, _ in controls]),
        "control_error": np.array([problem.space.norm(control - limit) for _, control in controls]),
    }
    return stages.result(counts=counts, path=path)


def _extrapolated(recent: list[tuple[float, Fields]], alpha: float) -> Fields:
    """The next stage's start. On fixed active sets the fields are nearly affine in α."""
    (older_alpha, older), (newer_alpha, newer) = recent
    ratio = (alpha - newer_alpha) / (newer_alpha - older_alpha)
    return {name: newer[name] + ratio * (newer[name] - older[name]) for name in newer}


def _waits_for_feasibility(stages: Stages) -> bool:
    """Whether α is small enough already, so that only a larger penalty brings the end nearer."""
    residuals = stages.residuals
    bias = max(residuals["control condition"], residuals.get("switching condition", 0.0))
    return bias <= stages.goal and stages.status != Status.CONVERGED


def _feasibility_defect(problem: EllipticControl, fields: Fields) -> float:
    """max (y − ψ)₊ + |(μ, ψ − y)| for each bound ψ, in units of the state's largest value."""
    state, multiplier = fields["state"], fields["multiplier"]
    natural = problem.state_size / np.sqrt(problem.operator.weights.sum())
    height = max(np.abs(state).max(), NEGLIGIBLE * natural)
    defect = 0.0
    for sign, bound in ((1, problem.state_upper), (-1, problem.state_lower)):
        pressed, beyond = sign * multiplier > 0, sign * (state - bound)
        product = (problem.operator.weights * multiplier)[pressed] @ beyond[pressed]
        defect += max(beyond.max(), 0.0) / height + abs(product) / height**2
    return defect


def _zero_fields(problem: EllipticControl) -> Fields:
    names = ("state", "control", "adjoint", "multiplier")
    return {name: np.zeros(problem.unknowns) for name in names}
