"""A term, together with the linear expression on which it acts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.operators import Operator
from ssncompare.space.scale import ROUNDING
from ssncompare.statement.terms.base import Term, Values


@dataclass(frozen=True, eq=False)
class Part:
    """g(v) with v = Σ operators[name] · fields[name] + offset."""

    term: Term
    operators: Mapping[str, Operator]
    offset: Values = 0.0

    @property
    def size(self) -> int:
        return next(iter(self.operators.values())).shape[0]

    def argument(self, fields: Fields) -> Array:
        return self.change(fields) + self.offset

    def change(self, fields: Fields) -> Any:
        """The change of v under a change of the fields."""
        return sum(operator @ fields[name] for name, operator in self.operators.items())

    def value(self, fields: Fields) -> float:
        """A violated constraint does not count here, because the judge measures it apart."""
        return float(self.term.value(self.term.project(self.argument(fields))).sum())

    def rounding(self, roundings: Mapping[str, Array]) -> Any:
        """How far v can be off, given that for each field."""
        products = (operator @ roundings[name] for name, operator in self._magnitudes.items())
        return sum(products) + ROUNDING * np.abs(self.offset)

    @cached_property
    def transposes(self) -> dict[str, Operator]:
        return {name: operator.T for name, operator in self.operators.items()}

    @cached_property
    def _magnitudes(self) -> dict[str, Operator]:
        return {name: abs(operator) for name, operator in self.operators.items()}


def multiplier_name(index: int) -> str:
    """The field that holds the multiplier λ ∈ ∂g(v) of a statement's part."""
    return f"multiplier_{index}"
