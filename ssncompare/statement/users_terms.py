"""From the terms that a user lists to the parts of a statement."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located, suggestion
from ssncompare.linalg.operators import Identity, Operator, assembled, at_each_step, simplified
from ssncompare.statement import arguments
from ssncompare.statement.joint import JointTerms
from ssncompare.statement.part import Part
from ssncompare.statement.terms.base import Term
from ssncompare.statement.terms.piecewise import Bounds


def parts_of(terms: Any, sizes: Mapping[str, int], steps: int = 0, step: float = 1.0) -> list[Part]:
    """`sizes` are those of the fields at one time, with the default field first. With `steps`, each
    term holds at each step, and a cost is multiplied by the length of a `step`."""
    parts = []
    for index, term in enumerate(listed(terms)):
        if not isinstance(term, Term):
            raise InputError(
                f"terms[{index}]: expected Bounds, L1, GroupNorm or Ball, not {type(term).__name__}"
            )
        with located(f"terms[{index}], {type(term).__name__}"):
            with located("of"):
                operators = _operators(term.of, sizes)
            rows = next(iter(operators.values())).shape[0]
            operators = (
                {name: at_each_step(each, steps) for name, each in operators.items()}
                if steps
                else operators
            )
            parts.append(Part(_checked(term, rows, steps, step), operators))
            _require_feasible_constant_rows(parts[-1])
    for name, size in sizes.items():
        _require_common_point(JointTerms(parts, name, size * (steps or 1)), name)
    return parts


def term_arrays(terms: Any, sizes: Mapping[str, int], steps: int = 0) -> dict[str, Any]:
    """Terms that have passed their checks, by names such as `term0_kind` and `term0_lower`."""
    arrays: dict[str, Any] = {"terms": len(listed(terms))}
    for index, term in enumerate(listed(terms)):
        own: dict[str, Any] = {"kind": type(term).__name__}
        for name, operator in _operators(term.of, sizes).items():
            own["of" if name == "x" else f"of_{name}"] = assembled(operator)
        count = operator.shape[0]
        values = {each.name: getattr(term, each.name) for each in fields(term) if each.name != "of"}
        if isinstance(term, Bounds):
            values["lower"], values["upper"] = term.limits
        if "groups" in values:
            own["groups"] = _labels(values.pop("groups"), count)
            count = int(own["groups"].max()) + 1
        own |= {name: arguments.by_step(value, count, steps) for name, value in values.items()}
        arrays |= {f"term{index}_{name}": value for name, value in own.items()}
    return arrays


def listed(terms: Any) -> Sequence[Any]:
    if isinstance(terms, Term):
        return [terms]
    if not isinstance(terms, list | tuple):
        raise InputError(f"terms: expected a list of terms, not {type(terms).__name__}")
    return terms


def _operators(of: Any, sizes: Mapping[str, int]) -> dict[str, Operator]:
    if of is None or isinstance(of, str):
        of = {next(iter(sizes)) if of is None else of: 1.0}
    elif not isinstance(of, Mapping):
        of = {next(iter(sizes)): of}
    if not of:
        raise InputError("it names no field")
    operators = {}
    for name, factor in of.items():
        if name not in sizes:
            raise InputError(f"no term can act on '{name}'; {suggestion(str(name), sizes)}")
        matrix = arguments.matrix(factor, None, sizes[name], f"one for each entry of {name}")
        operators[name] = simplified(matrix)
    rows = {name: each.shape[0] for name, each in operators.items()}
    if len(set(rows.values())) > 1:
        counts = " and ".join(f"{count} rows for {name}" for name, count in rows.items())
        raise InputError(f"its products cannot be added, because it has {counts}")
    return operators


def _checked(term: Term, rows: int, steps: int, step: float) -> Term:
    """The term with an array for each of its fields."""
    values: dict[str, Any] = {}
    count, meaning = rows, "entry of the vector that the term acts on"
    names = [each.name for each in fields(term) if each.name != "of"]
    if "groups" in names:
        with located("groups"):
            labels = _labels(vars(term)["groups"], rows)
        count, meaning = int(labels.max()) + 1, "group"
        values["groups"] = (count * np.arange(steps or 1)[:, None] + labels).ravel()
    for name in (name for name in names if name != "groups"):
        value, infinite = getattr(term, name), name in term.may_be_infinite
        if value is None and infinite and name not in term.non_negative:
            continue
        with located(name):
            array = arguments.vector(value, count, meaning, steps, infinite=infinite)
            if name in term.non_negative and array.min() < 0:
                raise InputError(
                    f"it must not be negative, but entry {array.argmin()} is {array.min():g}"
                )
        values[name] = step * array if name == "weight" else array
    checked = replace(term, of=None, **values)
    checked.check()
    return checked


def _labels(groups: Any, rows: int) -> Array:
    labels = arguments.whole_numbers(arguments.vector(groups, rows, "entry of the vector"))
    if labels.max() >= rows or not np.bincount(labels).all():
        missing = np.setdiff1d(np.arange(rows), labels)[0]
        raise InputError(
            f"no entry has the number {missing}; number the groups from 0, without gaps"
        )
    return labels


def _require_feasible_constant_rows(part: Part) -> None:
    if any(isinstance(operator, Identity) for operator in part.operators.values()):
        return
    ones = {name: np.ones(operator.shape[1]) for name, operator in part.operators.items()}
    constant, zero = part.rounding(ones) == 0, np.zeros(part.size)
    if (violated := constant & (part.term.project(zero) != 0)).any():
        raise InputError(
            f"row {violated.argmax()} of `of` is zero, and the term excludes 0 there, so the "
            "problem has no minimiser"
        )


def _require_common_point(joint: JointTerms, name: str) -> None:
    """The terms on one field must admit the point that is nearest to 0 for all of them together."""
    if len(joint.indices) < 2:
        return
    point = joint.proximal_map.project(np.zeros(joint.size))
    for index in joint.indices:
        part = joint.parts[index]
        v = part.argument({name: point})
        if (violated := ~(np.abs(part.term.project(v) - v) <= 1e-12 * np.abs(v))).any():
            others = " and ".join(f"terms[{k}]" for k in joint.indices if k != index)
            raise InputError(
                f"terms[{index}], {type(part.term).__name__}: at entry {violated.argmax()} it "
                f"excludes all values that {others} allow for {name}, so the problem has no "
                "minimiser"
            )
