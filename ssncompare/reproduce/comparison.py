"""One published number beside the computed one.

Each module beside this one has a function `comparisons(quick)` that yields these, and any
`Panel` that redraws a published figure. With `quick`, it leaves out what takes over a few seconds.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from ssncompare.errors import SolveError
from ssncompare.result import Status
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import Judged
from ssncompare.study.run.solving import solve_and_judge


@dataclass(frozen=True)
class Comparison:
    source: str
    quantity: str
    published: float
    computed: float
    tolerance: float
    note: str = ""
    """Where the tolerance comes from if not from the printed digits, or why the two differ."""
    known_value: float | None = None
    """For a known, explained mismatch: the value that we get instead. Any other still fails."""

    @property
    def ok(self) -> bool:
        return bool(abs(self.computed - self.published) <= self.tolerance)

    @property
    def known_mismatch(self) -> bool:
        if self.ok or self.known_value is None:
            return False
        return bool(abs(self.computed - self.known_value) <= self.tolerance)


def printed(source: str, quantity: str, digits: str, computed: float, **more: Any) -> Comparison:
    """A comparison to one unit of the last printed digit."""
    unit = 10.0 ** int(Decimal(digits).as_tuple().exponent)
    return Comparison(source, quantity, float(digits), float(computed), unit, **more)


def solved(model: str, n: int, solver: str, settings: dict[str, Any] | None = None) -> Judged:
    """A catalogue model's answer from an ordinary solver, which the judge must accept."""
    case = load_model_file(model, settings, [n], [solver])
    judged = solve_and_judge(case, case.solvers[0], n)
    if judged.status != Status.CONVERGED:
        raise SolveError(f"{model}, {solver}, n = {n}: {judged.status}: {judged.message}")
    return judged
