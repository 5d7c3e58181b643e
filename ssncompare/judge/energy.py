"""Error bounds for an energy.

Take any feasible x and admissible multipliers λ, with the defect r = f − Q x − Σ Λᵢᵀλᵢ and the
Fenchel gap G = Σ gᵢ(vᵢ) + gᵢ*(λᵢ) − λᵢ·vᵢ. The primal value minus the dual one is G + ½ rᵀQ⁻¹r, and
the error e = x − x* obeys eᵀQ e ≤ G − r·e. The least eigenvalue of Q takes that to the norm of W.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Fields, Sparse
from ssncompare.judge.certificate import (
    Certificate,
    admissible_multipliers,
    conjugate_summands,
    error_radius,
    forces,
    gap_of_parts,
    named,
)
from ssncompare.judge.infeasibility import distance_to_feasibility
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.eigenvalue import LeastEigenvalue, least_eigenvalue
from ssncompare.linalg.operators import as_weights, assembled
from ssncompare.linalg.verified import VerifiedSolver
from ssncompare.space.scale import ROUNDING, variation
from ssncompare.statement.energy import EnergyStatement
from ssncompare.statement.part import multiplier_name

_JACOBI_DAMPINGS = (1.0, 1e3)
_PESSIMISTIC = 10
"""By this factor the energy norm must overstate x, before a factorisation is spent on better."""
_STIFFEST = 1e10
"""In units of Q's largest entry. A stiffer addition would drown Q in rounding."""


class EnergyJudge:
    def __init__(self, statement: EnergyStatement, *, replaces_multipliers: bool = True) -> None:
        """Unless it `replaces_multipliers` by better ones, a proof vouches for those given too."""
        self.statement, self._replaces_multipliers = statement, replaces_multipliers

    @cached_property
    def convexity(self) -> LeastEigenvalue:
        """Raises `LinAlgError` unless the energy is strictly convex."""
        statement = self.statement
        least = least_eigenvalue(
            statement.metric.matrix,
            self._weights,
            statement.metric.verified.solve,
            may_factorise=statement.may_factorise,
        )
        if not least.value > 0:
            raise np.linalg.LinAlgError("the energy's matrix is not positive definite")
        return least

    def certificates(self, fields: Fields) -> Iterator[Certificate]:
        """What `x` and any multipliers in these fields prove, the cheapest proof first."""
        statement = self.statement
        for pair in self.pairs(fields):
            yield (first := self._certificate(pair))
            if (sharper := self._with_rigid_zones(first)) is not None:
                yield sharper
        # The point that the multipliers balance has no defect for a soft Q to magnify.
        balanced = pair["x"] + statement.metric.verified.solve(self._defect(pair))
        yield self._certificate(pair | {"x": statement.joint.proximal_map.project(balanced)})

    def constant_candidates(self, fields: Fields) -> Iterator[Fields]:
        """Fields that would prove the solution to be constant, if it is."""
        for level in dict.fromkeys((0.0, -self.statement.origin)):
            yield fields | {"x": np.full(self.statement.size, level)}

    def infeasibility(self, fields: Fields) -> str | None:
        """Why the constraints cannot be met, if the multipliers in these fields prove it."""
        statement = self.statement
        size = max(map(statement.energy_norm, (fields["x"], statement.typical)))

        def dual_norm(multipliers: Fields) -> float:
            force = sum(forces(statement.parts, multipliers, "x"), np.zeros(statement.size))
            return statement.dual_norm(force)

        return distance_to_feasibility(statement.parts, fields, dual_norm, size, size**2, "x")

    @cached_property
    def _weights(self) -> Array | Sparse:
        return as_weights(self.statement.weights)

    def pairs(self, fields: Fields) -> Iterator[Fields]:
        """With the answer's own multipliers, and with the best for the terms on x itself."""
        statement, joint = self.statement, self.statement.joint
        parts, x = statement.parts, joint.proximal_map.project(fields["x"])
        if complete := all(multiplier_name(k) in fields for k in joint.indices):
            yield {"x": x} | admissible_multipliers(parts, fields, range(len(parts)))
        if not joint.indices or (complete and not self._replaces_multipliers):
            return
        others = [index for index in range(len(parts)) if index not in joint.indices]
        given, matrix = admissible_multipliers(parts, fields, others), statement.hessian.matrix
        load = statement.load - sum(forces(parts, given, "x"))
        # A projected Jacobi step puts the entries that are pressed against a bound on it, and
        # a much shorter one finds the multipliers there.
        for damping in _JACOBI_DAMPINGS:
            x, found = joint.split(x, load - matrix @ x, damping * matrix.diagonal())
        yield {"x": x} | given | named(parts, found)

    def _defect(self, pair: Fields) -> Array:
        statement = self.statement
        force = statement.load - statement.hessian.matrix @ pair["x"]
        return force - sum(forces(statement.parts, pair, "x"))

    def _certificate(self, pair: Fields) -> Certificate:
        statement, solve, x = self.statement, self.statement.metric.verified.solve, pair["x"]
        rounding = {"x": ROUNDING * (np.abs(x) + abs(statement.origin))}
        gap = gap_of_parts(statement.parts, pair, rounding, lambda: statement.energy_norm(x) ** 2)
        defect = self._defect(pair)
        imbalance = statement.dual_norm(defect)

        def dual_summands() -> list[float]:
            load = statement.load - sum(forces(statement.parts, pair, "x"))
            quadratic = -float(load @ solve(load)) / 2
            return [quadratic, statement.constant, *conjugate_summands(statement.parts, pair)]

        radius = error_radius(imbalance, gap.total) / np.sqrt(self.convexity.value)
        proved = self.convexity.proved and not gap.violation_cost
        return Certificate(pair, radius, proved, gap.value + imbalance**2 / 2, dual_summands)

    def _with_rigid_zones(self, first: Certificate) -> Certificate | None:
        """A rigid zone or a contact set bounds the error even where Q hardly does.

        A multiplier with the margin m adds m|Λe| to the left side of eᵀQ e ≤ G − r·e, and G to the
        right. As no such summand exceeds the right side's bound b, it is at least m²|Λe|²/b.
        """
        statement, pair, hessian = self.statement, first.fields, self.statement.metric.matrix
        x, root = pair["x"], np.sqrt(self.convexity.value)
        pessimistic = statement.energy_norm(x) / root >= _PESSIMISTIC * variation(x, self._weights)
        if not (pessimistic and first.proved and 0 < first.radius < np.inf):
            return None
        defect = self._defect(pair)
        imbalance = statement.dual_norm(defect)
        gap = max(
            first.gap - imbalance**2 / 2, (first.radius * root - imbalance) * first.radius * root
        )
        budget, matrix = imbalance * first.radius * root + 2 * gap, sparse.csr_array(hessian)
        for index, part in enumerate(statement.parts):
            if part.size and (operator := assembled(part.operators["x"])).count_nonzero():
                stiffness = part.term.margin(pair[multiplier_name(index)]) ** 2 / budget
                cap = _STIFFEST * hessian.diagonal().max() / operator.power(2).sum(axis=1).max()
                matrix += operator.T @ sparse.diags_array(np.minimum(stiffness, cap)) @ operator
        with suppress(np.linalg.LinAlgError):
            solve = VerifiedSolver(matrix, lambda: Cholesky().factorise(matrix)).solve
            radius = error_radius(np.sqrt(abs(defect @ solve(defect))), 2 * gap)
            if (least := least_eigenvalue(matrix, self._weights, solve)).proved:
                return replace(first, radius=radius / np.sqrt(least.value))
        return None
