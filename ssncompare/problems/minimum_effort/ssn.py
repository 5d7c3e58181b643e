"""Semismooth Newton on the dual of the minimum-effort problem, ½‖A*p − z‖² + ‖p‖₁²/(2α).

The paper smooths ‖p‖₁ over a band of width β, and lets β → 0. `ssn` centres the smoothing on the
last control, which makes it the proximal point method, and so it ends at a finite β.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.lagrangian import Heuristics, Iterate, Lagrangian
from ssncompare.newton.log import Log
from ssncompare.newton.multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.minimum_effort.paper import PathFollower
from ssncompare.problems.minimum_effort.problem import EffortOptions, MinimumEffort
from ssncompare.result import Result


class Proximal(Lagrangian):
    """The Newton matrix is A A* + diagonal, with one border for the change of c."""

    def __init__(self, problem: MinimumEffort, log: Log) -> None:
        super().__init__(problem.dual, log, Heuristics(carry=True, accuracy=0.7))
        self.problem, self.matrix = problem, problem.operator.fourth_order()

    def solve(self, point: Iterate, derivatives: list[Array]) -> Array:
        diagonal, border = map(self.problem.cost.force, derivatives[0])
        return self.matrix.solve_bordered(diagonal, border, point.defect)

    def max_penalty(self, point: Iterate) -> float:
        return np.inf  # It only adds to the diagonal.


def ssn(
    problem: MinimumEffort, options: EffortOptions, coarse: Coarse[MinimumEffort] | None = None
) -> Result:
    """From p = 0, until the duality gap is closed."""
    system, bounds = Proximal(problem, Log(options.max_iterations)), {}
    if coarse is None:
        start = system.start(np.zeros(problem.unknowns))
        penalty = on_every_grid(_wide_penalty, problem) / 10
    else:
        start = system.start(*_prolonged(problem, coarse))
        # The band need only cover the error of the interpolation, which is of order h².
        penalty = (
            _wide_penalty(problem) * coarse.problem.unknowns ** (2 / problem.space.dimension) / 10
        )

    def answer(point: Iterate) -> Fields:
        (piece,) = point.pieces
        control, c = problem.cost.operator.T @ piece.carried, float(np.abs(piece.carried).max())
        bounds[c / piece.penalty] = c
        return {
            "state": problem.state_for(control),
            "control": control,
            "adjoint": point.x,
            "c": c,
        }

    result = method_of_multipliers(
        problem, system, start, answer, options.tolerance, penalty=penalty
    )
    result.path = {"beta": np.array(list(bounds)), "c": np.array(list(bounds.values()))}
    return result


ssn_nested = nested(ssn, coarse_tolerance=1e-2)


def ssn_paper(problem: MinimumEffort, options: EffortOptions) -> Result:
    """Algorithm 1 of Clason, Ito and Kunisch, which stops at a regularised solution."""
    return PathFollower(problem, options).run()


def _wide_penalty(problem: MinimumEffort) -> float:
    """With this c/β, the band is as wide as the mean of |p|, which is αc over the volume."""
    return problem.control_weights.sum() / problem.alpha


def _prolonged(problem: MinimumEffort, coarse: Coarse[MinimumEffort]) -> tuple[Array, list[Array]]:
    space, rough, fields = problem.space, coarse.problem, coarse.result.fields
    known, wanted = rough.space.interior[rough.region], space.interior[problem.region]
    control = transferred(fields["control"][rough.region], rough.space, known, space, wanted)
    return space.prolong(rough.space, fields["adjoint"]), [control]
