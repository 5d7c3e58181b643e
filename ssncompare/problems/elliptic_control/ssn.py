"""The Newton side of elliptic control.

For α > 0 and no state bounds, Newton's method runs on the dual, inside SQP if the equation is
semilinear. The other cases go through a multiplier method.
"""

from dataclasses import dataclass, field

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.direct import Cholesky
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, newton
from ssncompare.newton.nested import Coarse, nested
from ssncompare.problems.elliptic_control.dual import Dual, DualPoint, SpectralStateMap, StateMap
from ssncompare.problems.elliptic_control.multipliers import joint_method, proximal_method
from ssncompare.problems.elliptic_control.problem import ControlOptions, EllipticControl
from ssncompare.problems.elliptic_control.sqp import Quadratic, sqp
from ssncompare.result import Result, Status

_STAGE_TOLERANCE = 1e-2
_COARSE_TOLERANCE = 1e-5


def ssn(problem: EllipticControl, options: ControlOptions) -> Result:
    """From a cold start, with continuation where α is small or the state is bounded."""
    return _solve(problem, options, None)


def ssn_nested(problem: EllipticControl, options: ControlOptions) -> Result:
    """From the next coarser grid's answer, past the early stages of the continuation."""
    return nested(_solve, problem, options, coarse_tolerance=_COARSE_TOLERANCE)


def al(problem: EllipticControl, options: ControlOptions) -> Result:
    """The joint Tikhonov and augmented Lagrange method, after Karl and Pörner."""
    return joint_method(problem, options)


def _solve(
    problem: EllipticControl, options: ControlOptions, coarse: Coarse[EllipticControl] | None
) -> Result:
    def prolonged(*names: str) -> Fields | None:
        if coarse is None:
            return None
        space, fields = coarse.problem.space, coarse.result.fields
        return {name: problem.space.prolong(space, fields[name]) for name in names}

    if problem.bounds_state or not problem.alpha:
        start = prolonged("state", "control", "adjoint", "multiplier")
        return proximal_method(problem, options, start)
    log = Log(options.max_iterations)
    if problem.convex:
        return log.result(*_solve_linear(problem, prolonged("state"), log, options.tolerance))
    start = prolonged("state", "adjoint")
    return log.result(*_solve_semilinear(problem, start, log, options.tolerance))


def _solve_linear(
    problem: EllipticControl, start: Fields | None, log: Log, tolerance: float
) -> tuple[Fields, Status]:
    zero = np.zeros(problem.unknowns)
    if problem.operator.sine is None:
        state_map = StateMap(problem, problem.operator.solver, zero, zero + 1)
    else:
        state_map = SpectralStateMap(problem)
    misfit = None if start is None else problem.target - start["state"]
    return _solve_quadratic(
        problem, state_map, problem.target, problem.source, misfit, log, tolerance
    )


def _solve_quadratic(
    problem: EllipticControl,
    state_map: StateMap,
    target: Array,
    source: Array,
    misfit: Array | None,
    log: Log,
    tolerance: float,
) -> tuple[Fields, Status]:
    """Solve a linear-quadratic problem, from a guess of target − state if there is one."""

    def dual(alpha: float) -> Dual:
        goal = tolerance if alpha == problem.alpha else _STAGE_TOLERANCE
        return Dual(problem, state_map, target, source, alpha, log, goal)

    final = dual(problem.alpha)

    def stage(alpha: float, x: Array) -> Outcome[DualPoint]:
        system = final if alpha == problem.alpha else dual(alpha)
        return newton(system, x, log, system.tolerance)

    if misfit is None:
        # Down to about ‖T‖²/100, Newton's method needs next to no damping from any start.
        start, first = np.zeros(problem.unknowns), problem.operator.inverse_norm**2 / 100
    else:
        start, first = state_map.coordinates(misfit), problem.alpha
    *_, (_, outcome) = follow_path(stage, start, log, first=first, last=problem.alpha, factor=0.1)
    return final.fields(outcome.point), outcome.status


def _solve_semilinear(
    problem: EllipticControl, start: Fields | None, log: Log, tolerance: float
) -> tuple[Fields, Status]:
    zero = np.zeros(problem.unknowns)
    fields = dict(start or {"state": zero, "adjoint": zero})
    fields["control"] = problem.control_for(fields["adjoint"], problem.alpha)
    return sqp(_Semilinear(problem, problem.alpha, log, cold=start is None), fields, tolerance)


@dataclass
class _Semilinear:
    """The problem itself, as `sqp` needs it."""

    problem: EllipticControl
    weight: float
    log: Log
    cold: bool
    cholesky: Cholesky = field(default_factory=Cholesky)

    def solve_quadratic(self, fields: Fields, tolerance: float) -> tuple[Fields, Status]:
        problem, model = self.problem, Quadratic.at(self.problem, fields)
        solver = problem.linearised_solver(model.slope, self.cholesky)
        state_map = StateMap(problem, solver, model.slope, model.curvature)
        misfit = None if self.cold else model.target - fields["state"]
        self.cold = False
        return _solve_quadratic(
            problem, state_map, model.target, model.source, misfit, self.log, tolerance
        )

    def objective(self, fields: Fields) -> float:
        return self.problem.objective(fields)

    def residual(self, fields: Fields) -> float:
        return max(self.problem.residual(fields).values())
