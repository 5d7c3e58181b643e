"""Algorithm 1 of Clason, Ito and Kunisch: Newton steps in (p, c), and a model function for β."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.fourth_order import FourthOrder
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton, same_active_set
from ssncompare.problems.minimum_effort.problem import EffortOptions, MinimumEffort, smoothed_sign
from ssncompare.result import Result
from ssncompare.space.pointwise import violated

_PATH_LENGTH = 1e-30


@dataclass
class ReducedPoint(Point):
    fields: Fields
    sign: Array
    equations: tuple[Array, float]


class ReducedSystem(System[ReducedPoint]):
    """AA*p + c sign_β(p) − Az = 0 and αc − ∫ |p|_β = 0, in the unknown (p, c)."""

    def __init__(self, problem: MinimumEffort, matrix: FourthOrder, beta: float) -> None:
        self.problem, self.matrix, self.beta = problem, matrix, beta
        self.damped = False
        self.equation_norms: list[tuple[float, float]] = []
        """The norms of the two equations after each step."""

    def evaluate(self, x: Array) -> ReducedPoint:
        problem, beta, adjoint, c = self.problem, self.beta, x[:-1], float(x[-1])
        sign = smoothed_sign(adjoint, beta) * problem.region
        state = problem.target - problem.operator.apply_adjoint(adjoint)
        fields = {"state": state, "control": c * sign, "adjoint": adjoint, "c": c, "beta": beta}
        equations = (
            c * sign - problem.operator.apply(state - problem.boundary_state),
            problem.alpha * c - problem.effort(adjoint, beta),
        )
        residual = max(problem.regularised_residual(fields).values())
        active = violated(adjoint, -beta, beta) * problem.region
        return ReducedPoint(x, residual, fields, sign, equations, active=active)

    def direction(self, point: ReducedPoint) -> Array:
        """System (4.1), with the change of c eliminated."""
        problem, (first, second) = self.problem, point.equations
        diagonal = problem.control_weights * (point.active == 0) * point.fields["c"] / self.beta
        rhs = problem.operator.weights * (second / problem.alpha * point.sign - first)
        border = problem.control_weights * point.sign / np.sqrt(problem.alpha)
        change = self.matrix.solve_bordered(diagonal, border, rhs)
        rise = problem.control_weights @ (point.sign * change)
        return np.append(change, (rise - second) / problem.alpha)

    def step(self, point: ReducedPoint, direction: Array) -> tuple[float, ReducedPoint]:
        taken = len(self.equation_norms)
        length = (taken + 1) / (taken + 2) if self.damped else 1.0
        following = self.evaluate(point.x + length * direction)
        self.equation_norms.append(self.norms(following))
        return length, following

    def norms(self, point: ReducedPoint) -> tuple[float, float]:
        return self.problem.space.norm(point.equations[0]), abs(point.equations[1])


class PathPoint(NamedTuple):
    """An accepted point of the path."""

    beta: float
    c: float
    objective: float
    penalty: float
    """c‖u / c‖², the factor of β/2 in the regularised objective."""


def model_efficiency(previous: PathPoint, current: PathPoint) -> float:
    """m(β) / m(0) at the current β, for the model m = K₁ / (K₂ + β)² through the two stages.

    K₂ itself is infinite if their penalties coincide; this form has no such division.
    """
    if current.penalty <= previous.penalty:
        return 1.0
    root = np.sqrt(previous.penalty / current.penalty)
    # A negative share means K₂ < 0: the model has a pole, and the path a long way to go.
    share = max(root * previous.beta - current.beta, 0.0)
    return float(share / (root * (previous.beta - current.beta))) ** 2 if share else 0.0


class PathFollower:
    """One run of Algorithm 1."""

    def __init__(self, problem: MinimumEffort, options: EffortOptions) -> None:
        self.problem, self.options = problem, options
        self.log, self.matrix = (
            Log(options.max_iterations),
            problem.operator.fourth_order(exact=True),
        )
        self.stages: list[PathPoint] = []
        self.equation_norms: list[tuple[float, float]] = []

    def run(self) -> Result:
        self.log.snapshot = lambda point: point.fields
        first = self.options.first_beta
        outcome = self._follow(first)
        # The paper takes its first β to be large enough, which depends on the data's scale.
        while not (self.stages or self.log.exhausted):
            first *= 10
            outcome = self._follow(first)
        path = dict(zip(PathPoint._fields, np.transpose(self.stages), strict=False))
        path["equation_norms"] = np.array(self.equation_norms)
        message = ""
        if not (outcome.converged or self.log.exhausted):
            message = (
                f"Newton's method fails at β = {self.log.parameter:.3g} even after restarts; "
                "set options.ssn.damping, or raise options.ssn.stage_steps"
            )
        return self.log.result(outcome.point.fields, outcome.status, message, path=path)

    def _follow(self, first: float) -> Outcome[ReducedPoint]:
        problem, options = self.problem, self.options
        path = follow_path(
            self._solve_stage,
            ReducedSystem(problem, self.matrix, first).evaluate(np.zeros(problem.unknowns + 1)),
            self.log,
            first=first,
            last=options.last_beta or _PATH_LENGTH * first,
            factor=options.reduction,
        )
        for beta, outcome in path:
            if outcome.converged:
                point, c = outcome.point, outcome.point.fields["c"]
                objective = problem.misfit(point.fields["state"]) + problem.alpha / 2 * c**2
                self.stages.append(
                    PathPoint(beta, c, objective, c * problem.space.norm(point.sign) ** 2)
                )
                # While the bound binds nowhere, β is too large for the model to mean anything.
                if point.active_count and self._efficient():
                    break
        return outcome

    def _efficient(self) -> bool:
        if self.options.last_beta or len(self.stages) < 2:
            return False
        return model_efficiency(*self.stages[-2:]) > self.options.efficiency

    def _solve_stage(self, beta: float, last: ReducedPoint) -> Outcome[ReducedPoint]:
        start = last.x
        options, system = self.options, ReducedSystem(self.problem, self.matrix, beta)
        if not self.equation_norms:
            self.equation_norms.append(system.norms(system.evaluate(start)))
        iterate = partial(
            newton,
            system,
            log=self.log,
            tolerance=options.tolerance,
            max_steps=options.stage_steps + 1,
        )
        system.damped = options.damping
        outcome = iterate(start, stop=same_active_set)
        # Equal active sets do not solve the system, which on them is still not linear in (p, c).
        if outcome.converged and outcome.point.residual > options.tolerance:
            system.damped = False
            outcome = iterate(outcome.point.x)
        self.equation_norms += system.equation_norms
        return outcome
