"""What every solver returns, whichever side it is on."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.errors import InputError

_ROUNDING = 1e-10
"""An imaginary part of this relative size is what an inverse FFT leaves behind."""


class Status(StrEnum):
    """How a run ended."""

    CONVERGED = "converged"
    UNJUDGED = "unjudged"
    """The solver claims success, beyond the size up to which the model has its answers checked."""
    INACCURATE = "inaccurate"
    MAX_ITERATIONS = "max-iterations"
    CYCLED = "cycled"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    TIMEOUT = "timeout"
    OUT_OF_MEMORY = "out-of-memory"
    CRASHED = "crashed"


ANSWERED = (Status.CONVERGED, Status.UNJUDGED)
"""Every other status is a failure."""


@dataclass(frozen=True)
class Step:
    """One iterate in a solver's history. Iteration 0 is the start."""

    iteration: int
    residual: float
    """The solver's own measure, which for a continuation stage is that of the stage's system."""
    step_length: float | None = None
    active: int | None = None
    stage: int | None = None
    parameter: float | None = None
    """The stage's penalty or regularisation parameter; for IPOPT, the barrier parameter."""
    linear_iterations: int | None = None
    error_ratio: float | None = None
    """‖xₖ − x*‖ / ‖xₖ₋₁ − x*‖, for the last steps towards a solution x* that is known well."""


@dataclass
class Result:
    """A solver's answer and its account of the work. The judge has the last word on `status`."""

    fields: Fields
    iterations: int
    status: Status = Status.CONVERGED
    _: KW_ONLY
    message: str = ""
    history: list[Step] = field(default_factory=list)
    outer_iterations: int | None = None
    coarse_iterations: int | None = None
    linear_iterations: int | None = None
    engine: str = "user"
    build_seconds: float | None = None
    counts: dict[str, int] = field(default_factory=dict)
    """Further counts, each of which becomes a column of runs.csv."""
    path: dict[str, Any] = field(default_factory=dict)
    """Quantities along a continuation, for pictures and for a warm start on a finer grid."""
    iterates: Sequence[Fields] = ()
    """The fields at the start and after each step, from which `iterations_to_tolerance` follows."""

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED


def real_part(name: str, values: Any) -> Any:
    """A solver's values without an imaginary part, which is refused unless rounding explains it."""
    if not np.iscomplexobj(values):
        return values
    array = np.asarray(values)
    imaginary = np.abs(array.imag).max(initial=0)
    if imaginary and not imaginary <= _ROUNDING * np.abs(array.real).max():
        raise InputError(
            f"{name} has imaginary parts of up to {imaginary:.1e}, but the problem is real"
        )
    return array.real
