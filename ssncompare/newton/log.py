"""The account of one solve: its steps, stages and Krylov iterations, and its budget."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ssncompare.arrays import Array, Fields
from ssncompare.linalg import direct
from ssncompare.linalg.iterates import keep_iterate
from ssncompare.linalg.work import count_step
from ssncompare.newton.trail import Trail
from ssncompare.result import Result, Status, Step

_ADVICE = {
    Status.MAX_ITERATIONS: "a limit on steps or stages was reached; see options.ssn.max_iterations",
    Status.CYCLED: "the iterates repeat",
    Status.DIVERGED: "a Newton step made no progress",
}


@dataclass
class Log:
    """Shared by every Newton iteration of one solve, so that no step goes uncounted."""

    max_iterations: int
    iterations: int = 0
    linear_iterations: int = 0
    """Systems add their Krylov steps here."""
    stages: int = 0
    parameter: float | None = None
    history: list[Step] = field(default_factory=list)
    snapshot: Callable[[Any], Fields | None] | None = None
    """Gives the compared field at a point of the loop, or the fields that it follows from. It must
    solve nothing, or it could make a factor that the solver then uses without paying for it."""
    _linear_recorded: int = 0
    _trail: Trail = field(default_factory=Trail)

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self.max_iterations

    def begin_stage(self, parameter: float | None = None) -> None:
        """Count a continuation stage or multiplier update."""
        self.stages += 1
        self.parameter = parameter

    def record_start(self, residual: float, active: int | None) -> None:
        """Only the first stage's start is kept, so that the history has one row a step."""
        if not self.history:
            self._record(residual, None, active)

    def record_step(self, residual: float, length: float, active: int | None) -> None:
        count_step()
        self.iterations += 1
        self._record(residual, length, active)

    def keep(self, point: Any) -> None:
        """Keep the current iterate, for `iterations_to_tolerance`."""
        if snapshot := self.snapshot:
            keep_iterate(lambda: snapshot(point))

    def begin_sequence(self, x: Array, watched: Array | None, residual: float) -> None:
        """A start continues the last sequence if it is its end, or if a quantity is `watched`."""
        if not (self._trail.ends_at(x) if watched is None else self._trail.holds(watched.shape)):
            self._close_trail()
            self.record_iterate(x, watched, residual)

    def record_iterate(self, x: Array, watched: Array | None, residual: float) -> None:
        self._trail.add(len(self.history) - 1, x if watched is None else watched, residual)

    def result(self, fields: Fields, status: Status, message: str = "", **more: Any) -> Result:
        """The solver's result; `more` takes `counts` and `path`."""
        self._close_trail()
        self.snapshot = None  # It may hold on to a system and its factors.
        return Result(
            fields,
            self.iterations,
            status,
            message=message or _ADVICE.get(status, ""),
            history=self.history,
            outer_iterations=self.stages,
            linear_iterations=self.linear_iterations,
            engine=direct.engine(),
            **more,
        )

    def _close_trail(self) -> None:
        for row, ratio in self._trail.error_ratios().items():
            self.history[row] = replace(self.history[row], error_ratio=ratio)
        self._trail = Trail()

    def _record(self, residual: float, length: float | None, active: int | None) -> None:
        linear = self.linear_iterations - self._linear_recorded
        self._linear_recorded = self.linear_iterations
        self.history.append(
            Step(self.iterations, residual, length, active, self.stages, self.parameter, linear)
        )
