"""The primal-dual active-set method for bounds on Λʸy + Λᵘu, such as Lavrentiev's y + λu.

Their multiplier is a function, so for α > 0 this is a semismooth Newton method in function space
(Meyer, Prüfert and Tröltzsch). With the matrix Q and the unknowns x = (y, u, p) of the saddle-point
problem, and the rows Λ_A that are active, a step solves

    ⎡ Q      Λ_Aᵀ ⎤ ⎡ x   ⎤   ⎡ f     ⎤
    ⎣ Λ_A    0    ⎦ ⎣ λ_A ⎦ = ⎣ bound ⎦.

Three stages of the method of multipliers bring the start near enough for full steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian
from ssncompare.newton.energy import COLD_PENALTY, HEURISTICS
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton, same_active_set
from ssncompare.newton.saddle_point import SaddlePoint
from ssncompare.newton.sparse_step import NewtonMatrix, SparseStep
from ssncompare.result import Result
from ssncompare.space.pointwise import violated
from ssncompare.space.scale import ratio
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.terms.piecewise import Bounds

_PENALTIES = (COLD_PENALTY, 30 * COLD_PENALTY, 1000 * COLD_PENALTY)
_MAX_STEPS = 15


def has_only_mixed_bounds(statement: ControlStatement) -> bool:
    if len(statement.parts) != 1 or not statement.cost.definite:
        return False
    (part,) = statement.parts
    return type(part.term) is Bounds and set(part.operators) == {"state", "control"}


def solve_mixed_bounds(
    statement: ControlStatement, log: Log, tolerance: float, start: Array | None
) -> Result:
    """From a cold start, or from a control. It may cycle, and then does not report success."""
    problem = SaddlePoint(statement)
    log.snapshot = problem.snapshot
    steps = SparseStep(problem.form, problem.units)
    path = AugmentedLagrangian(problem.form, steps, log, HEURISTICS)
    point = path.start(np.zeros(len(problem.units)) if start is None else problem.unknowns(start))
    for penalty in _PENALTIES if start is None else _PENALTIES[-1:]:
        log.begin_stage(penalty)
        point = path.solve_stage(point, penalty, max_steps=_MAX_STEPS).point
    log.begin_stage()
    system, first = MixedActiveSet(problem), np.r_[point.x, point.carried[0]]
    outcome = newton(system, first, log, tolerance, max_steps=_MAX_STEPS, stop=same_active_set)
    x, multiplier = np.split(outcome.point.x, [len(problem.units)])
    return log.result(problem.fields(x, [multiplier]), outcome.status)


@dataclass
class MixedPoint(Point):
    """Its x holds the saddle point's unknowns, and then λ."""

    argument: Array
    """v = Λx + offset."""


class MixedActiveSet(System[MixedPoint]):
    """Newton's method for Q x + Λᵀλ = f and v = clip(v + λ/c, lower, upper)."""

    def __init__(self, problem: SaddlePoint) -> None:
        self._form, self._units, self._piece = problem.form, problem.units, problem.form.pieces[0]
        self._weights = _PENALTIES[-1] * self._piece.weights
        self._lower, self._upper = self._piece.term.limits

    def evaluate(self, x: Array) -> MixedPoint:
        form, piece = self._form, self._piece
        primal, multiplier = np.split(x, [len(self._units)])
        v = piece.operator @ primal + piece.offset
        trial = v + multiplier / self._weights
        gap = v - np.clip(trial, self._lower, self._upper)
        defect = form.dual_norm(form.load - form.hessian @ primal - piece.operator.T @ multiplier)
        size = float(np.sqrt(defect**2 + self._weights @ gap**2))
        residual = ratio(size, form.energy_norm(primal) or size)
        return MixedPoint(x, residual, v, active=violated(trial, self._lower, self._upper))

    def direction(self, point: MixedPoint) -> Array:
        assert point.active is not None
        form, size, active = self._form, len(self._units), np.flatnonzero(point.active)
        rows, primal = self._piece.operator[active], point.x[:size]
        matrix = sparse.block_array([[form.hessian, rows.T], [rows, None]], format="csr")
        units = np.r_[self._units, 1 / (abs(rows) @ self._units)]
        to_bound = np.where(point.active > 0, self._upper, self._lower) - point.argument
        rhs = np.r_[form.load - form.hessian @ primal, to_bound[active]]
        solution, multiplier = NewtonMatrix(matrix, [], units).inverse([])(rhs), 0 * point.argument
        multiplier[active] = solution[size:]
        return np.r_[solution[:size], multiplier - point.x[size:]]
