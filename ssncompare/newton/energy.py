"""The augmented Lagrangian method for an energy with any terms."""

from collections.abc import Sequence

import numpy as np

from ssncompare.arrays import Array, Fields, LinearMap
from ssncompare.linalg.operators import Operator, assembled
from ssncompare.newton.augmented_lagrangian import (
    AugmentedLagrangian,
    Composite,
    Heuristics,
    Iterate,
)
from ssncompare.newton.log import Log
from ssncompare.newton.method_of_multipliers import Judge, method_of_multipliers
from ssncompare.newton.pieces import multiplier_piece
from ssncompare.newton.sparse_step import SparseStep
from ssncompare.result import Result
from ssncompare.statement.energy import EnergyStatement
from ssncompare.statement.part import multiplier_name
from ssncompare.statement.terms.groups import Groups

HEURISTICS = Heuristics(carry=True, full_steps=3, accuracy=0.5)
FALLBACK = Heuristics(accuracy=0.1)
"""With a line search in every step and the plain Newton derivative, each stage converges."""
COLD_PENALTY, WARM_PENALTY = 10.0, 1e3
"""In units of the penalty that doubles the stiffness of the softest mode that a term sees."""
_POWER_STEPS = 4


def solve_energy(
    statement: EnergyStatement,
    judge: Judge,
    log: Log,
    tolerance: float,
    start: Fields | None = None,
) -> Result:
    """From x = 0, or from a `start` that has `x` and perhaps some multipliers."""
    diagonal, solve = statement.hessian.matrix.diagonal(), statement.hessian.fast.solve
    weights = [
        penalty_weights(part.operators["x"], part.term.partition, diagonal, solve)
        for part in statement.parts
    ]
    form = energy_form(statement, weights)
    system = AugmentedLagrangian(form, SparseStep(form), log, HEURISTICS)
    names = [multiplier_name(index) for index in range(len(statement.parts))]
    if start is None:
        point, penalty = system.start(np.zeros(statement.size)), COLD_PENALTY
    else:
        point, penalty = system.start(start["x"], [*map(start.get, names)]), WARM_PENALTY
    return method_of_multipliers(
        judge, system, point, energy_fields, tolerance, penalty=penalty, fallback=FALLBACK
    )


def energy_form(statement: EnergyStatement, weights: Sequence[Array]) -> Composite:
    """`weights` are those of each part's penalty."""
    pieces = [
        multiplier_piece(part.term, part.operators["x"], each, part.offset)
        for part, each in zip(statement.parts, weights, strict=True)
    ]

    def dual_norm(force: Array) -> float:
        return float(np.sqrt(abs(force @ statement.metric.fast.solve(force))))

    return Composite(statement.hessian.matrix, statement.load, pieces, dual_norm)


def energy_fields(point: Iterate) -> Fields:
    return {"x": point.x} | {multiplier_name(k): each for k, each in enumerate(point.carried)}


def penalty_weights(operator: Operator, groups: Groups, diagonal: Array, solve: LinearMap) -> Array:
    """Weights ω for which the largest eigenvalue of Q⁻¹Λᵀω Λ is about 1, given Q⁻¹.

    So a penalty means the same on every grid and in any units. Among the rows of Λ, the weights
    are distributed as if Q had only this `diagonal`.
    """
    softness = groups.mean(assembled(operator).power(2) @ (1 / diagonal))
    if not softness.any():
        return np.ones(operator.shape[0])
    weights = np.asarray(groups.spread(1 / np.where(softness > 0, softness, softness.max())))
    roots, eigenvalue = np.sqrt(weights), 1.0
    vector = 1 + np.random.default_rng(0).standard_normal(len(weights))
    for _ in range(_POWER_STEPS):
        vector = roots * (operator @ solve(operator.T @ (roots * vector / np.linalg.norm(vector))))
        if not (eigenvalue := float(np.linalg.norm(vector))):
            return weights
    return weights / eigenvalue
