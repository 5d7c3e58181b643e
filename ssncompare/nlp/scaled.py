"""IPOPT on a user's NLP, scaled around a point so that its tolerances are relative ones."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from ssncompare.arrays import Array
from ssncompare.nlp.derivatives import Derivatives
from ssncompare.nlp.engines import Termination, Watch, engine_class
from ssncompare.nlp.options import DEFAULT_OPTIONS, NEAR_A_SOLUTION

_STOP_ON_A_SHORT_STEP = {
    "tol": 1e-21,
    "mu_min": 1e-23,
    "tiny_step_tol": 1e-9,
    "tiny_step_y_tol": 1e300,
}
"""In an ill-conditioned NLP a large error may have a gradient below any tolerance."""
FULL_STEPS: dict[str, Any] = NEAR_A_SOLUTION | {
    "accept_every_trial_step": "yes",
    "max_iter": 80,
    # That system is singular for variables without bounds, and MUMPS then takes minutes.
    "least_square_init_duals": "no",
    "constr_mult_init_max": 1e30,
}
"""Near a solution, rounding hides the objective's descent from a line search."""
LINE_SEARCH: dict[str, Any] = {"max_iter": 200}
NOISY_STEPS: dict[str, Any] = FULL_STEPS | {"tiny_step_tol": 1e-6}
"""For an NLP in which rounding keeps the steps from getting any shorter."""
_FINISHED = ("Solve_Succeeded", "Search_Direction_Becomes_Too_Small")


def finished(end: Termination) -> bool:
    return end.reason in _FINISHED


class ScaledNlp:
    """The NLP in the variables d = (x − centre) / sizes, with its rows and objective scaled too."""

    def __init__(self, nlp: Derivatives, centre: Array, sizes: Array) -> None:
        self._nlp, self.centre, self.sizes = nlp, centre, sizes
        self._rows = nlp.row_sizes(centre, sizes)
        self.typical_change = nlp.change_by_one_entry(centre, sizes)
        curvatures = np.abs(nlp.at(centre).hessian_diagonal) * sizes**2
        self.changes = np.maximum(curvatures, self.typical_change)
        """For each entry, how much the objective changes if it alone moves by its size."""
        # A smooth change costs far less for each entry, and the barrier must be small beside it.
        shape = np.where(nlp.levels(centre) < 1e-6 * sizes, sizes, centre)
        smooth = nlp.change_by_doubling(shape) / len(centre) or self.typical_change
        self._unit = float(np.clip(smooth, 1e-16 * self.typical_change, self.typical_change))

    def solve(
        self,
        settings: Mapping[str, Any],
        start: Array | None = None,
        proximal_weights: Array | float = 0.0,
        *,
        radius: float = np.inf,
        engine: str | None = None,
        watch: Watch | None = None,
    ) -> Termination:
        """Add the proximal term ½ Σ wᵢ dᵢ² to the objective, with w in units of `changes`.

        `radius` bounds each |dᵢ|. The start and the result are in the NLP's own units.
        """
        nlp, centre, sizes = self._nlp, self.centre, self.sizes
        d = type(nlp.expressions["x"]).sym("d", len(centre))
        f, g = nlp.functions(centre + casadi.DM(sizes) * d)
        if np.any(proximal_weights):
            weights = self.changes * proximal_weights
            f += casadi.dot(casadi.DM(weights), d**2) / 2
        bounds = {name: (nlp.numbers[name] - centre) / sizes for name in ("lbx", "ubx")}
        numbers = {name: np.clip(bound, -radius, radius) for name, bound in bounds.items()}
        numbers |= {name: nlp.numbers[name] / self._rows for name in ("lbg", "ubg")}
        numbers["x0"] = 0 * centre if start is None else (start - centre) / sizes
        expressions = {"x": d, "f": f / self._unit, "g": g / casadi.DM(self._rows)}
        options = DEFAULT_OPTIONS | _STOP_ON_A_SHORT_STEP | dict(settings)
        scaled_watch = (lambda now: watch(self._unscaled(now))) if watch else None
        ipopt = engine_class(engine)(expressions, numbers, options, scaled_watch)
        return self._unscaled(ipopt.solve())

    def _unscaled(self, end: Termination) -> Termination:
        centre, sizes = self.centre, self.sizes
        return replace(
            end,
            x=centre + sizes * end.x,
            multipliers=end.multipliers * self._unit / self._rows,
            bound_multipliers=end.bound_multipliers * self._unit / sizes,
        )
