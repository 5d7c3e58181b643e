"""An NLP written in CasADi."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import casadi
import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.errors import InputError
from ssncompare.nlp.engines import Termination
from ssncompare.nlp.named import Slot, named_fields


@dataclass
class CasadiSolution:
    """IPOPT's last iterate."""

    variables: Any
    x: Array
    all_multipliers: Array
    all_bound_multipliers: Array

    def value(self, expression: Any) -> Array:
        """The value of an expression in the variables; a column comes back as a flat array."""
        value = casadi.Function("value", [self.variables], [expression])(self.x).full()
        return value[:, 0] if value.shape[1] == 1 else value

    def multipliers(self, rows: slice) -> Array:
        """The multipliers λ of some constraints, for the Lagrangian objective + λᵀ constraints."""
        return self.all_multipliers[rows]

    def bound_multipliers(self, variable: Any) -> Array:
        """Those of a variable's own bounds: positive at the upper, and negative at the lower."""
        return replace(self, x=self.all_bound_multipliers).value(variable)


@dataclass
class CasadiNlp:
    """Collects variables and constraints. Set `objective`, and return it.

    IPOPT's tolerance is absolute, so scale the NLP: variables, constraint rows and each variable's
    share of the objective's gradient should all be of order one, whatever the grid.
    """

    symbols: Any = casadi.MX
    """`casadi.MX` suits sparse matrix products, and `casadi.SX` small scalar expressions."""
    objective: Any = 0
    fields: Callable[[CasadiSolution], Fields] | None = None
    """Turns IPOPT's solution into the fields that the problem judges; else the named variables."""
    options: dict[str, Any] = field(default_factory=dict)
    """IPOPT options for this NLP; those in the model's [options.ipopt] override them."""
    slots: dict[str, Slot] = field(default_factory=dict, init=False)
    sense: ClassVar[int] = 1
    _variables: list[tuple[Any, Array, Array, Array]] = field(default_factory=list, init=False)
    _constraints: list[tuple[Any, Array, Array]] = field(default_factory=list, init=False)

    def variable(
        self,
        size: int = 1,
        *,
        lower: Array | float = -np.inf,
        upper: Array | float = np.inf,
        start: Array | float = 0.0,
        name: str = "",
    ) -> Any:
        """A new column of variables."""
        if name in self.slots:
            raise InputError(f"two variables are called '{name}'")
        if name:
            first = sum(len(column[1]) for column in self._variables)
            self.slots[name] = Slot.at(np.arange(first, first + size))
        symbol = self.symbols.sym(f"v{len(self._variables)}", size)
        self._variables.append((symbol, _fill(lower, size), _fill(upper, size), _fill(start, size)))
        return symbol

    def constrain(
        self, expression: Any, *, lower: Array | float = 0.0, upper: Array | float = 0.0
    ) -> slice:
        """Require lower ≤ expression ≤ upper, by default equality with 0. Returns its rows.

        A matrix takes its rows column by column.
        """
        first, size = sum(len(row[1]) for row in self._constraints), expression.numel()
        bounds = (_by_columns(bound, expression.shape) for bound in (lower, upper))
        self._constraints.append((casadi.vec(expression), next(bounds), next(bounds)))
        return slice(first, first + size)

    def stacked(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The expressions and the numbers, under the names that `casadi.nlpsol` gives them."""
        symbols, lower, upper, start = zip(*self._variables, strict=True)
        none = self.symbols(0, 1), np.empty(0), np.empty(0)
        rows, row_lower, row_upper = zip(none, *self._constraints, strict=True)
        expressions = {
            "x": casadi.vertcat(*symbols),
            "f": self.symbols(self.objective),
            "g": casadi.densify(casadi.vertcat(*rows)),
        }
        numbers = {"lbx": lower, "ubx": upper, "x0": start, "lbg": row_lower, "ubg": row_upper}
        return expressions, {name: np.concatenate(parts) for name, parts in numbers.items()}

    def read(self, end: Termination) -> Fields:
        if self.fields is None:
            return named_fields(self.slots, end.x)
        x = casadi.vertcat(*(column[0] for column in self._variables))
        return self.fields(CasadiSolution(x, end.x, end.multipliers, end.bound_multipliers))


def casadi_matrix(matrix: Sparse) -> Any:
    """A SciPy sparse matrix as a sparse CasADi constant."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


def _fill(values: Array | float, size: int) -> Array:
    return np.broadcast_to(np.asarray(values, dtype=float).ravel(), size)


def _by_columns(values: Array | float, shape: tuple[int, int]) -> Array:
    """A bound in the order of `casadi.vec`. A flat one is in that order already."""
    array = np.asarray(values, dtype=float)
    try:
        if array.ndim < 2 or (1 in shape and 1 in array.shape):
            return _fill(array, shape[0] * shape[1])
        return np.broadcast_to(array, shape).ravel("F")
    except ValueError:
        raise InputError(
            f"a bound has the shape {array.shape}, and its constraint {shape}"
        ) from None
