"""What a pair of a primal and a dual point proves, and the Fenchel gap from which it follows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.space.scale import ROUNDING
from ssncompare.statement.part import Part, multiplier_name
from ssncompare.statement.terms.base import TINY, Term

_CONTACT = 16
"""A constraint counts as met if it is violated by no more than so many roundings."""
_BEYOND_ROUNDING = 1e4
"""A gap of so many times what rounding v can cause gains nothing from moving v to a kink."""


@dataclass(frozen=True)
class Certificate:
    """The solution lies within `radius` of the point `fields`."""

    fields: Fields
    radius: float
    proved: bool
    """If not, the radius is an estimate."""
    gap: float
    """The objective at `fields` minus the dual value, in a form in which no digits cancel."""
    dual_summands: Callable[[], list[float]]
    """The dual value is their sum. They are computed from the dual point alone."""


class Gap(NamedTuple):
    """The terms' share of a duality gap."""

    value: float
    violation_cost: float
    """An estimate of what it would cost to meet the constraints, or 0 if they are met."""

    @property
    def total(self) -> float:
        return self.value + self.violation_cost


def error_radius(defect: float, gap: float) -> float:
    """The largest e with e² ≤ defect · e + gap."""
    return float(defect / 2 + np.sqrt(defect**2 / 4 + gap))


def fenchel_gap(term: Term, v: Array, multiplier: Array, rounding: Array | float = 0.0) -> float:
    """g(v) + g*(λ) − λ·v, which is never negative, and is 0 just if λ ∈ ∂g(v).

    A v that is within `rounding` of a kink counts as on it. The proximal map only proposes that
    point. The gap is infinite if the term contradicts itself, by a negative one.
    """
    conjugate = term.conjugate(multiplier)
    gaps = _gaps_by_group(term, v, multiplier, conjugate)
    if gaps is None:
        return np.inf
    if (total := float(gaps.sum())) == 0:
        return total
    rounding = np.broadcast_to(rounding, v.shape)
    noise = np.abs(multiplier) @ rounding + abs(term.value(term.project(rounding)).sum())
    if _BEYOND_ROUNDING * noise < total < np.inf:
        return total
    snapped = term.project(v + np.clip(term.step(v, multiplier, TINY), -rounding, rounding))
    if not (np.abs(snapped - v) <= 2 * rounding + ROUNDING * np.abs(v)).all():
        snapped = np.clip(snapped, v - 2 * rounding, v + 2 * rounding)
    others = _gaps_by_group(term, snapped, multiplier, conjugate)
    return np.inf if others is None else float(np.minimum(gaps, others).sum())


def _gaps_by_group(term: Term, v: Array, multiplier: Array, conjugate: Array) -> Array | None:
    """Less the rounding error of their own sum. None if one of them is negative."""
    if (own := term.gap(v, multiplier)) is not None:
        return own
    value, pairing = term.value(v), term.partition.inner(multiplier, v)
    known_to = ROUNDING * (np.abs(value) + np.abs(conjugate) + np.abs(pairing))
    with np.errstate(invalid="ignore"):
        gaps = value + conjugate - pairing
        if (gaps < -101 * known_to).any():
            return None
        return np.where(np.isfinite(known_to), np.maximum(gaps - known_to, 0), np.inf)


def gap_of_parts(
    parts: Sequence[Part],
    fields: Fields,
    roundings: Mapping[str, Array],
    energy: Callable[[], float],
) -> Gap:
    """`fields` has each part's multiplier, and `roundings` bound the rounding error of each field.

    A violated constraint costs its exact multiplier. For that stand twice the given one, and one
    under which moving v by its whole range would cost the `energy`.
    """
    total = cost = 0.0
    for index, part in enumerate(parts):
        v, multiplier = part.argument(fields), fields[multiplier_name(index)]
        rounding = part.rounding(roundings)
        admissible = part.term.project(v)
        total += fenchel_gap(part.term, admissible, multiplier, rounding)
        if np.array_equal(admissible, v):
            continue
        groups = part.term.partition
        beyond = groups.lengths(v - admissible) - _CONTACT * groups.lengths(rounding)
        if (violation := beyond.max(initial=0)) > 0:
            size = np.ptp(admissible) or np.abs(admissible).max() or np.abs(v).max()
            cost += violation * (2 * np.abs(multiplier).sum() + energy() / size)
    return Gap(total, float(cost))


def conjugate_summands(parts: Sequence[Part], fields: Fields) -> list[float]:
    """The terms' share of the dual value: λ·offset − g*(λ) for each part."""
    summands = []
    for index, part in enumerate(parts):
        multiplier = fields[multiplier_name(index)]
        summands += [float(np.sum(multiplier * part.offset))]
        summands += [-float(part.term.conjugate(multiplier).sum())]
    return summands


def admissible_multipliers(parts: Sequence[Part], fields: Fields, indices: Sequence[int]) -> Fields:
    """Those of these parts, each moved to where its conjugate is finite. A missing one is 0."""
    found = {}
    for index in indices:
        name, part = multiplier_name(index), parts[index]
        given = fields[name] if name in fields else np.zeros(part.size)
        found[name] = part.term.project_multiplier(given)
    return found


def forces(parts: Sequence[Part], fields: Fields, name: str) -> list[Array]:
    """Λᵀλ on the field `name`, for each part that acts on it and whose multiplier is given."""
    return [
        part.transposes[name] @ fields[multiplier_name(index)]
        for index, part in enumerate(parts)
        if name in part.operators and multiplier_name(index) in fields
    ]


def named(parts: Sequence[Part], multipliers: Mapping[int, Array]) -> Fields:
    """The multipliers as admissible fields."""
    fields = {multiplier_name(index): each for index, each in multipliers.items()}
    return admissible_multipliers(parts, fields, list(multipliers))
