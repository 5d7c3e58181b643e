"""Minimal invasion as a sparse quadratic program in the state, the wells' rates and c."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Fields, Indices, Sparse
from ssncompare.nlp.program import Optimum, Program, in_both_languages
from ssncompare.problems.minimal_invasion.problem import MinimalInvasion

_OPTIONS: dict[str, Any] = {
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


def program(problem: MinimalInvasion) -> Program:
    """The variables are y and v, which holds copies of each rate and of c: see `_split_columns`."""
    operator, bounds, level = problem.operator, problem.bounds, problem.responses.level
    # u and c scale with the excess that they must remove, which may be far below the state.
    share, wells = max(problem.responses.uncontrolled.max() / level, 1e-3), problem.wells.shape[1]
    qp = Program(share**2 * level * problem.multiplier_size, dict(_OPTIONS))
    units = np.r_[np.full(wells, share * problem.data_size), qp.objective_unit**0.5]
    pumping = sparse.diags_array(operator.weights) @ problem.wells
    split, originals = _split_columns(
        sparse.block_diag([pumping, sparse.csc_array(bounds.slopes[:, None])])
    )
    level = _state_unit(problem)
    copies, load = np.bincount(originals), operator.weights * problem.source
    y, v = qp.variable(problem.unknowns, level), qp.variable(len(originals), units[originals])
    qp.add_cost(v, (np.r_[np.full(wells, problem.alpha), 1.0] / copies)[originals])
    equation = qp.constrain(
        {y: operator.stiffness, v: -split[: problem.unknowns]},
        lower=load,
        upper=load,
        unit=level * operator.row_sizes / _EQUATION_WEIGHT,
    )
    blocks = {y: bounds.selection, v: -split[problem.unknowns :]}
    limits = qp.constrain(blocks, lower=-np.inf, upper=bounds.limits, unit=level)
    identity, linked = (
        sparse.eye_array(len(originals), format="csr"),
        np.flatnonzero(np.diff(originals) == 0),
    )
    qp.constrain(
        {v: identity[linked] - identity[linked + 1]},
        unit=units[originals[linked]] / _EQUATION_WEIGHT,
    )

    def fields(optimum: Optimum) -> Fields:
        values = np.bincount(originals, optimum.value(v)) / copies
        return {
            "state": optimum.value(y),
            "adjoint": optimum.multipliers(equation),
            "control": values[:-1],
            "c": float(values[-1]),
            "multiplier": optimum.multipliers(limits) / bounds.weights,
        }

    qp.fields = fields
    return qp


def _state_unit(problem: MinimalInvasion) -> float:
    """The uncontrolled level, unless least squares shows that the wells cancel nearly all of it."""
    responses, count = problem.responses, problem.wells.shape[1]
    ridge = np.sqrt(problem.alpha * len(responses.wells)) * np.eye(count)
    rates = np.linalg.lstsq(
        np.vstack([responses.wells, ridge]), np.r_[-responses.uncontrolled, np.zeros(count)]
    )[0]
    left = np.abs(responses.uncontrolled + responses.wells @ rates).max()
    return float(np.clip(100 * left, 1e-6 * responses.level, responses.level))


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


casadi_nlp, pyomo_nlp = in_both_languages(program)
