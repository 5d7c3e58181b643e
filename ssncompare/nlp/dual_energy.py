"""The dual program of an energy whose one term is a group norm.

    minimise ½ xᵀQ x − Σ w_g d_g · offset_g   subject to   Q x + Λᵀ(w d) = f,   |d_g|² ≤ 1.

It is convex, and no constraint degenerates where a group of Λx + offset vanishes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.linalg.operators import assembled
from ssncompare.linalg.stiffness import soft_diagonal
from ssncompare.nlp.program import Program
from ssncompare.nlp.statements import Scaling
from ssncompare.statement.energy import EnergyStatement
from ssncompare.statement.part import multiplier_name
from ssncompare.statement.terms.radial import GroupNorm

# From IPOPT's default the barrier falls too soon, and steps jam on the curved bounds.
_OPTIONS = {"bound_mult_init_val": 10.0}


def dual_program(
    statement: EnergyStatement, scaling: Scaling, options: Mapping[str, Any]
) -> Program:
    """Its fields are the statement's: `x` and the multiplier w d."""
    (part,) = statement.parts
    term = part.term
    assert isinstance(term, GroupNorm)
    hessian, load, groups = statement.hessian.matrix, statement.load, term.partition
    weights = np.full(part.size, groups.spread(term.weight))
    program = Program(scaling.objective_unit, _OPTIONS | dict(options))
    x, direction = program.variable(statement.size, scaling.units["x"]), program.variable(part.size)
    program.add_cost(x, hessian)
    program.add_cost(direction, gradient=-weights * part.offset)
    forces = assembled(part.operators["x"]).T @ sparse.diags_array(weights)
    unit = x.unit * soft_diagonal(hessian) + abs(forces).sum(axis=1)
    blocks = program.product(hessian, x) | {direction: forces}
    balance = program.constrain(blocks, lower=load, upper=load, unit=unit)
    program.keep_in_balls(direction, np.asarray(term.groups), np.ones(groups.count))
    program.close_gap_to(scaling.gap)
    # The balance's multiplier is −x too, and keeps its digits where Q is tiny.
    program.fields = lambda optimum: {
        "x": -optimum.multipliers(balance),
        multiplier_name(0): weights * optimum.value(direction),
    }
    return program
