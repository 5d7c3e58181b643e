"""Farkas' lemma: multipliers that grow without bound show that constraints cannot be met.

Let σ be the support function of a term's domain, so that λ·v ≤ σ(λ) wherever v is feasible. If a
point has M = Σ λᵢ·vᵢ − σᵢ(λᵢ) > 0, then no feasible point is nearer to it than M / ‖Σ Λᵢᵀλᵢ‖.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.statement.part import Part, multiplier_name

_FAR = 1e6
"""So many times the size of the data away, a feasible point would be of no use."""
_RECESSION = 1e30
"""σ(λ) is the limit of g*(tλ)/t, for which this t stands."""


def distance_to_feasibility(
    parts: Sequence[Part],
    fields: Fields,
    dual_norm: Callable[[Fields], float],
    size: float,
    energy: float,
    name: str,
) -> str | None:
    """Why no field `name` meets the constraints, if the multipliers in these fields prove it.

    `dual_norm` gives ‖Σ Λᵢᵀλᵢ‖ and costs a solve, so it is asked only once M exceeds the `energy`
    that the data suggest. `size` is the norm that they suggest.
    """
    multipliers, margin, magnitude, culprits = {}, 0.0, 0.0, []
    for index, part in enumerate(parts):
        if (multiplier := fields.get(multiplier_name(index))) is None:
            continue
        support = part.term.conjugate(_RECESSION * multiplier) / _RECESSION
        multiplier = multiplier * part.term.partition.spread(np.isfinite(support))
        summands = np.r_[multiplier * part.argument(fields), -support[np.isfinite(support)]]
        multipliers[multiplier_name(index)] = multiplier
        margin, magnitude = margin + summands.sum(), magnitude + np.abs(summands).sum()
        culprits += [f"terms[{index}]"] * bool(multiplier.any())
    if not margin > max(energy, 1e-9 * magnitude) or margin <= _FAR * size * dual_norm(multipliers):
        return None
    return (
        f"no {name} within {_FAR:.0e} times the size of the data meets the constraints of "
        f"{' and '.join(culprits)}, so the problem has no minimiser"
    )
