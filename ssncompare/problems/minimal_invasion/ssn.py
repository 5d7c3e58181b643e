"""Newton methods for the Moreau-Yosida system, in which λ = γ max(0, excess over a bound)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton, same_active_set
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.minimal_invasion.exchange import Exchange
from ssncompare.problems.minimal_invasion.problem import InvasionOptions, MinimalInvasion
from ssncompare.problems.minimal_invasion.reduced import Reduced
from ssncompare.result import Result, Status
from ssncompare.space.sample import norm

_INFEASIBLE = (
    "no control meets the bounds; widen data.psi1 or data.psi2, "
    "make data.beta1 and data.beta2 positive, or add wells"
)
_PENALTY_FACTOR = 30.0


@dataclass
class Iterate(Point):
    excess: Array
    masses: Array


class Penalised(System[Iterate]):
    """The gradient of ½|x|² + γ/2 ‖max(0, G x − b)‖², with a line search on that function."""

    def __init__(self, reduced: Reduced, penalty: float) -> None:
        self.reduced, self.penalty = reduced, penalty

    def evaluate(self, x: Array) -> Iterate:
        rows, excess = self.reduced.rows, self.reduced.excess(x)
        masses = self._masses(excess)
        terms = np.linalg.norm(np.abs(x) + masses @ np.abs(rows))
        residual = float(np.linalg.norm(x + masses @ rows) / (terms or 1.0))
        return Iterate(x, residual, excess, masses, active=excess > 0)

    def direction(self, point: Iterate) -> Array:
        return self.reduced.penalised_solution(point.excess > 0, self.penalty)[0] - point.x

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        change = self.reduced.rows @ direction

        def slope(length: float) -> float:
            masses = self._masses(point.excess + length * change)
            return direction @ (point.x + length * direction) + change @ masses

        length = convex_step(slope, flatness=1e-3)
        return length, self.evaluate(point.x + length * direction)

    def _masses(self, excess: Array) -> Array:
        return self.penalty * self.reduced.weights * np.maximum(excess, 0)


class PaperSystem(System[Iterate]):
    """System (4.1) in (u, c, y, p), with full steps and the paper's norm.

    Every step solves the state and adjoint equations, which are linear. So an iterate is the vector
    of x, the masses behind p, and the share of the source that y answers to: 0 at first, then 1.
    """

    def __init__(self, reduced: Reduced, penalty: float) -> None:
        self.reduced, self.penalty = reduced, penalty

    def evaluate(self, x: Array) -> Iterate:
        reduced, problem = self.reduced, self.reduced.problem
        primal, masses, missing = x[: reduced.size], x[reduced.size : -1], 1 - x[-1]
        excess = reduced.excess(primal) - missing * (problem.bounds.limits - reduced.limits)
        multiplier = self.penalty * np.maximum(excess, 0)
        defects = (
            norm(problem.alpha * reduced.control(primal) + masses @ problem.responses.wells, 1.0),
            primal[-1] - problem.bounds.slopes @ (reduced.weights * multiplier),
            problem.space.norm(problem.adjoint_source(multiplier - masses / reduced.weights)),
            missing * problem.space.norm(problem.source),
        )
        return Iterate(x, float(np.linalg.norm(defects)), excess, masses, active=excess > 0)

    def direction(self, point: Iterate) -> Array:
        primal, masses = self.reduced.penalised_solution(point.excess > 0, self.penalty)
        return np.r_[primal, masses, 1.0] - point.x


def ssn(problem: MinimalInvasion, options: InvasionOptions) -> Result:
    """Follow the Moreau-Yosida path until few bounds are violated, then finish exactly."""
    return _solve(problem, options, None)


def ssn_nested(problem: MinimalInvasion, options: InvasionOptions) -> Result:
    """Join the path where the next coarser grid left it, from that grid's u and c."""
    return nested(_solve, problem, options)


