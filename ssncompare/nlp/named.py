"""An NLP's variables by name, which are the fields of a model that defines none."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields, Indices
from ssncompare.errors import InputError
from ssncompare.result import real_part


class Slot(NamedTuple):
    """Where a variable's entries stand in IPOPT's vector x."""

    positions: Indices
    """In the variable's shape. An entry that IPOPT does not get has −1."""
    constants: Array
    """The values of such entries."""
    fixed: Array
    """Whether the model has fixed the entry, rather than left it unused."""

    @classmethod
    def at(cls, positions: Indices) -> "Slot":
        return cls(positions, np.zeros(positions.shape), np.zeros(positions.shape, dtype=bool))

    def read(self, x: Array) -> Array:
        return np.where(self.positions >= 0, x[self.positions], self.constants)

    def shaped(self, name: str, values: Any) -> Array:
        """A solver's field in the variable's shape."""
        array = np.asarray(real_part(f"the field '{name}'", values), dtype=float)
        shape = self.positions.shape
        # A flat field does not say whether a matrix runs by rows or by columns.
        if array.size != self.positions.size or (len(shape) > 1 and array.shape != shape):
            raise InputError(
                f"the field '{name}' has the shape {array.shape}, and the NLP's variable {shape}"
            )
        return array.reshape(shape)


def named_fields(slots: Mapping[str, Slot], x: Array) -> Fields:
    if not slots:
        raise InputError(
            "the NLP has neither `fields` nor a named variable; give CasadiNlp.variable a `name`, "
            "or return an Opti together with a dict of its variables"
        )
    return {name: slot.read(x) for name, slot in slots.items()}
