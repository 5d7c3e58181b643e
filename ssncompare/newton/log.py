"""The account of one solve: its steps, stages and Krylov iterations, and its budget."""

from dataclasses import dataclass, field
from typing import Any

from ssncompare.arrays import Fields
from ssncompare.linalg import direct
from ssncompare.result import Result, Status, Step

_ADVICE = {
    Status.MAX_ITERATIONS: "a limit on steps or stages was reached; see options.ssn.max_iterations",
    Status.CYCLED: "the iterates repeat; use a globalised solver such as ssn",
    Status.DIVERGED: "no step made progress; check the data's scaling, or regularise more",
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
    _linear_recorded: int = 0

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
        self.iterations += 1
        self._record(residual, length, active)

    def result(self, fields: Fields, status: Status, message: str = "", **more: Any) -> Result:
        """The solver's result; `more` takes `counts` and `path`."""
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

    def _record(self, residual: float, length: float | None, active: int | None) -> None:
        linear = self.linear_iterations - self._linear_recorded
        self._linear_recorded = self.linear_iterations
        self.history.append(
            Step(self.iterations, residual, length, active, self.stages, self.parameter, linear)
        )
