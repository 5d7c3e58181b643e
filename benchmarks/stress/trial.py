"""One drawn model: solving it on both sides, and checking agreement, scaling and closed forms."""

import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ssncompare.result import Status
from ssncompare.study.conclude.agreement import FIELD_LIMIT, OBJECTIVE_LIMIT, distance
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import Judged
from ssncompare.study.run.solving import solve_and_judge
from stress import dynamics, on_domains
from stress.drawing import Dice, Draw, Units

FAMILIES = on_domains.FAMILIES | dynamics.FAMILIES
_PYOMO_SHARE = 0.15


class Fault(NamedTuple):
    text: str
    wrong: bool = False
    """Whether an answer was accepted that is not the solution, rather than none at all."""


@dataclass
class Trial:
    name: str
    problem: str
    kind: str
    document: str
    steps: tuple[int, int] | None = None
    """Of `ssn` in plain units and in the drawn ones, where nothing else differs."""
    faults: list[Fault] = field(default_factory=list)


def run_trial(problem: str, seed: int, index: int) -> Trial:
    name = f"{problem}-{seed}-{index}"
    dice = Dice(f"{name} in")
    units = Units.drawn(dice) if dice.chance(0.7) else Units()
    solvers = ["ssn", "ssn-nested", "casadi", *["pyomo"] * dice.chance(_PYOMO_SHARE)]
    draw, plain = (FAMILIES[problem](Dice(name), each) for each in (units, Units()))
    trial = Trial(name, problem, draw.kind, _document(problem, draw, solvers))
    runs = dict(_solve(trial.document))
    trial.faults += _disagreements(runs)
    twin = runs["ssn"]
    if draw.tables != plain.tables:
        twin = dict(_solve(_document(problem, plain, ["ssn"])))["ssn"]
        if twin.status != Status.CONVERGED:
            trial.faults.append(Fault(f"ssn in plain units: {twin.status}: {twin.message}"))
        elif runs["ssn"].status == Status.CONVERGED:
            trial.faults += _scaling(draw, runs["ssn"], twin)
            if not draw.offset:
                trial.steps = twin.result.iterations, runs["ssn"].result.iterations
    if plain.closed_form and twin.status == Status.CONVERGED:
        value, allowed = plain.closed_form
        if abs(twin.objective / value - 1) > allowed:
            trial.faults.append(
                Fault(f"the objective is {twin.objective:.8g}, not {value:.8g}", True)
            )
    return trial


def _solve(document: str) -> Iterator[tuple[str, Judged]]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "drawn.toml")).write_text(document, encoding="utf-8")
        case = load_model_file(path)
    for solver in case.solvers:
        yield solver.name, solve_and_judge(case, solver, *case.sizes[solver.name])


def _disagreements(runs: dict[str, Judged]) -> Iterator[Fault]:
    reference = runs["casadi"]
    for solver, run in runs.items():
        if run.status != Status.CONVERGED:
            yield Fault(f"{solver}: {run.status}: {run.message}")
        elif reference.status == Status.CONVERGED:
            gap = distance(run.answer, reference.answer)
            if not gap.agrees:
                text = (
                    f"{solver} and casadi differ by {gap.field:.1e}, and have the objectives "
                    f"{run.objective:.9g} and {reference.objective:.9g}"
                )
                yield Fault(text, wrong=run.problem.convex)


def _scaling(draw: Draw, run: Judged, twin: Judged) -> Iterator[Fault]:
    if draw.objective_unit:
        gap, limit = abs(run.objective / draw.objective_unit / twin.objective - 1), OBJECTIVE_LIMIT
    else:
        assert run.sample and twin.sample and draw.field_unit
        values = (run.sample.values - draw.offset) / draw.field_unit
        # The floor that stands in for a constant solution's variation rises with an offset.
        scale = run.scale.size / np.sqrt(run.sample.weights.sum() / twin.sample.weights.sum())
        scale = max(twin.scale.size, scale / draw.field_unit if run.scale.floor else 0.0)
        gap = replace(twin.sample, values=values).distance(twin.sample) / scale
        limit = 2 * FIELD_LIMIT
    if gap > limit:
        yield Fault(f"the answer moves by {gap:.1e} with the units", wrong=run.problem.convex)


def _document(problem: str, draw: Draw, solvers: list[str]) -> str:
    entries = {"problem": problem, "sizes": [draw.n], "solvers": solvers} | draw.tables
    return "".join(f"{key} = {_toml(value)}\n" for key, value in entries.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)
