"""Semismooth Newton on the dual of the minimum-effort problem, ½‖A*p − z‖² + ‖p‖₁²/(2α).

The paper smooths ‖p‖₁ over a band of width β, and lets β → 0. `ssn` centres the smoothing on the
last control, which makes it the proximal point method, and so it ends at a finite β.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.iterates import StatementFields
from ssncompare.newton.adjoint_dual import FourthOrderStep, MaximumNormPiece, adjoint_dual
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian, Heuristics, Iterate
from ssncompare.newton.continuation import on_every_grid
from ssncompare.newton.log import Log
from ssncompare.newton.method_of_multipliers import method_of_multipliers
from ssncompare.newton.nested import Coarse, nested, transferred
from ssncompare.problems.minimum_effort.paper import PathFollower
from ssncompare.problems.minimum_effort.problem import EffortOptions, MinimumEffort
from ssncompare.result import Result


def ssn(
    problem: MinimumEffort, options: EffortOptions, coarse: Coarse[MinimumEffort] | None = None
) -> Result:
    """From p = 0, until the duality gap is closed."""
    statement, bounds = problem.statement, {}
    system = AugmentedLagrangian(
        adjoint_dual(statement, MaximumNormPiece),
        FourthOrderStep(statement, problem.operator.fourth_order()),
        Log(options.max_iterations),
        Heuristics(carry=True, accuracy=0.7),
    )
    system.log.snapshot = lambda point: StatementFields(control=point.carried[0], adjoint=point.x)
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
        state = statement.equation.state(piece.carried)
        stated = {"state": state, "control": piece.carried, "adjoint": point.x}
        fields = problem.from_statement(stated)
        bounds[fields["c"] / piece.penalty] = fields["c"]
        return fields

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
