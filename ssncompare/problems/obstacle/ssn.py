"""Newton methods for A u + λ = f, λ = max(0, λ + c(u − upper)) + min(0, λ + c(u − lower))."""

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.direct import Cholesky
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.active_set import moreau_yosida_path
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics, Iterate, Lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.loop import newton
from ssncompare.newton.multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.obstacle.floating import support_springs
from ssncompare.problems.obstacle.inactive_set import Contact, InexactContact
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.result import Result


class Penalised(Lagrangian):
    """K plus a diagonal is an elliptic matrix, which multigrid solves if no factor fits."""

    def __init__(self, problem: Obstacle, log: Log) -> None:
        super().__init__(problem.form, log, Heuristics(accuracy=0.1))
        self.problem, self._cholesky = problem, Cholesky()
        # From a penalty that barely bends the solution to one as stiff as the finest cell.
        self.least = 10 / on_every_grid(lambda grid: grid.definite_operator.inverse_norm, problem)
        self.greatest = (problem.form.hessian.diagonal() / problem.weights).max()

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        springs = self.problem.weights * derivatives[0]
        if floating := self.problem.floating:
            springs += support_springs(self.problem.operator, floating, springs > 0)
        return self.problem.operator.solver_with(springs, self._cholesky).solve(point.defect)


def pdas(problem: Obstacle, options: NewtonOptions) -> Result:
    """The plain active-set method. The free boundary moves a cell a step, so counts grow with n."""
    return _finish(Contact(problem), problem.first_guess(), Log(options.max_iterations), options)


def ssn(
    problem: Obstacle, options: NewtonOptions, coarse: Coarse[Obstacle] | None = None
) -> Result:
    """Follow the Moreau-Yosida path until it resolves the grid, then finish on the active set."""
    log = Log(options.max_iterations)
    if coarse is None:
        penalised, guess = Penalised(problem, log), problem.first_guess()
        *_, (_, outcome) = moreau_yosida_path(
            penalised, guess, first=penalised.least, last=penalised.greatest, factor=100
        )
        start = outcome.point.x
    else:
        start = _prolonged(problem, coarse)
    inexact = problem.operator.large and problem.operator.symmetric
    system = InexactContact(problem, log, options.tolerance) if inexact else Contact(problem)
    log.begin_stage()
    return _finish(system, start, log, options)


ssn_nested = nested(ssn, coarse_tolerance=1e-3)


def al(problem: Obstacle, options: NewtonOptions) -> Result:
    """The augmented Lagrangian method."""
    system = Penalised(problem, Log(options.max_iterations))
    return method_of_multipliers(
        problem,
        system,
        system.start(problem.first_guess()),
        lambda point: {"state": problem.origin + point.x},
        options.tolerance,
        penalty=system.least,
        growth=10,
    )


def _finish(system: Contact, start: Array, log: Log, options: NewtonOptions) -> Result:
    outcome = newton(system, start, log, options.tolerance)
    return log.result({"state": system.problem.origin + outcome.point.x}, outcome.status)


def _prolonged(problem: Obstacle, coarse: Coarse[Obstacle]) -> Array:
    """The coarse solution, put on the obstacle wherever it touched at all neighbouring nodes."""
    space, rough, state = problem.space, coarse.problem, coarse.result.fields["state"]
    start = space.prolong(rough.space, rough.whole(state))[space.interior]
    start = np.clip(start, problem.lower, problem.upper)
    for bound, contact in zip((problem.lower, problem.upper), rough.contact(state), strict=True):
        if contact.any():
            share = transferred(contact, rough.space, rough.space.interior, space, space.interior)
            start = np.where((share == 1) & np.isfinite(bound), bound, start)
    return start - problem.origin
