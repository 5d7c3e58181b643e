"""Two smooth programs for the nonsmooth problem.

Where Λu is a vector, the primal form t² ≥ |Λu|² is degenerate in every rigid zone, so IPOPT gets
the dual: minimise ½ a(u, u) subject to A u + Λ*(gλ) = f and |λ|² ≤ 1.

Where Λu is a scalar (friction, and 1D), the split Λu = p − m with p, m ≥ 0 gives a smaller
quadratic program, whose multipliers are λ.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.stiffness import soft_diagonal
from ssncompare.nlp.dual_energy import dual_program
from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.nlp.statements import EnergyProgram, Scaling
from ssncompare.problems.total_variation.problem import TotalVariation
from ssncompare.statement.terms.radial import GroupNorm

# QAMD is MUMPS's quickest ordering here, and its weighted matching only costs time.
_MUMPS = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}
_CONTRAST = 1e3


def program(problem: TotalVariation[Any]) -> Program:
    statement, (scaling, options) = problem.statement, _scaling_and_options(problem)
    if isinstance(statement.parts[0].term, GroupNorm):
        nlp = dual_program(statement, scaling, options)
    else:
        nlp = EnergyProgram(statement, scaling, options).program
    stated_fields = nlp.fields
    nlp.fields = lambda optimum: problem.from_statement(stated_fields(optimum))
    return nlp


def _scaling_and_options(problem: TotalVariation[Any]) -> tuple[Scaling, dict[str, Any]]:
    statement, cells, typical = problem.statement, problem.cells, _typical_state(problem)
    hessian, ones = statement.hessian.matrix, np.ones(problem.unknowns)
    energy = (statement.energy_norm(typical) or 1e-6 * statement.energy_norm(ones)) ** 2
    share = energy / max(problem.unknowns, len(cells.weights))
    unit = float(np.sqrt(share / soft_diagonal(hessian).mean()))
    # Scaling the free state down until it pays gives a lower bound on the solution's energy.
    surplus = statement.load @ typical - cells.weights @ cells.lengths(cells.matrix @ typical)
    gap = 3e-11 * np.clip(surplus / energy, 1e-2, 1) ** 2
    # In a rigid zone IPOPT's dual infeasibility is Λu and adds to the gap, so it must be as
    # small, as far as the rounding of the gradient's largest terms allows.
    rounding = 20 * np.finfo(float).eps * (abs(hessian) @ abs(typical)).max() * unit / share
    options = _MUMPS | {"tol": float(max(gap, rounding, 1e-12)), "mu_min": float(gap / 3)}
    strains = {0: problem.free_strain or unit}
    return Scaling({"x": unit}, {"x": typical}, share, gap * energy, term_units=strains), options


def _typical_state(problem: TotalVariation[Any]) -> Array:
    """That for g = 0, unless a soft region inflates it: there g may be all that holds the flow."""
    statement, cells = problem.statement, problem.cells
    hessian, load = statement.hessian.matrix, statement.load
    diagonal = soft_diagonal(hessian)
    contrast = diagonal.max() / diagonal.min()
    if not (problem.free_strain > 0 and contrast > _CONTRAST):
        return problem.free_state
    # In turn, g acts as the viscosity that it would be at ever smaller strains.
    plastic = cells.matrix.T @ sparse.diags_array(cells.entry_weights) @ cells.matrix
    strains = problem.free_strain / np.geomspace(1, contrast, 4)
    states = [Cholesky().factorise(hessian + plastic / s).solve(load) for s in strains]

    def promise(x: Array) -> float:
        """The root of what a multiple of x gains, or minus the share by which it loses."""
        work = load @ x
        friction = cells.weights @ cells.lengths(cells.matrix @ x)
        return (work - friction) / (statement.energy_norm(x) if work > friction else friction)

    return max([problem.free_state, *states], key=promise)


casadi_nlp, pyomo_nlp = in_both_languages(program)
