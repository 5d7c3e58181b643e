"""One solve in this process, and the problem's judgement of it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ssncompare.problems.base import Problem
from ssncompare.problems.builtin import BuiltinProblem
from ssncompare.result import Result, Status
from ssncompare.space.sample import Sample, norm
from ssncompare.study.plan.case import Case, Solver
from ssncompare.study.record import Record

RESIDUAL_LIMIT = 1e-6


@dataclass
class Judged:
    """A solver's result, with what the problem makes of its fields."""

    problem: Problem
    result: Result
    seconds: float
    status: Status
    message: str
    objective: float = np.nan
    residual: float = np.nan
    sample: Sample | None = None
    errors: dict[str, float] = field(default_factory=dict)
    scalars: dict[str, float] = field(default_factory=dict)

    def record(self) -> Record:
        problem, result, sample = self.problem, self.result, self.sample
        row: dict[str, Any] = {**result.counts, **self.scalars}
        row |= {"h": problem.h, "unknowns": problem.unknowns, "engine": result.engine}
        row |= {"status": str(self.status), "message": self.message}
        row |= {"objective": self.objective, "residual": self.residual}
        row |= {"seconds": self.seconds, "build_seconds": result.build_seconds}
        for name in ("iterations", "outer_iterations", "coarse_iterations", "linear_iterations"):
            row[name] = getattr(result, name)
        if self.errors:
            name, error = next(iter(self.errors.items()))
            row |= {"error": error, "error_kind": "exact", "error_in": name}
        if sample is None:
            return Record(row, result.history)
        row["norm"] = norm(sample.values, sample.weights)
        row["objective_size"] = problem.objective_size()
        return Record(row, result.history, sample, problem.convex, problem.pictures(result))


def solve_and_judge(case: Case, solver: Solver, n: int, engine: str | None = None) -> Judged:
    problem = case.build(n)
    function = case.function_of(solver)
    if isinstance(problem, BuiltinProblem):
        problem.assemble()
        if solver.side == "ipopt" and (chooser := problem.chooser()):
            choice = solve_and_judge(case, Solver.builtin(chooser), n)
            if choice.status != Status.CONVERGED:
                message = f"{chooser}, which chooses the parameter, failed: {choice.message}"
                return Judged(problem, Result({}, 0, engine=""), np.nan, choice.status, message)
            problem.adopt(choice.scalars)
    if solver.side == "ipopt":
        # Imported here, so that a Newton run's memory holds neither CasADi nor IPOPT.
        from ssncompare.nlp.ipopt import choose_engine, solve_nlp

        engine = choose_engine(engine)
        run = partial(solve_nlp, partial(function, problem), case.ipopt_options, engine)
    else:
        run = partial(function, problem)
    began = time.perf_counter()
    try:
        result = run()
    except np.linalg.LinAlgError as error:
        result = Result(
            {}, 0, Status.DIVERGED, message=f"a linear solve failed: {error}", engine=""
        )
    seconds = time.perf_counter() - began
    if not isinstance(result, Result):
        raise TypeError(f"the solver must return a Result, not {type(result).__name__}")
    if solver.function and solver.side == "newton":
        problem = case.build(n)  # A user's solver may have changed the data in place.
    return judge(problem, result, seconds, regularised=solver.regularised)


def judge(problem: Problem, result: Result, seconds: float, *, regularised: bool = False) -> Judged:
    """Recompute everything from the fields. A claim of success stands only if they bear it out."""
    judged = Judged(problem, result, seconds, Status(result.status), result.message)
    fields = result.fields
    if not fields or not all(np.isfinite(value).all() for value in fields.values()):
        if result.converged:
            judged.status, judged.message = Status.DIVERGED, "the fields are missing or not finite"
        return judged
    with np.errstate(all="ignore"):
        judged.objective = float(problem.objective(fields))
        if regularised and isinstance(problem, BuiltinProblem):
            residual = problem.regularised_residual(fields)
        else:
            residual = problem.residual(fields)
    parts = residual if isinstance(residual, Mapping) else {"optimality system": residual}
    worst = max(parts, key=lambda name: np.nan_to_num(abs(parts[name]), nan=np.inf))
    judged.residual = float(abs(parts[worst]))
    if not result.converged:
        return judged
    if not (judged.residual <= RESIDUAL_LIMIT and np.isfinite(judged.objective)):
        judged.status = Status.INACCURATE
        judged.message = (
            f"the solver claims success, but the residual of the {worst} is "
            f"{judged.residual:.1e} (limit {RESIDUAL_LIMIT:.0e}) "
            f"and the objective {judged.objective:.6g}"
        )
        return judged
    judged.sample = problem.compared(fields)
    judged.errors, judged.scalars = problem.errors(fields), problem.scalars(fields)
    return judged
