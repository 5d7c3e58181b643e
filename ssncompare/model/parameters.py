"""The numbers that a model's formulas know by name: those of [parameters] and of [data]."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ssncompare.errors import InputError, located, warn_without_effect
from ssncompare.model.document import TOP_LEVEL_KEYS
from ssncompare.model.fields import to_number
from ssncompare.model.formula import NAMED_NUMBERS, Formula
from ssncompare.model.tables import Table

_TAKEN = re.compile(r"[xyzrtsn]|[xu]\d+|(?i:pi)|π|and|or|not")


class _CircleError(InputError):
    pass


class _Numbers(Mapping[str, float]):
    """Each is worked out when a formula first asks for it, so their order does not matter."""

    def __init__(self, parameters: Mapping[str, Any], data: Mapping[str, Any]) -> None:
        self._parameters, self._given = parameters, {**data, **parameters}
        self._values: dict[str, float] = {}
        self._pending: list[str] = []
        self.used: set[str] = set()

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __getitem__(self, name: str) -> float:
        number = self.value(name)
        self.used.add(name)
        return number

    def value(self, name: str) -> float:
        """Raises `KeyError` for a key of [data] that is no number, such as a function of x."""
        if name in self._pending:
            circle = " → ".join([*self._pending[self._pending.index(name) :], name])
            raise _CircleError(f"'{name}' is defined by itself: {circle}")
        if name not in self._values:
            given = self._given[name]
            self._pending.append(name)
            try:
                self._values[name] = self._evaluated(name, given)
            finally:
                self._pending.pop()
        return self._values[name]

    def _evaluated(self, name: str, given: Any) -> float:
        try:
            if name in self._parameters and isinstance(given, str):
                Formula(given).require_variables([])
            number = to_number(given)
        except _CircleError:
            raise
        except InputError:
            if name in self._parameters:
                raise
            raise KeyError(name) from None
        if np.isnan(number) or (name in self._parameters and np.isinf(number)):
            raise InputError(f"'{name}' is {number}, which is not finite")
        return number


@contextmanager
def named_numbers(parameters: Mapping[str, Any], data: Any, schema: type[Table]) -> Iterator[None]:
    """Let the formulas that are read inside use these names. `schema` is that of [data]."""
    given = {str(k).strip().lower(): v for k, v in data.items()} if isinstance(data, dict) else {}
    keys = {name: given.get(name.lower(), f.default) for name, f in schema.model_fields.items()}
    numbers = _Numbers(parameters, keys)
    token = NAMED_NUMBERS.set(numbers)
    try:
        for name in parameters:
            with located(f"parameters.{name}"):
                _check_name(name, keys)
        for name in parameters:
            with located(f"parameters.{name}"):
                numbers.value(name)
        yield
    finally:
        NAMED_NUMBERS.reset(token)
    for name in parameters:
        if name not in numbers.used:
            warn_without_effect(f"parameters.{name}", "no formula uses it")


def _check_name(name: str, data: Mapping[str, Any]) -> None:
    if not name.isidentifier():
        raise InputError("a name has only letters, digits and _, and does not start with a digit")
    if _TAKEN.fullmatch(name):
        raise InputError(f"'{name}' already has a meaning in formulas; choose another name")
    if name in TOP_LEVEL_KEYS:
        raise InputError(f"'{name}' is a key of the model file; choose another name")
    if name in data and str(data[name]).strip() != name:
        raise InputError(
            f"'{name}' is also a key of [data]. Give it there alone, for formulas know the numbers "
            "of [data] too, or choose another name"
        )
