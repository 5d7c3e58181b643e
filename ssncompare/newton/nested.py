"""Nested iteration: start each grid from the answer on the next coarser one."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.model.schema import NewtonOptions
from ssncompare.result import Result
from ssncompare.space.base import Space


class Coarsenable(Protocol):
    def coarser(self) -> Self | None: ...


ProblemT = TypeVar("ProblemT", bound=Coarsenable)
OptionsT = TypeVar("OptionsT", bound=NewtonOptions)


class Coarse(NamedTuple, Generic[ProblemT]):
    """A solved problem on the next coarser grid."""

    problem: ProblemT
    result: Result


def nested(
    solve: Callable[[ProblemT, OptionsT, Coarse[ProblemT] | None], Result],
    coarse_tolerance: float = 0.0,
) -> Callable[[ProblemT, OptionsT], Result]:
    """The solver that runs `solve` from the coarsest grid up. After a failure it starts cold.

    `coarse_tolerance` relaxes the tolerance on the grids that only supply a start.
    """

    def solve_nested(problem: ProblemT, options: OptionsT) -> Result:
        coarse, coarse_steps = None, 0
        if (coarser := problem.coarser()) is not None:
            tolerance = max(options.tolerance, coarse_tolerance)
            result = solve_nested(coarser, options.model_copy(update={"tolerance": tolerance}))
            coarse_steps = result.iterations + (result.coarse_iterations or 0)
            coarse = Coarse(coarser, result) if result.converged else None
        result = solve(problem, options, coarse)
        result.coarse_iterations = coarse_steps
        return result

    return solve_nested


def transferred(
    values: Array, coarse: Space, known: Indices, fine: Space, wanted: Indices
) -> Array:
    """Interpolate values on some nodes of the coarser grid, where the other nodes have no say.

    So a multiplier or a control does not fade towards the edge of the set on which it lives.
    """
    filled = np.zeros((1 + math.prod(values.shape[1:]), coarse.size))
    filled[0, known], filled[1:, known] = 1.0, values.T
    share, *totals = (fine.prolong(coarse, row)[wanted] for row in filled)
    return (totals / np.where(share > 0, share, 1.0)).T.reshape(-1, *values.shape[1:])
