"""Nested iteration: start each grid from the answer on the next coarser one."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

from ssncompare.model.schema import NewtonOptions
from ssncompare.result import Result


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
    problem: ProblemT,
    options: OptionsT,
    coarse_tolerance: float = 0.0,
) -> Result:
    """Solve from the coarsest grid up. A grid whose predecessor failed starts cold.

    `coarse_tolerance` relaxes the tolerance on the grids that only supply a start.
    """
    coarse, coarse_steps = None, 0
    if (coarser := problem.coarser()) is not None:
        rough = options.model_copy(update={"tolerance": max(options.tolerance, coarse_tolerance)})
        result = nested(solve, coarser, rough)
        coarse_steps = result.iterations + (result.coarse_iterations or 0)
        coarse = Coarse(coarser, result) if result.converged else None
    result = solve(problem, options, coarse)
    result.coarse_iterations = coarse_steps
    return result
