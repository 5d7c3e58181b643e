"""Minimal invasion as a sparse quadratic program in the state, the wells' rates and c."""

from itertools import pairwise
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from ssncompare.arrays import Array, Fields, Indices, Sparse
from ssncompare.nlp.casadi_nlp import CasadiNlp, casadi_matrix
from ssncompare.nlp.ipopt import QUADRATIC_PROGRAM
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_product, pyomo_variable
from ssncompare.problems.minimal_invasion.problem import MinimalInvasion
from ssncompare.space.sample import NEGLIGIBLE

_OPTIONS: dict[str, Any] = QUADRATIC_PROGRAM | {
    # Nodes beside an active one are nearly active, and keep a multiplier until the barrier is tiny.
    "compl_inf_tol": 1e-14,
    "mu_min": 1e-16,
    # The restoration phase shows that data are infeasible by converging. It must not be left
    # early, and it stalls at the tolerances above.
    "required_infeasibility_reduction": 1e-3,
    "resto.mu_strategy": "monotone",
    "resto.tol": 1e-8,
    "resto.mu_min": 1e-14,
    "resto.compl_inf_tol": 1e-4,
    # A pull towards its start would pass off data that need very large rates as infeasible.
    "resto_proximity_weight": 1e-5,
    "constr_mult_init_max": 0.0,  # Saves the factorisation for a first guess of the multipliers.
    "mumps_pivot_order": 6,  # QAMD, which both engines have.
    "mumps_scaling": 0,
}
_COLUMN_ENTRIES = 100
_EQUATION_WEIGHT = 100.0
"""The largest entry in an equation's row. It leads MUMPS to pair each state with its equation."""


class Scaled:
    """The program's numbers, with y, u and c in the units that the data suggest.

    The variables are y and v, which holds copies of each rate and of c: see `_split_columns`.
    """

    def __init__(self, problem: MinimalInvasion) -> None:
        self.problem, operator, bounds = problem, problem.operator, problem.bounds
        self.state_unit = problem.responses.level
        # u and c scale with the excess that they must remove, which may be far below the state.
        share = max(problem.responses.uncontrolled.max() / self.state_unit, NEGLIGIBLE)
        self.objective_unit = 2 * share**2 * problem.objective_size()
        wells, c_unit = problem.wells.shape[1], self.objective_unit**0.5
        self.units = np.r_[np.full(wells, share * problem.control_size), c_unit]
        costs = np.r_[np.full(wells, problem.alpha), 1.0] * self.units**2 / self.objective_unit

        row_factor = _EQUATION_WEIGHT / operator.row_sizes
        self.row_scale = row_factor * operator.weights / self.state_unit
        pumping = sparse.diags_array(self.row_scale) @ problem.wells
        slopes = sparse.csc_array(bounds.slopes[:, None] / self.state_unit)
        columns = sparse.block_diag([pumping, slopes]) @ sparse.diags_array(self.units)
        split, self.originals = _split_columns(columns)
        self.copies = np.bincount(self.originals)
        self.costs = (costs / self.copies)[self.originals]

        self.state_matrix = sparse.diags_array(row_factor) @ operator.stiffness
        self.well_matrix, self.slope_matrix = split[: problem.unknowns], split[problem.unknowns :]
        self.source = self.row_scale * problem.source
        self.limits = bounds.limits / self.state_unit
        identity = sparse.eye_array(len(self.originals), format="csr")
        linked = np.flatnonzero(np.diff(self.originals) == 0)
        self.links = _EQUATION_WEIGHT * (identity[linked] - identity[linked + 1])
        """Its rows make the copies equal."""

    def fields(self, y: Array, v: Array, equation: Array, bounds: Array) -> Fields:
        """The last two are the multipliers of those constraints."""
        problem, unit = self.problem, self.objective_unit
        values = self.units * np.bincount(self.originals, v) / self.copies
        return {
            "state": self.state_unit * y,
            "adjoint": unit * self.row_scale * equation / problem.operator.weights,
            "control": values[:-1],
            "c": float(values[-1]),
            "multiplier": unit * bounds / (self.state_unit * problem.bounds.weights),
        }


def _split_columns(matrix: Sparse) -> tuple[Sparse, Indices]:
    """Cut each column into short ones, and say which column each of those came from.

    MUMPS stops pairing each state with its equation as soon as it sees one dense column. The
    zero diagonal then delays most pivots, and the factorisation is over ten times slower.
    """
    matrix = sparse.csc_array(matrix).sorted_indices()
    starts = [
        range(first, max(end, first + 1), _COLUMN_ENTRIES) for first, end in pairwise(matrix.indptr)
    ]
    pointers = np.r_[np.concatenate(starts), matrix.nnz]
    shape = matrix.shape[0], len(pointers) - 1
    split = sparse.csc_array((matrix.data, matrix.indices, pointers), shape=shape)
    return split.tocsr(), np.repeat(np.arange(len(starts)), [len(part) for part in starts])


def casadi_nlp(problem: MinimalInvasion) -> CasadiNlp:
    scaled, nlp = Scaled(problem), CasadiNlp(options=_OPTIONS)
    y, v = nlp.variable(problem.unknowns), nlp.variable(len(scaled.costs))
    nlp.objective = casadi.dot(scaled.costs / 2, v**2)
    equation = nlp.constrain(
        casadi_matrix(scaled.state_matrix) @ y - casadi_matrix(scaled.well_matrix) @ v,
        lower=scaled.source,
        upper=scaled.source,
    )
    bounds = nlp.constrain(
        casadi_matrix(problem.bounds.selection) @ y - casadi_matrix(scaled.slope_matrix) @ v,
        lower=-np.inf,
        upper=scaled.limits,
    )
    nlp.constrain(casadi_matrix(scaled.links) @ v)
    nlp.fields = lambda s: scaled.fields(
        s.value(y), s.value(v), s.multipliers(equation), s.multipliers(bounds)
    )
    return nlp


def pyomo_nlp(problem: MinimalInvasion) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    model.y = y = pyomo_variable(problem.unknowns)
    model.v = v = pyomo_variable(len(scaled.costs))
    model.cost = pyo.Objective(expr=sum(scaled.costs[k] / 2 * v[k] ** 2 for k in v))
    transport, pumping = pyomo_product(scaled.state_matrix, y), pyomo_product(scaled.well_matrix, v)
    model.equation = pyo.Constraint(
        range(problem.unknowns), rule=lambda _, i: transport[i] - pumping[i] == scaled.source[i]
    )
    observed = pyomo_product(problem.bounds.selection, y)
    allowance = pyomo_product(scaled.slope_matrix, v)
    model.bounds = pyo.Constraint(
        range(len(observed)), rule=lambda _, j: observed[j] - allowance[j] <= scaled.limits[j]
    )
    links = pyomo_product(scaled.links, v)
    model.links = pyo.Constraint(range(len(links)), rule=lambda _, k: links[k] == 0)
    return PyomoNlp(
        model,
        lambda s: scaled.fields(
            s.value(y), s.value(v), s.multipliers(model.equation), s.multipliers(model.bounds)
        ),
        _OPTIONS,
    )
