"""An NLP written in Pyomo, and its bridge to IPOPT.

Pyomo's own routes to IPOPT need an executable or a compiled ASL library, and pip brings neither.
So Pyomo writes its .nl file, and CasADi reads that and supplies the derivatives.
"""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression
from pyomo.repn.plugins.nl_writer import NLWriter
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse


@dataclass
class PyomoSolution:
    """IPOPT's last iterate, which the model's variables now hold too."""

    by_constraint: Any

    def value(self, component: Any) -> Array:
        """The values of a variable or expression, flat, in the order of its index set."""
        # A variable that no expression uses is never sent to IPOPT, and may have no value.
        return np.array([pyo.value(entry, exception=False) or 0.0 for entry in component.values()])

    def multipliers(self, constraint: Any) -> Array:
        """The multipliers λ of a constraint, for the Lagrangian objective + λᵀ bodies."""
        return np.array([self.by_constraint.get(row, 0.0) for row in constraint.values()])


@dataclass
class PyomoNlp:
    """A Pyomo `ConcreteModel` with one objective. Scale it as `CasadiNlp` advises."""

    model: Any
    fields: Callable[[PyomoSolution], Fields]
    """Turns IPOPT's solution into the fields that the problem judges."""
    options: dict[str, Any] = field(default_factory=dict)
    """IPOPT options for this NLP; those in the model's [options.ipopt] override them."""

    def stacked(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The expressions and the numbers, under the names that `casadi.nlpsol` gives them."""
        builder = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.nl")
            with path.open("w", newline="") as file:
                self._written = NLWriter().write(
                    self.model,
                    file,
                    linear_presolve=False,
                    scale_model=False,
                    export_defined_variables=False,
                )
            builder.import_nl(str(path))
        symbolic = casadi.Function(
            "nl", [casadi.vertcat(*builder.x)], [builder.f, casadi.vertcat(*builder.g)]
        )
        x = casadi.SX.sym("x", len(builder.x))
        objective, constraints = symbolic(x)
        numbers = {
            "lbx": builder.x_lb,
            "ubx": builder.x_ub,
            "x0": builder.x_init,
            "lbg": builder.g_lb,
            "ubg": builder.g_ub,
        }
        expressions = {"x": x, "f": objective, "g": casadi.densify(casadi.vec(constraints))}
        return expressions, {name: np.array(part, dtype=float) for name, part in numbers.items()}

    def solution(self, x: Array, multipliers: Array) -> PyomoSolution:
        for variable, value in zip(self._written.variables, x.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        pairs = zip(self._written.constraints, multipliers.tolist(), strict=True)
        return PyomoSolution(ComponentMap(pairs))


def pyomo_variable(
    size: int,
    *,
    lower: Array | float = -np.inf,
    upper: Array | float = np.inf,
    start: Array | float = 0.0,
) -> Any:
    """A `pyo.Var` indexed from 0, with bounds and starting values from arrays."""
    start = np.clip(start, lower, upper)  # Pyomo would warn of each start outside its bounds.
    least, greatest, first = (np.broadcast_to(a, size).tolist() for a in (lower, upper, start))
    return pyo.Var(
        range(size), bounds=lambda _, i: (least[i], greatest[i]), initialize=lambda _, i: first[i]
    )


def pyomo_product(matrix: Sparse | Array, variables: Any) -> Sequence[Any]:
    """matrix · variables, as one linear expression a row. `variables` is indexed from 0."""
    matrix = sparse.csr_array(matrix)
    entries = zip(matrix.data.tolist(), matrix.indices.tolist(), strict=True)
    terms = [MonomialTermExpression((value, variables[column])) for value, column in entries]
    ends = matrix.indptr.tolist()
    return [LinearExpression(terms[ends[row] : ends[row + 1]]) for row in range(matrix.shape[0])]
