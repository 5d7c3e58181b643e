"""Whether some admissible control meets the state bounds, by Farkas' lemma."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its slow subpackages then load on first use.
from scipy import sparse

from ssncompare.arrays import Array, Sparse
from ssncompare.linalg.choice import LinearSolver
from ssncompare.problems.base import Feasibility

_MARGIN = 1e-9
_FAR = 1e3
"""A missing control bound stands at this multiple of what makes a spike as high as the data."""
_SECONDS = 60


@dataclass
class Reachable:
    """The states with K y = W f + B u, for controls within their bounds."""

    matrix: Sparse
    solver: LinearSolver
    weights: Array
    source: Array
    loads: Sparse
    """B."""
    control_bounds: tuple[Array, Array]
    state_bounds: tuple[Array, Array]

    def __post_init__(self) -> None:
        least = self.weights * self.source + self.loads @ np.clip(0.0, *self.control_bounds)
        uncontrolled = self.solver.solve(least)
        self.height = np.abs([uncontrolled, np.clip(uncontrolled, *self.state_bounds)]).max() or 1.0
        leverage = abs(self.loads).max(axis=1).toarray()
        needed = self.height * self.matrix.diagonal() + np.abs(least)
        self.spike = (needed / np.where(leverage > 0, leverage, np.inf)).max() or 1.0

    def excluded_by(self, multiplier: Array) -> str | None:
        """Why not, if (μ, y) is larger for every reachable state than for any within the bounds."""
        adjoint = self.solver.solve_transposed(self.weights * multiplier)
        influence = self.loads.T @ adjoint
        control, scope = np.where(influence > 0, *self.control_bounds), "no admissible control"
        if (unbounded := np.isinf(control)).any():
            control[unbounded] = _FAR * self.spike * np.sign(control[unbounded])
            scope += f" of size up to {_FAR * self.spike:.0e}"
        allowed = multiplier * np.select([multiplier < 0, multiplier > 0], self.state_bounds)
        terms = np.r_[
            self.weights * adjoint * self.source, influence * control, -self.weights * allowed
        ]
        if not terms.sum() > _MARGIN * np.abs(terms).sum():
            return None
        return f"{scope} keeps the state within its bounds; widen them, or the control's"

    def decide(self, multiplier: Array | None) -> Feasibility | None:
        """By a solver's multiplier, or else by a linear program for the least violation t."""
        if multiplier is not None and (reason := self.excluded_by(multiplier)):
            return Feasibility(False, reason)
        size, identity = len(self.weights), sparse.eye_array(len(self.weights), format="csr")
        lower, upper = self.state_bounds
        sides = sparse.vstack([identity[np.isfinite(upper)], -identity[np.isfinite(lower)]])
        limits = np.r_[upper, -lower]
        rows, unit = 1 / (self.height * self.matrix.diagonal()), self.spike / size
        equation = [
            self.height * self.matrix,
            -unit * self.loads,
            np.zeros((size, 1)),
        ]
        found = scipy.optimize.linprog(
            np.r_[np.zeros(sum(self.loads.shape)), 1.0],
            sparse.hstack([sides, 0 * sides @ self.loads, -np.ones((sides.shape[0], 1))]),
            limits[np.isfinite(limits)] / self.height,
            sparse.diags_array(rows) @ sparse.hstack(equation),
            rows * self.weights * self.source,
            np.r_[
                [[-np.inf, np.inf]] * size, np.transpose(self.control_bounds) / unit, [[-1, np.inf]]
            ],
            options={"time_limit": _SECONDS},
        )
        if not found.success:
            return None
        control = np.clip(unit * found.x[size:-1], *self.control_bounds)
        state = self.solver.solve(self.weights * self.source + self.loads @ control)
        if ((lower <= state) & (state <= upper)).all():
            return Feasibility(True, "the judge has found a control that meets the state bounds")
        reason = self.excluded_by(-(sides.T @ found.ineqlin.marginals) / self.weights)
        return None if reason is None else Feasibility(False, reason)
