"""A proof that kinks and equations leave the optimal control no variation.

Rounding keeps the radius of a certificate above about ε/α, which cannot show that a control is
constant. But a multiplier with the margin m holds the solution's v within gap/m of its kink, and
the gap is the square of that radius. If enough entries of v are held, they determine the control.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from ssncompare.arrays import Array
from ssncompare.judge.certificate import Certificate
from ssncompare.linalg.operators import assembled
from ssncompare.statement.control import ControlStatement
from ssncompare.statement.part import multiplier_name
from ssncompare.statement.terms.base import TINY

_MOST_ENTRIES = 4_000_000
"""The proof needs dense matrices, and is not tried if they would be larger."""
_STIFFEST = 1e8
"""A longer row would drown the others in the rounding of the singular values."""


class Rigidity:
    def __init__(self, statement: ControlStatement) -> None:
        self._statement = statement

    def variation(self, certificate: Certificate) -> float:
        """A bound on the variation of u* − u, for a proved radius of the control u."""
        statement, radius = self._statement, certificate.radius
        rows = max(statement.controls, statement.states, sum(p.size for p in statement.parts))
        if (
            not (statement.parts and 0 < radius < np.inf)
            or rows * statement.controls > _MOST_ENTRIES
        ):
            return radius
        room = self._room(certificate)
        arguments = radius * self._arguments[np.isfinite(room)]
        room = np.maximum(room[np.isfinite(room)], linalg.norm(arguments, axis=1) / _STIFFEST)
        # For the error e = radius · L⁻ᵀz with W = L Lᵀ, both |z| and |held z| are at most 1.
        held = arguments / np.where(room > 0, room, 1)[:, None] / np.sqrt(max(len(room), 1))
        triangle = np.linalg.qr(np.vstack([held, np.eye(statement.controls)]), mode="r")
        moves, constant = linalg.inv(triangle), self._factor.sum(axis=0)
        moves -= np.outer(constant, constant @ moves) / (constant @ constant)
        return radius * min(1.0, float(np.sqrt(2) * linalg.norm(moves)))

    def _room(self, certificate: Certificate) -> Array:
        """How far each entry of each term's v can be from the solution's."""
        found = []
        for index, part in enumerate(self._statement.parts):
            term, v = part.term, part.argument(certificate.fields)
            multiplier, margin = certificate.fields[multiplier_name(index)], np.zeros(part.size)
            margin += term.margin(multiplier)
            room = np.abs(term.step(v, multiplier, TINY)) + certificate.gap / np.maximum(
                margin, TINY
            )
            lowest, highest = (term.project(np.full(part.size, end)) for end in (-1e50, 1e50))
            found.append(
                np.select([lowest == highest, margin > 0], [np.abs(v - lowest), room], np.inf)
            )
        return np.concatenate(found)

    @cached_property
    def _factor(self) -> Array:
        """L."""
        return linalg.cholesky(assembled(self._statement.weights).toarray(), lower=True)

    @cached_property
    def _arguments(self) -> Array:
        """The change of all terms' v with z."""
        statement = self._statement
        controls = linalg.inv(self._factor)
        on_state = any("state" in part.operators for part in statement.parts)
        changes = (
            {"control": u, "state": statement.equation.response(u) if on_state else None}
            for u in controls
        )
        return np.column_stack(
            [np.concatenate([part.change(each) for part in statement.parts]) for each in changes]
        )
