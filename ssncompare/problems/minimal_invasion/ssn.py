"""Newton methods for the Moreau-Yosida system, in which λ = γ max(0, excess over a bound)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Mask
from ssncompare.linalg.operators import Identity
from ssncompare.linalg.work import count_factorisation
from ssncompare.newton.active_set import moreau_yosida_path
from ssncompare.newton.augmented_lagrangian import (
    AugmentedLagrangian,
    Composite,
    Heuristics,
    Iterate,
)
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton, same_active_set
from ssncompare.newton.nested import Coarse, nested
from ssncompare.newton.pieces import multiplier_piece
from ssncompare.problems.minimal_invasion.exchange import Exchange
from ssncompare.problems.minimal_invasion.problem import (
    INFEASIBLE,
    InvasionOptions,
    MinimalInvasion,
)
from ssncompare.problems.minimal_invasion.reduced import Reduced
from ssncompare.result import Result, Status
from ssncompare.space.sample import norm
from ssncompare.statement.terms.groups import Derivative
from ssncompare.statement.terms.piecewise import Bounds

_REFINEMENTS = 2
_LOST_DIGITS = 1e-7
"""The relative error in the objective from which the finish is repeated."""


def penalised_solution(reduced: Reduced, active: Mask, penalty: float) -> tuple[Array, Array]:
    """The minimiser of ½|x|² + γ/2 ‖G x − b‖² over the active rows, and its masses.

    The normal equations of this least-squares problem are the Newton system (4.6). They lose
    digits in proportion to γ, and a singular value decomposition does not.
    """
    masses, roots = np.zeros(len(active)), np.sqrt(penalty * reduced.weights[active])
    if not active.any():
        return np.zeros(reduced.size), masses
    count_factorisation()
    left, values, right = np.linalg.svd(roots[:, None] * reduced.rows[active], full_matrices=False)
    rhs = roots * reduced.limits[active]
    components = left.T @ rhs
    damped = components / (1 + values**2)
    misfit = left @ damped
    if len(rhs) > reduced.size:
        unreachable = rhs - left @ components
        # Projecting twice removes the rounding error that would spoil x = −Gᵀμ.
        misfit += unreachable - left @ (left.T @ unreachable)
    masses[active] = -roots * misfit
    return right.T @ (values * damped), masses


def penalised(reduced: Reduced, log: Log, accuracy: float) -> AugmentedLagrangian:
    """Newton's method for ½|x|² + γ/2 ‖max(0, G x − b)‖². Its multipliers are the masses."""

    def least_squares_step(point: Iterate, derivatives: list[Derivative]) -> Array:
        (piece,) = point.pieces
        return penalised_solution(reduced, piece.multiplier > 0, piece.penalty)[0] - point.x

    bounds = multiplier_piece(Bounds(upper=0.0), reduced.rows, reduced.weights, -reduced.limits)
    form = Composite(
        Identity(reduced.size), np.zeros(reduced.size), [bounds], lambda r: float(np.linalg.norm(r))
    )
    heuristics = Heuristics(accuracy=accuracy, flatness=1e-3)
    return AugmentedLagrangian(form, least_squares_step, log, heuristics)


@dataclass
class PaperPoint(Point):
    excess: Array
    masses: Array


class PaperSystem(System[PaperPoint]):
    """System (4.1) in (u, c, y, p), with full steps and the paper's norm.

    Every step solves the state and adjoint equations, which are linear. So an iterate is the vector
    of x, the masses behind p, and the share of the source that y answers to: 0 at first, then 1.
    """

    def __init__(self, problem: MinimalInvasion, penalty: float) -> None:
        self.problem, self.penalty = problem, penalty

    def evaluate(self, x: Array) -> PaperPoint:
        reduced, problem = self.problem.reduced, self.problem
        primal, masses, missing = x[: reduced.size], x[reduced.size : -1], 1 - x[-1]
        excess = reduced.excess(primal) - missing * (problem.bounds.limits - reduced.limits)
        multiplier = self.penalty * np.maximum(excess, 0)
        defects = (
            norm(problem.alpha**0.5 * primal[:-1] + masses @ problem.responses.wells, 1.0),
            primal[-1] - problem.bounds.slopes @ (reduced.weights * multiplier),
            problem.space.norm(problem.adjoint_source(multiplier - masses / reduced.weights)),
            missing * problem.space.norm(problem.source),
        )
        return PaperPoint(x, float(np.linalg.norm(defects)), excess, masses, active=excess > 0)

    def direction(self, point: PaperPoint) -> Array:
        primal, masses = penalised_solution(self.problem.reduced, point.excess > 0, self.penalty)
        return np.r_[primal, masses, 1.0] - point.x


