"""The Newton side of elliptic control.

For α > 0 the control is u = clip(shrink(p, β)/α, lower, upper), with A*p + N'(y)p + μ = z − y.
Without state bounds μ = 0, and Newton's method runs on that equation, inside SQP if N is not 0.
State bounds and α = 0 take a multiplier method around it.
"""

from functools import partial

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics
from ssncompare.newton.log import Log
from ssncompare.newton.multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.elliptic_control.data import ControlOptions
from ssncompare.problems.elliptic_control.karl_poerner import joint_method
from ssncompare.problems.elliptic_control.problem import EllipticControl
from ssncompare.problems.elliptic_control.search import search_from
from ssncompare.problems.elliptic_control.sqp import Quadratic, sqp
from ssncompare.problems.elliptic_control.state_bounds import StateBounds
from ssncompare.problems.elliptic_control.state_map import StateMap
from ssncompare.result import Result, Status


def ssn(
    problem: EllipticControl, options: ControlOptions, coarse: Coarse[EllipticControl] | None = None
) -> Result:
    """From a cold start, with continuation where α is small or the state is bounded."""
    log, start = Log(options.max_iterations), problem.first_guess()
    if coarse is not None:
        start |= _prolonged(problem, coarse)
    if problem.bounds_state or not problem.alpha:
        system = StateBounds(problem, log, Heuristics(carry=True, accuracy=0.5))
        penalty = _warm_penalty(problem) if coarse else on_every_grid(_cold_penalty, problem)
        return method_of_multipliers(
            problem, system, system.point_at(start), system.fields, options.goal, penalty=penalty
        )
    cholesky = Cholesky()

    def solve(model: Quadratic, fields: Fields, tolerance: float) -> tuple[Fields, Status]:
        dual, cold = StateMap(problem, model, log, cholesky), coarse is None and not log.history
        if cold:
            first = 1 / on_every_grid(_cold_penalty, problem)
            outcome = dual.minimise(np.zeros(problem.unknowns), tolerance, first)
        else:
            outcome = dual.minimise(dual.coordinates(model.target - fields["state"]), tolerance)
        return dual.fields(outcome.point), outcome.status

    if problem.convex:
        start = {"state": start["state"]}  # The other fields would only take memory.
        return log.result(*solve(Quadratic.at(problem, start), start, options.tolerance))
    start["control"] = problem.wanted_control(start["adjoint"])
    del start["multiplier"]
    return log.result(*sqp(problem, solve, start, options.tolerance))


ssn_nested = nested(ssn, coarse_tolerance=1e-5)
search = partial(search_from, 2.0)


def al(problem: EllipticControl, options: ControlOptions) -> Result:
    """The joint Tikhonov and augmented Lagrange method, after Karl and Pörner."""
    return joint_method(problem, options)


def _prolonged(problem: EllipticControl, coarse: Coarse[EllipticControl]) -> Fields:
    space, rough, fields = problem.space, coarse.problem, coarse.result.fields
    nodal = rough.nodal(fields)
    start = {name: space.prolong(rough.space, nodal[name])[space.interior] for name in fields}
    if problem.data.control_on:
        known, wanted = rough.seat.nodes, problem.seat.nodes
        start["control"] = transferred(fields["control"], rough.space, known, space, wanted)
    return start


def _cold_penalty(problem: EllipticControl) -> float:
    """c, the inverse of the control's weight. Up to this, any start needs next to no damping."""
    return 100 / (problem.attention * problem.reach**2)


def _warm_penalty(problem: EllipticControl) -> float:
    operator, penalty = problem.operator, _cold_penalty(problem)
    # This much magnifies the coarse grid's error, of order h², to no more than order one.
    condition = operator.inverse_norm * np.median(operator.stiffness.diagonal() / operator.weights)
    penalty *= max(1.0, float(condition) / 200)
    # Where α alone sees to that, the penalty may enforce the state bounds all but exactly.
    return 1e4 * penalty if penalty * problem.alpha >= 1 else penalty
