"""Solvers for A u + Λ*(gλ) = f, λ = v / max(1, |v|) with v = λ + cΛu."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.screening import isotropic, solve_screened
from ssncompare.model.schema import NewtonOptions
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics, Iterate, Lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Point, System, newton
from ssncompare.newton.matrix import NewtonMatrix
from ssncompare.newton.multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.total_variation.problem import Friction, TotalVariation
from ssncompare.result import Result
from ssncompare.space.sample import norm

Problem: TypeAlias = TotalVariation[Any]

_UZAWA_STEPS = 10_000
_LARGEST_FACTORISED_IN_3D = 6000


def ssn(problem: Problem, options: NewtonOptions, coarse: Coarse[Problem] | None = None) -> Result:
    """Primal-dual Newton steps, after nearly each of which λ is updated and c grows.

    For c = ∞ this is Newton's method on the unregularised system, whose matrix is singular since λ
    is not unique. A finite c stabilises the step without moving the solution.
    """
    return _solve(problem, options, coarse, accuracy=0.7, growth=5)


ssn_nested = nested(ssn, coarse_tolerance=1e-3)


def al(problem: Problem, options: NewtonOptions) -> Result:
    """The augmented Lagrangian method, which solves each subproblem before it updates λ."""
    return _solve(problem, options, None, accuracy=1e-2, growth=10)


def _solve(
    problem: Problem,
    options: NewtonOptions,
    coarse: Coarse[Problem] | None,
    *,
    accuracy: float,
    growth: float,
) -> Result:
    heuristics = Heuristics(carry=True, full_steps=10, accuracy=accuracy)
    system = lagrangian(problem, Log(options.max_iterations), heuristics)
    if coarse is None:
        start = system.start(np.zeros(problem.unknowns))
        penalty = on_every_grid(_gentle_penalty, problem)
    else:
        start, penalty = system.start(*_prolonged(problem, coarse)), 10 * _gentle_penalty(problem)
    return method_of_multipliers(
        problem,
        system,
        start,
        lambda point: problem.answer(point.x, *point.carried),
        options.tolerance,
        penalty=penalty,
        growth=growth,
    )


def _gentle_penalty(problem: Problem) -> float:
    """It barely stiffens the rigid zones."""
    return 10 / (problem.free_strain or 1.0)


def _prolonged(problem: Problem, coarse: Coarse[Problem]) -> tuple[Array, list[Array]]:
    rough, fields = coarse.problem, coarse.result.fields
    touched = rough.cells.incidence.sum(axis=0) > 0
    nodal = rough.cells.on_nodes(fields["dual"]).T[touched]
    nodal = transferred(nodal, rough.space, rough.nodes[touched], problem.space, problem.nodes)
    dual = np.concatenate([problem.cells.on_cells(component) for component in nodal.T])
    state = problem.space.prolong(rough.space, rough.whole(fields["state"]))[problem.nodes]
    return state - problem.origin, [problem.cells.term.admissible(dual)]


class OnTheBoundary(Lagrangian):
    """Friction changes K on the boundary only, where cosine transforms diagonalise the rest.

    Woodbury's identity leaves two transform solves, and a dense system on the nodes that stick.
    """

    def __init__(self, problem: Problem, log: Log, heuristics: Heuristics) -> None:
        super().__init__(problem.form, log, heuristics)
        cosine = problem.operator.cosine
        assert cosine is not None
        self._nodes = problem.cells.matrix.indices
        places = np.unravel_index(self._nodes, cosine.weights.shape)
        self._green = cosine.green.upper_triangle(places)
        self._points = isotropic(places, cosine.couplings)

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        springs = point.pieces[0].term.weights * derivatives[0].ravel()
        free_response = self.form.inverse(point.defect)
        if not (held := np.flatnonzero(springs > 0)).size:
            return free_response
        matrix, nodes = self._green[np.ix_(held, held)], self._nodes[held]
        matrix[np.diag_indices_from(matrix)] += 1 / springs[held]
        forces = np.zeros_like(point.defect)
        forces[nodes] = solve_screened(matrix, self._points[held], free_response[nodes])
        step = self.form.inverse(point.defect - forces)
        step[nodes] = forces[nodes] / springs[held]  # A stiff spring would amplify its rounding.
        return step


class WithMultigrid(Lagrangian):
    @cached_property
    def _matrix(self) -> NewtonMatrix:
        return NewtonMatrix(self.form, iterative=True)


def lagrangian(problem: Problem, log: Log, heuristics: Heuristics) -> Lagrangian:
    cosine = problem.operator.cosine if isinstance(problem, Friction) else None
    # In 3D the boundary is too large for a dense matrix, and under a tiny reaction Green's
    # function is a constant that drowns the rest.
    if cosine and problem.space.dimension == 2:
        first_modes = cosine.eigenvalues[:2, :2]
        if first_modes.min() > 1e-5 * first_modes.max():
            return OnTheBoundary(problem, log, heuristics)
    large = problem.space.dimension == 3 and problem.unknowns > _LARGEST_FACTORISED_IN_3D
    return (WithMultigrid if large else Lagrangian)(problem.form, log, heuristics)


@dataclass
class DualIterate(Point):
    """x is λ."""

    primal: Array


class Uzawa(System[DualIterate]):
    """Projected gradient ascent on the dual problem."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self.problem, self.form, self.tolerance = problem, problem.form, tolerance
        term, strain = problem.cells.term, problem.cells.matrix
        # The method converges for steps below 2 / the largest eigenvalue of ΛA⁻¹Λ*g.
        dual, size = np.random.default_rng(0).standard_normal(len(term.weights)), 0.0
        for _ in range(30):
            dual = strain @ self.form.inverse(self.form.force([dual / (size or 1.0)]))
            size = norm(dual, term.weights)
        self.step_size = 1.5 / (size or 1.0)

    def evaluate(self, x: Array) -> DualIterate:
        primal = self.form.inverse(self.form.load - self.form.force([x]))
        residual = self.problem.worst(self.problem.answer(primal, x), self.tolerance)
        return DualIterate(x, min(residual, 1.0), primal)

    def direction(self, point: DualIterate) -> Array:
        cells = self.problem.cells
        trial = cells.matrix @ point.primal + point.x / self.step_size
        return cells.term.prox(trial, self.step_size) - point.x


def uzawa(problem: Problem, options: NewtonOptions) -> Result:
    """The explicit update of λ. Its steps reuse one factor, but it may need thousands."""
    limit_given = "max_iterations" in options.model_fields_set
    log = Log(options.max_iterations if limit_given else _UZAWA_STEPS)
    start = np.zeros_like(problem.cells.term.weights)
    outcome = newton(Uzawa(problem, options.tolerance), start, log, options.tolerance)
    return log.result(problem.answer(outcome.point.primal, outcome.point.x), outcome.status)
