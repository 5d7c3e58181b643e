"""Algorithm 1 of the survey: Newton's method on the predual, min ½‖A*p − z‖² with |p| ≤ α.

Its Moreau-Yosida system is A y = u, A*p = z − y, u = max(0, c(p − α)) + min(0, c(p + α)). Once c
resolves the grid, the active-set method finishes at c = ∞.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.stiffness import inclusions_of
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.active_set import ActiveSet, Partition, moreau_yosida_path
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics, Iterate, Lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.base import RESIDUAL_LIMIT
from ssncompare.problems.measure_control.problem import MeasureControl
from ssncompare.result import Result, Status
from ssncompare.space.scale import ratio

_FINISH_STEPS = 60
"""Ten are usual, but where the target is flat the support can spread by one cell a step."""

# Penalties, in units of the diagonal of A A*. At the second, u/c is lost in rounding.
_LAST_PENALTY = 1e8
_INFINITE_PENALTY = 1e30


class Penalised(Lagrangian):
    def __init__(self, problem: MeasureControl, log: Log) -> None:
        super().__init__(problem.dual, log, Heuristics(accuracy=0.1))
        self.matrix = problem.operator.fourth_order()

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        return self.matrix.solve(self.matrix.weights * derivatives[0], point.defect)


class Support(ActiveSet):
    """The active nodes are the control's support, and the force on them is its mass."""

    def __init__(self, problem: MeasureControl, penalised: Penalised) -> None:
        operator = problem.operator
        self.form, diagonal = problem.dual, operator.stiffness.power(2) @ (1 / operator.weights)
        super().__init__(self.form.hessian, self.form.load, -problem.alpha, problem.alpha, diagonal)
        self.problem, self.matrix = problem, penalised.matrix

    def solve(self, point: Partition, rhs: Array) -> Array:
        return self.matrix.solve(_INFINITE_PENALTY * self.diagonal * ~point.inactive, rhs)

    def residual(self, point: Partition) -> float:
        """The state's error, relative to the state."""
        form, problem = self.form, self.problem
        error = form.dual_norm(point.inactive * point.force) + form.energy_norm(point.move)
        size = problem.space.norm(problem.shifted_target - problem.operator.apply_adjoint(point.x))
        return ratio(error, max(size, 1e-6 * problem.state_size))


def ssn(
    problem: MeasureControl, options: NewtonOptions, coarse: Coarse[MeasureControl] | None = None
) -> Result:
    """Raise the penalty until it resolves the grid, then finish on the active set."""
    operator, log = problem.operator, Log(options.max_iterations)
    penalised = Penalised(problem, log)
    support = Support(problem, penalised)

    def finish(start: Partition) -> Outcome[Partition]:
        log.begin_stage()
        outcome = newton(support, start, log, options.tolerance, max_steps=_FINISH_STEPS)
        # On a stiff inclusion, rounding can settle a support with masses that cancel.
        if outcome.converged and inclusions_of(operator.stiffness):
            limit = max(RESIDUAL_LIMIT, options.tolerance)
            if problem.worst(_answer(problem, outcome.point), limit) > limit:
                outcome.status = Status.INACCURATE
        return outcome

    stiffness = support.diagonal / operator.weights
    resolving, last = np.median(stiffness) / 20, _LAST_PENALTY * stiffness.max()

    def follow(start: Array, first: float) -> Outcome[Partition]:
        for penalty, stage in moreau_yosida_path(
            penalised, start, first=first, last=last, factor=10
        ):
            # The finish takes full steps and can cycle. Exact stages then give it a better start.
            if penalty >= resolving or not stage.converged:
                point = stage.point
                outcome = finish(support.partition(point.x, -point.gradient, point.active))
                if outcome.converged or log.exhausted:
                    break
                penalised.heuristics = Heuristics(accuracy=1e-6)
        return outcome

    outcome = None
    if coarse is not None:
        # The coarse support itself is a poor start, unless the grids happen to share its nodes.
        adjoint = problem.space.prolong(coarse.problem.space, coarse.result.fields["adjoint"])
        outcome = follow(adjoint, 2 * resolving)
    if outcome is None or not (outcome.converged or log.exhausted):
        first = on_every_grid(lambda grid: grid.operator.inverse_norm**-2, problem)
        outcome = follow(np.zeros(problem.unknowns), first)
    return log.result(_answer(problem, outcome.point), outcome.status)


ssn_nested = nested(ssn)


def _answer(problem: MeasureControl, point: Partition) -> Fields:
    control = ~point.inactive * point.force / problem.operator.weights
    return {"state": problem.state_for(control), "control": control, "adjoint": point.x}