def ssn_paper(problem: MinimalInvasion, options: InvasionOptions) -> Result:
    """Algorithm 1 of Clason, Ito and Kunisch: full steps, and γ ← γ/τ until the excess is < ε.

    Full steps can cycle. A stage in which they do is solved again with a line search.
    """
    reduced, log = problem.reduced, Log(options.max_iterations)
    log.snapshot = lambda point: {"control": point.x[: reduced.size - 1] / problem.alpha**0.5}
    x, penalty = np.zeros(reduced.size + len(reduced.limits) + 1), options.gamma
    stages, damped_stages, status, message = [], 0, None, ""

    def full_steps(start: Array) -> Outcome[PaperPoint]:
        system, cap = PaperSystem(problem, penalty), options.max_stage_steps
        return newton(system, start, log, 0.0, max_steps=cap, stop=same_active_set)

    while status is None:
        log.begin_stage(penalty)
        outcome = full_steps(x)
        if not outcome.converged and not log.exhausted:
            damped_stages += 1
            damped = penalised(reduced, log, accuracy=1e-6)
            end = damped.finish_stage(
                damped.start(x[: reduced.size], penalty=penalty), options.max_stage_steps
            ).point
            outcome = full_steps(np.r_[end.x, end.multipliers[0], 1.0])
        point, x = outcome.point, outcome.point.x
        stages.append((penalty, x[: reduced.size].copy()))
        if outcome.converged and point.excess.max() < options.epsilon:
            status = Status.CONVERGED
        elif reduced.proves_infeasible(point.masses):
            status, message = Status.INFEASIBLE, INFEASIBLE
        elif log.exhausted or log.stages >= options.max_iterations:
            status = Status.MAX_ITERATIONS
        elif not outcome.converged or point.excess.max() < 1e-15 * problem.responses.level:
            status = Status.DIVERGED  # The excess has sunk into the rounding error.
            message = f"the excess is still {point.excess.max():.1e} at γ = {penalty:.0e}; "
            message += "raise options.ssn.epsilon, which is absolute, or use ssn"
        else:
            penalty /= options.tau
    fields = problem.answer(x[: reduced.size], point.masses) | {"gamma": penalty}
    counts = {"damped_stages": damped_stages}
    return log.result(fields, status, message, counts=counts, path=_path(problem, stages))


def ssn(
    problem: MinimalInvasion,
    options: InvasionOptions,
    coarse: Coarse[MinimalInvasion] | None = None,
) -> Result:
    """Follow the Moreau-Yosida path until few bounds are violated, then finish exactly."""
    reduced, log = problem.reduced, Log(options.max_iterations)
    log.snapshot = lambda point: {"control": point.x[: reduced.size - 1] / problem.alpha**0.5}
    onset = on_every_grid(_onset, problem)
    start, first = np.zeros(reduced.size), 100 * onset
    if coarse is not None:
        rough = coarse.result.fields
        start = np.r_[problem.alpha**0.5 * rough["control"], rough["c"]]
        first = coarse.result.path["gamma"][-1]
    stages, system, last = [], penalised(reduced, log, accuracy=0.1), max(first, 1e14 * onset)
    for penalty, outcome in moreau_yosida_path(system, start, first=first, last=last, factor=30):
        point = outcome.point
        stages.append((penalty, point.x))
        # Symmetric data make bounds active in pairs.
        if np.count_nonzero(point.multipliers[0]) <= 2 * reduced.size:
            break

    # The finish converges from any start, so a path that failed costs only steps.
    primal, masses = point.x, point.multipliers[0]
    for _ in range(1 + _REFINEMENTS):
        log.begin_stage()
        exchange = Exchange(reduced)
        end = newton(exchange, exchange.start(primal, masses), log, options.tolerance)
        primal, masses = end.point.primal, end.point.masses
        fields = problem.answer(primal, masses)
        # Where the wells cancel a much larger state, the sum of the responses has lost digits.
        # Iterative refinement restores them, with the excess of the state that was solved for.
        error = problem.bounds.excess(fields["state"], fields["c"]) - reduced.excess(primal)
        if not end.converged or masses @ np.abs(error) <= _LOST_DIGITS * primal @ primal:
            break
        reduced = replace(reduced, limits=reduced.limits - error)
    status, message = (Status.INFEASIBLE, INFEASIBLE) if exchange.infeasible else (end.status, "")
    return log.result(fields, status, message, path=_path(problem, stages))


ssn_nested = nested(ssn)


def _onset(problem: MinimalInvasion) -> float:
    """At this penalty the wells and c begin to take the excess away."""
    return problem.multiplier_size / problem.responses.level / problem.reduced.weights.sum()


def _path(problem: MinimalInvasion, stages: list[tuple[float, Array]]) -> dict[str, Any]:
    return {
        "gamma": np.array([penalty for penalty, _ in stages]),
        "control": np.array([x[:-1] / problem.alpha**0.5 for _, x in stages]),
        "c": np.array([x[-1] for _, x in stages]),
    }
