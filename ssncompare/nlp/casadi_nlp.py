"""An NLP written in CasADi."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse


@dataclass
class CasadiSolution:
    """IPOPT's last iterate."""

    variables: Any
    x: Array
    all_multipliers: Array

    def value(self, expression: Any) -> Array:
        """The value of an expression in the variables; a column comes back as a flat array."""
        value = casadi.Function("value", [self.variables], [expression])(self.x).full()
        return value[:, 0] if value.shape[1] == 1 else value

    def multipliers(self, rows: slice) -> Array:
        """The multipliers λ of some constraints, for the Lagrangian objective + λᵀ constraints."""
        return self.all_multipliers[rows]


@dataclass
class CasadiNlp:
    """Collects variables and constraints. Set `objective` and `fields`, and return it.

    IPOPT's tolerance is absolute, so scale the NLP: variables, constraint rows and each variable's
    share of the objective's gradient should all be of order one, whatever the grid.
    """

    symbols: Any = casadi.MX
    """`casadi.MX` suits sparse matrix products, and `casadi.SX` small scalar expressions."""
    objective: Any = 0
    fields: Callable[[CasadiSolution], Fields] = lambda _: {}
    """Turns IPOPT's solution into the fields that the problem judges."""
    options: dict[str, Any] = field(default_factory=dict)
    """IPOPT options for this NLP; those in the model's [options.ipopt] override them."""
    _variables: list[tuple[Any, Array, Array, Array]] = field(default_factory=list, init=False)
    _constraints: list[tuple[Any, Array, Array]] = field(default_factory=list, init=False)

    def variable(
        self,
        size: int = 1,
        *,
        lower: Array | float = -np.inf,
        upper: Array | float = np.inf,
        start: Array | float = 0.0,
    ) -> Any:
        """A new column of variables."""
        symbol = self.symbols.sym(f"v{len(self._variables)}", size)
        self._variables.append((symbol, _fill(lower, size), _fill(upper, size), _fill(start, size)))
        return symbol

    def constrain(
        self, expression: Any, *, lower: Array | float = 0.0, upper: Array | float = 0.0
    ) -> slice:
        """Require lower ≤ expression ≤ upper, by default equality with 0. Returns its rows."""
        first, size = sum(len(row[1]) for row in self._constraints), expression.numel()
        self._constraints.append((casadi.vec(expression), _fill(lower, size), _fill(upper, size)))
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


def casadi_matrix(matrix: Sparse) -> Any:
    """A SciPy sparse matrix as a sparse CasADi constant."""
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return casadi.DM(pattern, matrix.data.tolist())


def _fill(values: Array | float, size: int) -> Array:
    return np.broadcast_to(np.asarray(values, dtype=float).ravel(), size)
