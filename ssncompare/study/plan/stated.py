"""Models whose function builds an `Energy` or a `Control`, and which so have our solvers too."""

import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from typing import Any

from ssncompare.arrays import Fields
from ssncompare.errors import InputError, StatementError, located
from ssncompare.model.schema import NewtonOptions, validate
from ssncompare.problems.builtin import with_nested
from ssncompare.problems.stated.problem import StatedProblem, stated_problem
from ssncompare.result import Result
from ssncompare.statement.users import Stated
from ssncompare.study.plan.case import Case

SOLVERS = ("ssn", "ssn-nested", "casadi", "pyomo")
_SIDES = ("options.ssn.", "options.ipopt.")


def probed(build: Callable[[int], Any], n: int, *, must_build: bool) -> StatedProblem | None:
    """The problem of this size, if the function builds a statement.

    Any other fault of the function is left to its runs, where it costs only their rows, unless the
    model has no solver of its own and so `must_build`.
    """
    try:
        with redirect_stdout(io.StringIO()):
            content = build(n)
    except StatementError as error:
        raise InputError(f"n = {n}: {error}") from None
    except Exception as error:
        if must_build:
            raise InputError(
                f"n = {n}: the function fails: {type(error).__name__}: {error}"
            ) from error
        return None
    return problem_of(content, n, build) if isinstance(content, Stated) else None


def problem_of(content: Stated, n: int, build: Callable[[int], Any]) -> StatedProblem:
    return stated_problem(content, n, build, _search)


def offered_solvers(
    first: StatedProblem, build: Callable[[int], Any], sizes: Sequence[int]
) -> list[str]:
    """The coarsest grid need not have a prolongation."""
    nested = first.content.prolongation is not None
    if not nested and len(sizes) > 1 and (second := probed(build, sizes[1], must_build=False)):
        nested = second.content.prolongation is not None
    return [name for name in SOLVERS if nested or name != "ssn-nested"]


def is_option(key: str) -> bool:
    return key.startswith(_SIDES)


def as_stated(
    case: Case, first: StatedProblem, build: Callable[[int], Any], settings: Mapping[str, Any]
) -> Case:
    """`settings` may hold options for our solvers, under a model file's keys for them."""
    newton, ipopt = (
        {key.removeprefix(side): value for key, value in settings.items() if key.startswith(side)}
        for side in _SIDES
    )
    return replace(
        case,
        stated=True,
        make_problem=partial(_built, build),
        statement=first.latex,
        methods=with_nested({"ssn": first.method}),
        newton_options=validate(NewtonOptions, newton, key="options.ssn"),
        ipopt_options=ipopt,
    )


def _built(build: Callable[[int], Any], n: int) -> StatedProblem:
    with located(f"n = {n}"):
        if not isinstance(content := build(n), Stated):
            raise InputError(f"expected an Energy or a Control, not {type(content).__name__}")
    return problem_of(content, n, build)


def _search(problem: StatedProblem, start: Fields | None) -> Result:
    """The judge verifies whatever this finds, and so need not trust it."""
    from ssncompare.problems.stated.ssn import search

    return search(problem, start)
