"""How far given values are from a solution of an NLP, whatever the NLP's scaling.

IPOPT solves the NLP from them, with a weak spring that ties them to where they are. It recovers
the multipliers and any variable that was not given. The distance that the values move is zero
exactly at a stationary point, and for a convex NLP it never exceeds that to the nearest solution.
"""

from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Mask
from ssncompare.nlp.engines import Termination, engine_class
from ssncompare.nlp.options import DEFAULT_OPTIONS, NEAR_A_SOLUTION

_WEAK, _STIFF = 1e-4, 1e8
"""Springs, in units of the objective's typical change."""
_OPTIONS = {"tol": 1e-11, "compl_inf_tol": 1e-15, "mu_min": 1e-17, "max_iter": 300}
_SETTLED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


class Tethered(NamedTuple):
    x: Array
    failure: str
    """Why IPOPT did not finish, if it did not."""


class Tether:
    def __init__(self, expressions: dict[str, Any], numbers: dict[str, Array]) -> None:
        self.expressions, self.numbers = expressions, numbers
        x, f, g = (expressions[name] for name in "xfg")
        outputs = [f, casadi.gradient(f, x), casadi.hessian(f, x)[0], g, casadi.jacobian(g, x)]
        self._evaluate = casadi.Function("nlp", [x], outputs)

    def objective(self, x: Array) -> float:
        return float(self._evaluate(x)[0])

    def typical_change(self, x: Array, sizes: Array) -> float:
        """Of the objective, if one variable moves by its size."""
        _, gradient, hessian, _, _ = self._evaluate(x)
        changes = np.abs(gradient.full().ravel()) * sizes
        changes += np.abs(hessian.sparse().diagonal()) * sizes**2
        changes = changes[np.isfinite(changes) & (changes > 0)]
        # A low quantile, for a bound may absorb a gradient of any size.
        return float(np.quantile(changes, 0.25)) if changes.size else 1.0

    def violation(self, x: Array, sizes: Array) -> float:
        """The largest share of its size by which each variable must move to meet one constraint."""
        *_, values, jacobian = self._evaluate(x)
        values, numbers = values.full().ravel(), self.numbers
        missed = np.abs(values - np.clip(values, numbers["lbg"], numbers["ubg"]))
        reach = abs(sparse.csr_array(jacobian.sparse())) @ sizes
        outside = np.abs(x - np.clip(x, numbers["lbx"], numbers["ubx"])) / sizes
        return float(np.r_[missed / np.where(missed > 0, reach, 1), outside].max())

    def released(self, x: Array, given: Mask, sizes: Array) -> Tethered:
        """The stationary point that x leads to."""
        return self._solve(x, given * _WEAK, sizes, near=True)

    def completed(self, x: Array, given: Mask, sizes: Array) -> Tethered:
        """The best values of the other variables, for the given ones."""
        return self._solve(x, given * _STIFF, sizes, near=False)

    def _solve(self, x: Array, springs: Array, sizes: Array, *, near: bool) -> Tethered:
        """In the moves from x, each over its size, so that IPOPT's tolerances are relative."""
        kind, numbers = type(self.expressions["x"]), self.numbers
        moves = kind.sym("moves", len(x))
        nlp = casadi.Function("nlp", [self.expressions["x"]], [self.expressions[k] for k in "fg"])
        f, g = nlp(x + casadi.DM(sizes) * moves)
        rows = abs(sparse.csr_array(self._evaluate(x)[4].sparse())) @ sizes
        rows = np.where(np.isfinite(rows) & (rows > 0), rows, 1.0)
        cost = f / self.typical_change(x, sizes) + casadi.dot(casadi.DM(springs), moves**2) / 2
        scaled = {name: (numbers[name] - x) / sizes for name in ("lbx", "ubx")}
        scaled |= {name: numbers[name] / rows for name in ("lbg", "ubg")}
        problem = {"x": moves, "f": cost, "g": g / casadi.DM(rows)}, scaled | {"x0": 0 * x}
        end: Termination
        for start in [NEAR_A_SOLUTION, {}] if near else [{}]:
            end = engine_class(None)(*problem, DEFAULT_OPTIONS | start | _OPTIONS).solve()
            if end.reason in _SETTLED:
                return Tethered(x + sizes * end.x, "")
        return Tethered(x + sizes * end.x, end.reason.replace("_", " ").lower())
