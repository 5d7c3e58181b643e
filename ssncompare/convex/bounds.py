"""Bounds on the distance to a solution, from strong convexity and the Fenchel gap.

For any x and admissible λ, with the defect r = f − Qx − Λ*λ and the Fenchel gap G of (Λx, λ), the
error e = x − x* obeys ⟨e, Qe⟩ ≤ G − ⟨r, e⟩. Everything here follows from that.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from ssncompare.arrays import Array
from ssncompare.convex.composite import Composite
from ssncompare.linalg.direct import Cholesky
from ssncompare.linalg.eigenvalue import least_eigenvalue
from ssncompare.linalg.verified import VerifiedSolver
from ssncompare.space.scale import ROUNDING, variation

_PESSIMISTIC = 10
"""By this factor the energy norm must overstate x, before a factorisation is spent on better."""
_STIFFEST = 1e10
"""In units of Q's largest entry; a stiffer spring would drown Q in rounding."""


def error_radius(defect: float, gap: float) -> float:
    """The largest e with e² ≤ defect · e + gap."""
    return float(defect / 2 + np.sqrt(defect**2 / 4 + gap))


def control_radius(defect: float, gap: float, alpha: float) -> float:
    """The largest u with y² + α/2 u² ≤ defect · y + gap for some y."""
    return float(np.sqrt((defect**2 / 2 + 2 * gap) / alpha))


def radii(
    form: Composite,
    x: Array,
    multipliers: Sequence[Array],
    weights: Array,
    softness: float,
    origin: float = 0.0,
) -> Iterator[float]:
    """Bounds on the L² norm of x − x*, each dearer than the last.

    `softness` is a bound on ‖x‖² / ⟨x, Qx⟩.
    """
    defect, rounding = form.defect(x, multipliers), ROUNDING * (np.abs(x) + abs(origin))
    pairs = list(zip(form.parts, multipliers, strict=True))
    gap = sum(p.term.gap(p.operator @ x, each, p.magnitudes @ rounding) for p, each in pairs)
    imbalance = form.dual_norm(defect)
    radius = error_radius(imbalance, gap)
    yield np.sqrt(softness) * radius

    pessimistic = np.sqrt(softness) * form.energy_norm(x) >= _PESSIMISTIC * variation(x, weights)
    if not (pessimistic and 0 < radius < np.inf):
        return
    # A multiplier with the margin m adds m|Λe| to the left side, and G to the right. As no such
    # summand exceeds the whole right side, it is at least a spring's energy. So a rigid zone or a
    # contact set bounds the error even where Q hardly does.
    budget, matrix = imbalance * radius + 2 * gap, (form.hessian + form.hessian.T) / 2
    for part, multiplier in (pair for pair in pairs if pair[1].size):
        springs = (part.term.weights * part.term.margin(multiplier)) ** 2 / budget
        cap = _STIFFEST * form.hessian.diagonal().max() / part.matrix.power(2).sum(axis=1).max()
        matrix = matrix + part.matrix.T @ sparse.diags_array(np.minimum(springs, cap)) @ part.matrix
    with suppress(np.linalg.LinAlgError):
        inverse = VerifiedSolver(matrix, lambda: Cholesky().factorise(matrix)).solve
        radius = error_radius(np.sqrt(abs(defect @ inverse(defect))), 2 * gap)
        if (least := least_eigenvalue(matrix, weights, inverse)).proved:
            yield radius / np.sqrt(least.value)
