"""The proximal method of multipliers in the control alone, where no term acts on the state.

With S = K⁻¹B and the proximal weight ε, a Newton step solves

    (SᵀCᵀT C S + H + εW + Σ ΛᵢᵀDᵢΛᵢ) δu = defect

by conjugate gradients. All summands but the first make the preconditioner, of which the first is a
compact perturbation. So no matrix of the state's size is formed, nor one in space and time.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.linalg.iterates import StatementFields
from ssncompare.linalg.krylov import in_energy_norm
from ssncompare.linalg.operators import Identity, Map, assembled
from ssncompare.newton.augmented_lagrangian import AugmentedLagrangian, Composite, Iterate
from ssncompare.newton.energy import COLD_PENALTY, HEURISTICS, WARM_PENALTY, penalty_weights
from ssncompare.newton.log import Log
from ssncompare.newton.method_of_multipliers import Judge, method_of_multipliers
from ssncompare.newton.pieces import Piece, ProximalPiece, multiplier_piece
from ssncompare.newton.saddle_point import FIRST_PROXIMAL_WEIGHT
from ssncompare.newton.sparse_step import NewtonMatrix
from ssncompare.result import Result
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.part import multiplier_name
from ssncompare.statement.terms.groups import SEPARATE, Derivative

_TOLERANCE, _MAX_STEPS = 1e-6, 600


class TooManyKrylovStepsError(Exception):
    """The preconditioner does not serve, as where α is 0 and the control is free on a large set."""


def solve_reduced(
    statement: ControlStatement, judge: Judge, log: Log, tolerance: float, start: Fields | None
) -> Result:
    """From the least control, or from a `start` that has `control` and perhaps some multipliers."""
    problem, names = Reduced(statement, log), [*map(multiplier_name, range(len(statement.parts)))]
    system = AugmentedLagrangian(problem.form, problem.step, log, HEURISTICS)
    log.snapshot = lambda point: StatementFields(control=statement.least_control + point.x)
    if start is None:
        point, penalty = system.start(np.zeros(statement.controls)), COLD_PENALTY
    else:
        change = start["control"] - statement.least_control
        point, penalty = system.start(change, [*map(start.get, names), None]), WARM_PENALTY

    def answer(point: Iterate) -> Fields:
        return problem.fields(point.x) | dict(zip(names, point.carried, strict=False))

    return method_of_multipliers(judge, system, point, answer, tolerance, penalty=penalty)


class Reduced:
    """The unknown is u − u₀, for the least control u₀."""

    def __init__(self, statement: ControlStatement, log: Log) -> None:
        self.statement, self._log = statement, log
        cost, origin = statement.cost, {"control": statement.least_control}
        proximal = (
            FIRST_PROXIMAL_WEIGHT * statement.sizes.operator_norm**2 * statement.weights.diagonal()
        )
        identity = Identity(statement.controls)
        first = NewtonMatrix(assembled(cost.weights), [(assembled(identity), SEPARATE)])
        solve, diagonal = first.inverse([Derivative(proximal)]), cost.weights.diagonal() + proximal
        pieces: list[Piece] = []
        for part in statement.parts:
            operator = part.operators["control"]
            weights = penalty_weights(operator, part.term.partition, diagonal, solve)
            pieces.append(multiplier_piece(part.term, operator, weights, part.argument(origin)))
        pieces.append(ProximalPiece(None, identity, COLD_PENALTY * proximal))
        summands = [(assembled(piece.operator), piece.partition) for piece in pieces]
        self._preconditioner = NewtonMatrix(assembled(cost.weights), summands)
        load = statement.equation.control.T @ self.fields(np.zeros(statement.controls))["adjoint"]
        load = load - cost.weights @ (statement.least_control - cost.centre)

        def dual_norm(force: Array) -> float:
            return float(np.sqrt(abs(force @ solve(force))))

        self.form = Composite(Map(self._hessian, self._hessian), load, pieces, dual_norm)

    def fields(self, change: Array) -> Fields:
        equation, tracking = self.statement.equation, self.statement.tracking
        control, solver = self.statement.least_control + change, equation.operator.fast
        state = solver.solve(equation.load + equation.control @ control)
        adjoint = solver.solve_transposed(tracking.force(tracking.misfit(state)))
        return {"state": state, "control": control, "adjoint": adjoint}

    def step(self, point: Iterate, derivatives: list[Derivative]) -> Array:
        def product(change: Array) -> Array:
            pairs = zip(point.pieces, derivatives, strict=True)
            terms = (piece.operator.T @ (each @ (piece.operator @ change)) for piece, each in pairs)
            return sum(terms, self._hessian(change))

        precondition = self._preconditioner.inverse(derivatives)
        found = in_energy_norm(product, point.defect, _TOLERANCE, precondition, _MAX_STEPS)
        self._log.linear_iterations += found.steps
        if not found.converged:
            raise TooManyKrylovStepsError
        return found.x

    def _hessian(self, change: Array) -> Array:
        equation, tracking = self.statement.equation, self.statement.tracking
        state = equation.operator.fast.solve(equation.control @ change)
        adjoint = equation.operator.fast.solve_transposed(
            tracking.force(tracking.observation @ state)
        )
        return equation.control.T @ adjoint + self.statement.cost.weights @ change
