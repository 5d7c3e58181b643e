"""The state equation's nonlinear terms: N in the domain, and those of the boundary parts."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import sympy

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError, located
from ssncompare.model.boundary import Boundary
from ssncompare.model.derivatives import expression, vectorised
from ssncompare.model.formula import Formula
from ssncompare.space.base import Space


class Term(NamedTuple):
    """The rows of these unknowns gain weights · formula(y)."""

    key: str
    formula: Formula
    unknowns: Indices
    weights: Array


class Nonlinearity:
    """Their sum, less the `springs` that the operator has taken over. False if there is none."""

    def __init__(
        self, domain: Formula | None, boundary: Boundary, space: Space, level: float
    ) -> None:
        """`level` is the state from which the solvers start."""
        self._weights, self.terms = space.interior_weights, list[Term]()
        if domain:
            everywhere = np.arange(len(self._weights))
            self.terms.append(Term("data.nonlinearity", domain, everywhere, self._weights))
        for name, part in boundary.parts.items():
            if part.nonlinearity:
                weights = boundary.weights(boundary.facets[name])[space.interior]
                key, at = f"boundary.{name}.nonlinearity", np.flatnonzero(weights)
                self.terms.append(Term(key, part.nonlinearity, at, weights[at]))
        for term in self.terms:
            with located(term.key):
                term.formula.require_variables(["s"])
                if not np.isfinite(_with_derivatives(term.formula.text)(level)).all():
                    raise InputError(f"it needs two finite derivatives at s = {level:g}")
        self.springs = np.zeros(len(self._weights))
        if boundary.parts and self.terms:
            # Radiation may be all that holds the state, so the operator needs its slope.
            self.springs = self._weights * np.maximum(
                self(np.full(len(self._weights), level))[1], 0
            )

    def __bool__(self) -> bool:
        return bool(self.terms)

    def total_slope(self, level: float) -> float:
        """The integral of N' at a constant state, or 0 if N is not smooth there."""
        total = 0.0
        for term in self.terms:
            with np.errstate(all="ignore"):
                values = np.ravel(_with_derivatives(term.formula.text)(level))
            if not np.isfinite(values).all():
                return 0.0
            total += term.weights.sum() * max(values[1], 0.0)
        return float(total)

    def __call__(self, state: Array) -> Array:
        """Its value and two derivatives, over the quadrature weights, as three rows."""
        rows = np.zeros((3, len(state)))
        for _, formula, at, weights in self.terms:
            rows[:, at] += (
                weights / self._weights[at] * _with_derivatives(formula.text)(state[at]).T
            )
        if self.terms:
            rows[0] -= self.springs / self._weights * state
            rows[1] -= self.springs / self._weights
        return rows


@cache
def _with_derivatives(text: str) -> Any:
    s = sympy.Symbol("s")
    value = expression(Formula(text), [s])
    return vectorised([value, value.diff(s), value.diff(s, 2)], [s])
