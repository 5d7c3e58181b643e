"""A random statement on both sides, in other units, and with answers that a user could give."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import ssncompare
from ssncompare.study.conclude.agreement import FIELD_LIMIT, distance
from ssncompare.study.plan.user_model import load_user_model
from ssncompare.study.run.judge import Judged
from ssncompare.study.run.solving import solve_and_judge
from stress.drawing import Dice
from stress.statements import Drawn, Units, drawn_statement
from stress.trial import Fault

STATEMENT = "statement"
_PYOMO_SHARE, _OWN_SOLVER_SHARE = 0.15, 0.3
_ERROR = 1e-4
"""An answer that is so far off, relative to the solution's variation, must be rejected."""


@dataclass
class StatementTrial:
    name: str
    """The seed from which `drawn_statement` draws it again."""
    kind: str
    faults: list[Fault] = field(default_factory=list)
    steps: tuple[int, int] | None = None
    """Of `ssn` in plain units and in the drawn ones."""
    problem: str = STATEMENT


def run_statement(seed: int, index: int) -> StatementTrial:
    name = f"{STATEMENT}-{seed}-{index}"
    trial = StatementTrial(name, "")
    try:
        trial.kind = (drawn := drawn_statement(name)).kind
        trial.faults += _faults(trial, drawn)
    except Exception as error:
        trial.faults.append(Fault(f"{type(error).__name__}: {error}"))
    return trial


def judged_run(name: str, solver: str | Callable[[Any], Any], *, plain: bool = False) -> Judged:
    """By one of our solvers, or by a function."""
    own = {} if isinstance(solver, str) else {"own": solver}
    model = ssncompare.Model(
        lambda _: drawn_statement(name, plain_units=plain).statement, sizes=[1], solvers=own
    )
    case = load_user_model(model, {}, None, [solver if isinstance(solver, str) else "own"])
    return solve_and_judge(case, case.solvers[0], 1)


def _faults(trial: StatementTrial, drawn: Drawn) -> Iterator[Fault]:
    dice = Dice(f"{trial.name} by")
    solvers = ["ssn", "casadi", *["pyomo"] * dice.chance(_PYOMO_SHARE)]
    runs = {solver: judged_run(trial.name, solver) for solver in solvers}
    newton = runs["ssn"]
    for solver, run in runs.items():
        if not _accepted(run):
            yield Fault(f"{solver}: {run.status}: {run.message}")
        elif _accepted(newton) and not (gap := distance(run.answer, newton.answer)).agrees:
            text = (
                f"{solver} and ssn differ by {gap.field:.1e} in the field, and by "
                f"{gap.objective:.1e} in the objective"
            )
            # Two answers that are each within the limit may be twice as far apart.
            yield Fault(text, wrong=gap.field > 2 * FIELD_LIMIT or gap.objective > 2 * FIELD_LIMIT)
    if _accepted(newton) and drawn.units != Units():
        yield from _in_plain_units(trial, drawn, newton)
    if _accepted(newton) and dice.chance(_OWN_SOLVER_SHARE):
        yield from _with_one_field(trial.name, newton)


def _in_plain_units(trial: StatementTrial, drawn: Drawn, run: Judged) -> Iterator[Fault]:
    if not _accepted(twin := judged_run(trial.name, "ssn", plain=True)):
        yield Fault(f"ssn in plain units: {twin.status}: {twin.message}")
        return
    trial.steps = twin.result.iterations, run.result.iterations
    of_state = getattr(drawn.statement, "alpha", 1) == 0
    unit, plain = drawn.units.state if of_state else drawn.units.field, twin.answer
    moved = replace(plain.sample, values=run.answer.sample.values / unit).distance(plain.sample)
    if moved > 2 * FIELD_LIMIT * plain.scale:
        yield Fault(f"the answer moves by {moved / plain.scale:.1e} with the units", wrong=True)


def _with_one_field(name: str, run: Judged) -> Iterator[Fault]:
    """A solver returns x alone, or the control alone: first the right one, and then a wrong one."""
    key = "x" if "x" in run.result.fields else "control"
    right, answer = run.result.fields[key], run.answer

    def returning(values: Any) -> Judged:
        return judged_run(name, lambda _: ssncompare.Result({key: values}, 1))

    if not _accepted(alone := returning(right)):
        yield Fault(f"{key} alone: {alone.status}: {alone.message}")
    waves = np.cos(np.linspace(0, 4, right.size)).reshape(right.shape)
    change = waves * (np.abs(right).max() or 1.0)
    effect = run.problem.compared({key: right + change}).distance(answer.sample)
    if effect and _accepted(returning(right + _ERROR * answer.scale / effect * change)):
        yield Fault(f"{key} alone is accepted, though it is {_ERROR:.0e} off", wrong=True)


def _accepted(run: Judged) -> bool:
    return run.status == ssncompare.Status.CONVERGED
