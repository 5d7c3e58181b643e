"""How far given values are from a solution of an NLP, whatever the NLP's scaling.

IPOPT solves the NLP from them, with a weak spring that ties them to where they are. It recovers
the multipliers and any variable that was not given. The distance that the values move is zero
exactly at a stationary point, and for a convex NLP it never exceeds that to the nearest solution.
The spring is weaker than the NLP's softest direction, so that it hides no smooth error.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy import sparse

from ssncompare.arrays import Array, Mask
from ssncompare.linalg.direct import LU
from ssncompare.linalg.work import metered
from ssncompare.nlp.engines import Termination, engine_class
from ssncompare.nlp.options import DEFAULT_OPTIONS, NEAR_A_SOLUTION

_WEAK, _STIFF = 1e-4, 1e8
"""Springs, in the objective's unit."""
_FLAT = 1e-14
"""A curvature below this share of the typical one may be rounding."""
_FLAT_UNIT = 1e-5
"""Under a smaller unit, rounding would push the values along a flat direction."""
_OPTIONS = {
    "tol": 1e-19,
    "mu_min": 1e-21,
    "tiny_step_tol": 1e-8,
    "tiny_step_y_tol": 1e300,
    "max_iter": 200,
}
"""A smooth error may have a gradient below any tolerance, so IPOPT stops on a short step."""
_UNGUARDED = NEAR_A_SOLUTION | {"accept_every_trial_step": "yes"}
"""Near a solution, rounding hides the objective's descent from a line search."""
_SETTLED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")


class Tethered(NamedTuple):
    x: Array
    failure: str
    """Why IPOPT did not finish, if it did not."""


class Softness(NamedTuple):
    """What it costs to move a variable by its size."""

    typical: float
    """Alone, against its neighbours."""
    least: float
    """In the softest direction that is not flat, as a share of that."""
    flat: bool
    """Whether some direction has no curvature that double precision could show."""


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

    def softness(self, x: Array, given: Mask, sizes: Array) -> Softness:
        """By inverse iteration with the objective's Hessian, within the equality constraints."""
        *_, hessian, _, jacobian = self._evaluate(x)
        typical, numbers = self.typical_change(x, sizes), self.numbers
        scaling = sparse.diags_array(sizes * (numbers["lbx"] < numbers["ubx"]))
        hessian = scaling @ sparse.csr_array(hessian.sparse()) @ scaling / typical
        hessian += sparse.diags_array(np.where(scaling.diagonal(), _FLAT / 10, 1.0))
        rows = sparse.csr_array(jacobian.sparse())[numbers["lbg"] == numbers["ubg"]] @ scaling
        rows = sparse.diags_array(1 / np.maximum(abs(rows).sum(axis=1), 1e-300)) @ rows
        slack = sparse.diags_array(np.full(rows.shape[0], -1e-24))
        shape = given * x / sizes
        curvatures = [0.0, float(shape @ (hessian @ shape) / (shape @ shape or np.inf))]
        with metered(), suppress(np.linalg.LinAlgError):
            factor = LU(
                sparse.block_array([[hessian, rows.T], [rows, slack]], format="csr"),
                symmetric_pattern=False,
            )
            move: Array = given * np.random.default_rng(0).uniform(0, 1, len(x))
            for _ in range(3):
                force = np.r_[move / np.linalg.norm(move), np.zeros(rows.shape[0])]
                move = given * factor.solve(force)[: len(x)]
            curvatures[0] = float(1 / np.linalg.norm(move))
        least = min((each for each in curvatures if each > _FLAT), default=1.0)
        return Softness(typical, min(least, 1.0), flat=not curvatures[0] > _FLAT)

    def violation(self, x: Array, sizes: Array) -> float:
        """The largest share of its size by which each variable must move to meet one constraint."""
        *_, values, jacobian = self._evaluate(x)
        values, numbers = values.full().ravel(), self.numbers
        missed = np.abs(values - np.clip(values, numbers["lbg"], numbers["ubg"]))
        reach = abs(sparse.csr_array(jacobian.sparse())) @ sizes
        outside = np.abs(x - np.clip(x, numbers["lbx"], numbers["ubx"])) / sizes
        return float(np.r_[missed / np.where(missed > 0, reach, 1), outside].max())

    def released(self, x: Array, given: Mask, sizes: Array, softness: Softness) -> Tethered:
        """The stationary point that x leads to."""
        share = min(10 * softness.least, _FLAT_UNIT if softness.flat else 1.0)
        return self._solve(x, given * _WEAK, sizes, share, near=True)

    def completed(self, x: Array, given: Mask, sizes: Array) -> Tethered:
        """The best values of the other variables, for the given ones."""
        return self._solve(x, given * _STIFF, sizes, 1.0, near=False)

    def _solve(
        self, x: Array, springs: Array, sizes: Array, share: float, *, near: bool
    ) -> Tethered:
        """In the moves from x, each over its size, so that IPOPT's tolerances are relative.

        The objective's unit is this `share` of its typical change.
        """
        kind, numbers = type(self.expressions["x"]), self.numbers
        moves = kind.sym("moves", len(x))
        nlp = casadi.Function("nlp", [self.expressions["x"]], [self.expressions[k] for k in "fg"])
        f, g = nlp(x + casadi.DM(sizes) * moves)
        rows = abs(sparse.csr_array(self._evaluate(x)[4].sparse())) @ sizes
        rows = np.where(np.isfinite(rows) & (rows > 0), rows, 1.0)
        cost = (
            f / (share * self.typical_change(x, sizes))
            + casadi.dot(casadi.DM(springs), moves**2) / 2
        )
        scaled = {name: (numbers[name] - x) / sizes for name in ("lbx", "ubx")}
        scaled |= {name: numbers[name] / rows for name in ("lbg", "ubg")}
        problem = {"x": moves, "f": cost, "g": g / casadi.DM(rows)}, scaled | {"x0": 0 * x}
        end: Termination
        for start in [_UNGUARDED, {}] if near else [{}]:
            end = engine_class(None)(*problem, DEFAULT_OPTIONS | start | _OPTIONS).solve()
            if end.reason in _SETTLED:
                return Tethered(x + sizes * end.x, "")
        return Tethered(x + sizes * end.x, end.reason.replace("_", " ").lower())
