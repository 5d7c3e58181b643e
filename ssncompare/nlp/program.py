"""One statement of a sparse convex program, which becomes both a CasADi and a Pyomo model.

A problem states it in its own units, and names the typical size of each variable. IPOPT's
tolerances are absolute, so it gets the program in variables, rows and an objective of order one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields, Indices, Sparse
from ssncompare.linalg.stiffness import inclusions_of
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable

ProblemT = TypeVar("ProblemT")
Values = Array | float


@dataclass(frozen=True, eq=False)
class Variable:
    """x = origin + unit · v, where IPOPT sees v."""

    columns: Indices
    unit: Values
    origin: Values


class Rows(NamedTuple):
    indices: Indices
    unit: Array


class Curved(NamedTuple):
    """The rows gain factors · function(x), with the function in CasADi's or Pyomo's symbols."""

    rows: Indices
    factors: Array
    variable: Variable
    """With an entry, a unit and an origin for each of the rows."""
    function: Callable[[Any, Any], Any]


@dataclass
class Optimum:
    """IPOPT's last iterate, in the problem's units."""

    scaled: Array
    scaled_multipliers: Array
    objective_unit: float

    def value(self, variable: Variable) -> Array:
        return variable.origin + variable.unit * self.scaled[variable.columns]

    def multipliers(self, rows: Rows) -> Array:
        """For the Lagrangian objective + λᵀ rows."""
        return self.objective_unit * self.scaled_multipliers[rows.indices] / rows.unit


@dataclass
class Program:
    """Collects variables, costs and constraints. Set `fields`, and return it."""

    objective_unit: float
    """A typical variable's share of the objective."""
    options: dict[str, Any] = field(default_factory=dict)
    fields: Callable[[Optimum], Fields] = lambda _: {}

    def __post_init__(self) -> None:
        self._columns: dict[str, Any] = {name: np.empty(0) for name in ("lower", "upper", "start")}
        self._gradient, self._hessian = np.empty(0), sparse.csr_array((0, 0))
        self._matrix, self._lower, self._upper = sparse.csr_array((0, 0)), np.empty(0), np.empty(0)
        self._balls = np.empty((0, 0), dtype=int)
        self._curved: list[Curved] = []
        self._deviations: dict[Variable, Variable] = {}

    def variable(
        self,
        size: int,
        unit: Values = 1.0,
        *,
        origin: Values = 0.0,
        lower: Values = -np.inf,
        upper: Values = np.inf,
        start: Values | None = None,
    ) -> Variable:
        """`unit` is its typical distance from `origin`, where it starts by default."""
        given = {"lower": lower, "upper": upper, "start": origin if start is None else start}
        for name, values in given.items():
            scaled = np.broadcast_to((values - origin) / unit, size)
            self._columns[name] = np.r_[self._columns[name], scaled]
        self._gradient = np.r_[self._gradient, np.zeros(size)]
        count = len(self._gradient)
        self._hessian.resize((count, count))
        self._matrix.resize((len(self._lower), count))
        return Variable(np.arange(count - size, count), unit, origin)

    def add_cost(
        self,
        x: Variable,
        hessian: Sparse | Values = 0.0,
        gradient: Values = 0.0,
        centre: Values = 0.0,
    ) -> None:
        """Add ½ (x − centre)ᵀ hessian (x − centre) + gradient · x. A vector is a diagonal."""
        if parts := inclusions_of(hessian):
            assert not np.any(centre) and not np.any(x.origin)
            _, deviation = self.product(hessian, x)
            self.add_cost(deviation, parts.forces[parts.nodes])
            hessian = parts.soft
        if not sparse.issparse(hessian):
            hessian = sparse.diags_array(np.full(x.columns.size, hessian), format="csr")
        spread, offset = self._spread(x), np.full(x.columns.size, x.origin - centre)
        self._hessian += spread.T @ hessian @ spread / self.objective_unit
        self._gradient += spread.T @ (hessian @ offset + gradient) / self.objective_unit

    def product(self, matrix: Sparse, x: Variable) -> dict[Variable, Sparse]:
        """Blocks that add up to matrix · x. Stiff inclusions get their deviations as variables."""
        if (parts := inclusions_of(matrix)) is None:
            return {x: matrix}
        if x not in self._deviations:
            count = len(parts.nodes)
            origin = parts.deviation @ np.full(x.columns.size, x.origin)
            unit = x.unit * parts.softening[parts.nodes]
            self._deviations[x] = self.variable(count, unit, origin=origin)
            self.constrain({x: parts.deviation, self._deviations[x]: -sparse.eye_array(count)})
        return {x: parts.soft, self._deviations[x]: parts.forces}

    def constrain(
        self,
        blocks: Mapping[Variable, Sparse],
        *,
        lower: Values = 0.0,
        upper: Values = 0.0,
        unit: Values | None = None,
    ) -> Rows:
        """Require lower ≤ Σ matrix · x ≤ upper. By default a row's unit is its largest entry."""
        for x, block in dict(blocks).items():
            if parts := inclusions_of(block):
                blocks = {**blocks, **self.product(block, x)}
                unit = None if unit is None else unit * parts.softening
        matrix = sparse.csr_array(sum(block @ self._spread(x) for x, block in blocks.items()))
        offset = sum(block @ np.full(x.columns.size, x.origin) for x, block in blocks.items())
        units = np.full(
            matrix.shape[0], abs(matrix).max(axis=1).toarray() if unit is None else unit
        )
        self._matrix = sparse.vstack([self._matrix, sparse.diags_array(1 / units) @ matrix], "csr")
        self._lower = np.r_[self._lower, (lower - offset) / units]
        self._upper = np.r_[self._upper, (upper - offset) / units]
        return Rows(np.arange(len(self._lower) - len(units), len(self._lower)), units)

    def add_function(
        self, rows: Rows, at: Indices, factors: Array, x: Variable, function: Any
    ) -> None:
        """Add factors · function(library, x) to some rows, entry by entry. That is not convex."""
        some = Variable(
            x.columns[at], *(np.full(x.columns.size, v)[at] for v in (x.unit, x.origin))
        )
        self._curved.append(Curved(rows.indices[at], factors / rows.unit[at], some, function))

    def keep_in_balls(self, x: Variable, components: int) -> None:
        """Bound vectors, stored one component after another, by the variable's unit."""
        self._balls = x.columns.reshape(components, -1)

    def close_gap_to(self, gap: float) -> None:
        """Ask for a duality gap, in the problem's units, by each bound's share of it."""
        bounded = np.isfinite(self._columns["lower"]) | np.isfinite(self._columns["upper"])
        pairs = bounded.sum() + np.sum(self._lower < self._upper) + self._balls.shape[1]
        share = float(gap / self.objective_unit / max(pairs, 1))
        self.options = {"compl_inf_tol": share, "mu_min": min(share / 100, 1e-14)} | self.options

    def in_casadi(self) -> CasadiNlp:
        nlp = CasadiNlp(options=self._options())
        v = nlp.variable(len(self._gradient), **self._columns)
        nlp.objective = casadi.dot(v, casadi_matrix(self._hessian / 2) @ v + self._gradient)
        body = casadi.densify(casadi_matrix(self._matrix) @ v)
        for indices, factors, x, function in self._curved:
            values = function(
                casadi, casadi.DM(x.origin) + casadi.DM(x.unit) * v[x.columns.tolist()]
            )
            body[indices.tolist()] += casadi.DM(factors) * values
        rows = nlp.constrain(body, lower=self._lower, upper=self._upper)
        if self._balls.size:
            # With the bound at 0 rather than 1, IPOPT's slack keeps its digits as it nears it.
            nlp.constrain(1 - sum(v[part.tolist()] ** 2 for part in self._balls), upper=np.inf)
        nlp.fields = lambda end: self._fields(end.value(v), end.multipliers(rows))
        return nlp

    def in_pyomo(self) -> PyomoNlp:
        model = pyo.ConcreteModel()
        model.v = v = pyomo_variable(len(self._gradient), **self._columns)
        terms = zip(pyomo_product(self._hessian / 2, v), self._gradient.tolist(), strict=True)
        model.cost = pyo.Objective(expr=sum(v[i] * (row + g) for i, (row, g) in enumerate(terms)))
        bodies = list(pyomo_product(self._matrix, v))
        for indices, factors, x, function in self._curved:
            columns = np.c_[indices, x.columns].tolist()
            numbers = np.c_[factors, x.origin, x.unit].tolist()
            for (row, column), (factor, origin, unit) in zip(columns, numbers, strict=True):
                bodies[row] = bodies[row] + factor * function(pyo, origin + unit * v[column])
        lower, upper, balls = self._lower.tolist(), self._upper.tolist(), self._balls.T.tolist()
        model.rows = pyo.Constraint(
            range(len(bodies)), rule=lambda _, i: (lower[i], bodies[i], upper[i])
        )
        model.balls = pyo.Constraint(
            range(len(balls)), rule=lambda _, i: sum(v[k] ** 2 for k in balls[i]) <= 1
        )
        return PyomoNlp(
            model,
            lambda end: self._fields(end.value(v), end.multipliers(model.rows)),
            self._options(),
        )

    def _spread(self, x: Variable) -> Sparse:
        """The matrix from all of IPOPT's variables to x − origin."""
        size = x.columns.size
        entries = np.full(size, x.unit, dtype=float), x.columns, np.arange(size + 1)
        return sparse.csr_array(entries, shape=(size, len(self._gradient)))

    def _fields(self, scaled: Array, multipliers: Array) -> Fields:
        return self.fields(Optimum(scaled, multipliers, self.objective_unit))

    def _options(self) -> dict[str, Any]:
        linear, smooth = not self._curved, not self._balls.size
        constant = {"jac_c": linear, "jac_d": smooth, "hessian": linear and smooth}
        return {f"{name}_constant": "yes" for name in constant if constant[name]} | self.options


def in_both_languages(
    state: Callable[[ProblemT], Program],
) -> tuple[Callable[[ProblemT], CasadiNlp], Callable[[ProblemT], PyomoNlp]]:
    """A problem's `casadi_nlp` and `pyomo_nlp`."""
    return lambda problem: state(problem).in_casadi(), lambda problem: state(problem).in_pyomo()