def ssn_paper(problem: MinimalInvasion, options: InvasionOptions) -> Result:
    """Algorithm 1 of Clason, Ito and Kunisch: full steps, and γ ← γ/τ until the excess is < ε.

    Full steps can cycle. A stage in which they do is solved again with a line search.
    """
    reduced, log = Reduced(problem), Log(options.max_iterations)
    x, penalty = np.zeros(reduced.size + len(reduced.limits) + 1), options.gamma
    stages, damped_stages, status, message = [], 0, None, ""

    def full_steps(start: Array) -> Outcome[Iterate]:
        system, cap = PaperSystem(reduced, penalty), options.max_stage_steps
        return newton(system, start, log, 0.0, max_steps=cap, stop=same_active_set)

    while status is None:
        log.begin_stage(penalty)
        outcome = full_steps(x)
        if not outcome.converged and not log.exhausted:
            damped_stages += 1
            system = Penalised(reduced, penalty)
            point = newton(system, x[: reduced.size], log, 0.0, stop=same_active_set).point
            outcome = full_steps(np.r_[point.x, point.masses, 1.0])
        point, x = outcome.point, outcome.point.x
        stages.append((penalty, x[: reduced.size].copy()))
        if outcome.converged and point.excess.max() < options.epsilon:
            status = Status.CONVERGED
        elif reduced.proves_infeasible(point.masses):
            status, message = Status.INFEASIBLE, _INFEASIBLE
        elif log.exhausted or log.stages >= options.max_iterations:
            status = Status.MAX_ITERATIONS
        elif not outcome.converged or point.excess.max() < 1e-15 * problem.responses.level:
            status = Status.DIVERGED  # The excess has sunk into the rounding error.
            message = f"the excess is still {point.excess.max():.1e} at γ = {penalty:.0e}; "
            message += "raise options.ssn.epsilon, which is absolute, or use ssn"
        else:
            penalty /= options.tau
    fields = reduced.fields(x[: reduced.size], point.masses) | {"gamma": penalty}
    counts = {"damped_stages": damped_stages}
    return log.result(fields, status, message, counts=counts, path=_path(reduced, stages))


def _solve(
    problem: MinimalInvasion, options: InvasionOptions, coarse: Coarse[MinimalInvasion] | None
) -> Result:
    reduced, log = Reduced(problem), Log(options.max_iterations)

    def stage(penalty: float, start: Array) -> Outcome[Iterate]:
        system = Penalised(reduced, penalty)
        return newton(system, start, log, options.tolerance, max_steps=30, stop=same_active_set)

    # At this penalty the wells and c begin to take the excess away.
    onset = problem.multiplier_size / problem.responses.level / reduced.weights.sum()
    start, first = np.zeros(reduced.size), 100 * onset
    if coarse is not None:
        rough = coarse.result.fields
        start = np.r_[problem.alpha**0.5 * rough["control"], rough["c"]]
        first = coarse.result.path["gamma"][-1]
    stages = []
    last = max(first, 1e14 * onset)
    for penalty, outcome in follow_path(
        stage, start, log, first=first, last=last, factor=_PENALTY_FACTOR
    ):
        point = outcome.point
        stages.append((penalty, point.x))
        # Symmetric data make bounds active in pairs.
        if np.count_nonzero(point.masses) <= 2 * reduced.size:
            break

    # The finish converges from any start, so a path that failed costs only steps.
    log.begin_stage()
    exchange = Exchange(reduced)
    end = newton(exchange, exchange.start(point.x, point.masses), log, options.tolerance)
    status, message = (Status.INFEASIBLE, _INFEASIBLE) if exchange.infeasible else (end.status, "")
    fields = reduced.fields(end.point.primal, end.point.masses)
    return log.result(fields, status, message, path=_path(reduced, stages))


def _path(reduced: Reduced, stages: list[tuple[float, Array]]) -> dict[str, Any]:
    return {
        "gamma": np.array([penalty for penalty, _ in stages]),
        "control": np.array([reduced.control(x) for _, x in stages]),
        "c": np.array([x[-1] for _, x in stages]),
    }
