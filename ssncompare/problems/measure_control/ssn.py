"""Algorithm 1 of the survey: Newton's method on the predual, min ½‖A*p − z‖² with |p| ≤ α.

Its Moreau-Yosida system is A y = u, A*p = z − y, u = max(0, c(p − α)) + min(0, c(p + α)). Once c
resolves the grid, the active-set method finishes at c = ∞.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.fourth_order import FourthOrder
from ssncompare.linalg.stiffness import inclusions_of
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.active_set import ActiveSet, Partition, moreau_yosida_path
from ssncompare.newton.adjoint_dual import FourthOrderStep, SupportPiece, adjoint_dual
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian, Composite, Heuristics
from ssncompare.newton.continuation import on_every_grid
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


class Support(ActiveSet):
    """The active nodes are the control's support, and the force on them is its mass."""

    def __init__(self, problem: MeasureControl, form: Composite, solver: FourthOrder) -> None:
        """The conjugate of the cost is finite just on the bounds |p| ≤ α."""
        alpha = problem.alpha
        super().__init__(form.hessian, form.load, -alpha, alpha, form.hessian.diagonal())
        self.problem, self.form, self.solver = problem, form, solver

    def solve(self, point: Partition, rhs: Array) -> Array:
        return self.solver.solve(_INFINITE_PENALTY * self.diagonal * ~point.inactive, rhs)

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
    form, solver = adjoint_dual(problem.statement, SupportPiece), operator.fourth_order()
    step_solver = FourthOrderStep(problem.statement, solver)
    penalised = AugmentedLagrangian(form, step_solver, log, Heuristics(accuracy=0.1))
    support = Support(problem, form, solver)
    log.snapshot = lambda point: {"state": problem.target - operator.apply_adjoint(point.x)}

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
    state = problem.statement.equation.state(control)
    return {"state": state, "control": control, "adjoint": point.x}
