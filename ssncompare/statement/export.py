"""A statement as named arrays, for a solver in another language."""

from dataclasses import fields
from typing import Any

import numpy as np

from ssncompare.linalg.operators import assembled
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.energy import EnergyStatement
from ssncompare.statement.part import Part
from ssncompare.statement.terms.piecewise import Bounds

_NOT_BY_GROUP = ("groups", "levels", "size")


def statement_arrays(statement: EnergyStatement | ControlStatement) -> dict[str, Any]:
    """Sparse matrices, full vectors, numbers and texts. Each name begins with `statement_`."""
    if isinstance(statement, EnergyStatement):
        arrays = _of_energy(statement)
    else:
        arrays = _of_control(statement)
    arrays |= {
        "weights": assembled(statement.weights),
        "constant": statement.constant,
        "terms": len(statement.parts),
    }
    for index, part in enumerate(statement.parts):
        arrays |= {f"term{index}_{name}": value for name, value in _of_part(part).items()}
    return {f"statement_{name}": value for name, value in arrays.items()}


def _of_energy(statement: EnergyStatement) -> dict[str, Any]:
    return {
        "kind": "Energy",
        "hessian": assembled(statement.hessian.matrix),
        "load": statement.load,
        "origin": statement.origin,
    }


def _of_control(statement: ControlStatement) -> dict[str, Any]:
    equation, tracking, cost = statement.equation, statement.tracking, statement.cost
    return {
        "kind": "Control",
        "operator": assembled(equation.operator.matrix),
        "control": assembled(equation.control),
        "load": np.full(statement.states, equation.load, dtype=float),
        "observation": assembled(tracking.observation),
        "target": np.full(tracking.observation.shape[0], tracking.target, dtype=float),
        "tracking": assembled(tracking.weights),
        "cost": assembled(cost.weights),
        "centre": np.full(statement.controls, cost.centre, dtype=float),
    }


def _of_part(part: Part) -> dict[str, Any]:
    term = part.term
    arrays: dict[str, Any] = {
        "kind": type(term).__name__,
        "offset": np.full(part.size, part.offset, dtype=float),
    }
    for name, operator in part.operators.items():
        arrays["of" if name == "x" else f"of_{name}"] = assembled(operator)
    values = {each.name: getattr(term, each.name) for each in fields(term) if each.name != "of"}
    if isinstance(term, Bounds):
        values["lower"], values["upper"] = term.limits
    count = part.size if term.partition.labels is None else term.partition.count
    for name, value in values.items():
        by_group = name not in _NOT_BY_GROUP
        arrays[name] = np.full(count, value, dtype=float) if by_group else np.asarray(value)
    return arrays
