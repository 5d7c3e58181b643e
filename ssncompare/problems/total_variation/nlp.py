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
from ssncompare.nlp.program import Program, Variable, in_both_languages
from ssncompare.problems.total_variation.problem import TotalVariation

# QAMD is MUMPS's quickest ordering here, and its weighted matching only costs time.
_MUMPS = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}
_CONTRAST = 1e3


def program(problem: TotalVariation[Any]) -> Program:
    form, term, free = problem.form, problem.cells.term, _typical_state(problem)
    energy = (form.energy_norm(free) or 1e-6 * form.energy_norm(np.ones(problem.unknowns))) ** 2
    share = energy / max(problem.unknowns, len(term.cell_weights))
    unit = float(np.sqrt(share / soft_diagonal(form.hessian).mean()))
    # Scaling the free state down until it pays gives a lower bound on the solution's energy.
    gain = form.load @ free - term.cell_weights @ term.lengths(problem.cells.matrix @ free)
    gap = 3e-11 * np.clip(gain / energy, 1e-2, 1) ** 2
    # In a rigid zone IPOPT's dual infeasibility is Λu and adds to the gap, so it must be as
    # small, as far as the rounding of the gradient's largest terms allows.
    rounding = 20 * np.finfo(float).eps * (abs(form.hessian) @ abs(free)).max() * unit / share
    nlp = Program(
        share, _MUMPS | {"tol": float(max(gap, rounding, 1e-12)), "mu_min": float(gap / 3)}
    )
    x = nlp.variable(problem.unknowns, unit)
    (_dual if term.components > 1 and term.weights.size else _split)(nlp, problem, x)
    nlp.close_gap_to(gap * energy)
    return nlp


def _typical_state(problem: TotalVariation[Any]) -> Array:
    """That for g = 0, unless a soft region inflates it: there g may be all that holds the flow."""
    form, cells, diagonal = problem.form, problem.cells, soft_diagonal(problem.form.hessian)
    contrast = diagonal.max() / diagonal.min()
    if not (problem.free_strain > 0 and contrast > _CONTRAST):
        return problem.free_state
    # In turn, g acts as the viscosity that it would be at ever smaller strains.
    plastic = cells.matrix.T @ sparse.diags_array(cells.term.weights) @ cells.matrix
    strains = problem.free_strain / np.geomspace(1, contrast, 4)
    states = [Cholesky().factorise(form.hessian + plastic / s).solve(form.load) for s in strains]

    def promise(x: Array) -> float:
        """The root of what a multiple of x gains, or minus the share by which it loses."""
        work = form.load @ x
        friction = cells.term.cell_weights @ cells.term.lengths(cells.matrix @ x)
        return (work - friction) / (form.energy_norm(x) if work > friction else friction)

    return max([problem.free_state, *states], key=promise)


def _dual(nlp: Program, problem: TotalVariation[Any], x: Variable) -> None:
    form, term = problem.form, problem.cells.term
    dual = nlp.variable(len(term.weights))
    nlp.add_cost(x, form.hessian)
    nlp.add_cost(dual, gradient=term.weights * term.centre)
    forces = problem.cells.matrix.T @ sparse.diags_array(term.weights)
    unit = x.unit * soft_diagonal(form.hessian) + abs(forces).sum(axis=1)
    rows = nlp.constrain(
        nlp.product(form.hessian, x) | {dual: forces}, lower=form.load, upper=form.load, unit=unit
    )
    count = len(term.cell_weights)
    nlp.keep_in_balls(dual, np.tile(np.arange(count), term.components), np.ones(count))
    # From IPOPT's default the barrier falls too soon, and steps jam on the curved bounds.
    nlp.options["bound_mult_init_val"] = 10.0
    # The balance's multiplier is −u too, and keeps its digits where the viscosity is tiny.
    nlp.fields = lambda optimum: problem.answer(-optimum.multipliers(rows), optimum.value(dual))


def _split(nlp: Program, problem: TotalVariation[Any], x: Variable) -> None:
    form, term, unit = problem.form, problem.cells.term, problem.free_strain or x.unit
    plus, minus = (nlp.variable(len(term.weights), unit, lower=0, start=unit) for _ in range(2))
    nlp.add_cost(x, form.hessian, -form.load)
    nlp.add_cost(plus, gradient=term.weights)
    nlp.add_cost(minus, gradient=term.weights)
    identity = sparse.eye_array(len(term.weights))
    blocks = {x: problem.cells.matrix, plus: -identity, minus: identity}
    rows = nlp.constrain(blocks, lower=term.centre, upper=term.centre, unit=unit)
    nlp.fields = lambda end: problem.answer(end.value(x), end.multipliers(rows) / term.weights)


casadi_nlp, pyomo_nlp = in_both_languages(program)
