"""The one rule for what an error is measured against: the solution's own variation.

No size of the data enters, for an offset, a load that a bound absorbs or a coefficient without
effect could inflate it. Only a constant solution has to do with a floor.
"""

from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array
from ssncompare.space.sample import Sample, norm

ROUNDING = 4 * float(np.finfo(float).eps)
"""The relative error that storing a number, and a few operations on it, explain."""

FLOOR = 1e-3
"""The share of the data's size that stands in for the variation of a constant solution."""
_SEEMS_CONSTANT = 1e-8
_SEEMS_ZERO = 1e-5


class Scale(NamedTuple):
    size: float
    floor: bool = False
    """Whether the solution is constant, so that `size` comes from the data."""


def variation(values: Array, weights: Array) -> float:
    """The L² distance to the mean. Numbers that belong to no grid, in one row, have their norm."""
    if len(values) == 1:
        return norm(values, weights)
    masses = weights.sum(axis=1) if weights.ndim == 2 else weights
    if (
        not masses.sum() > _SEEMS_CONSTANT * abs(weights).sum()
    ):  # A seminorm that ignores constants.
        return norm(values, weights)
    centred = values - values[masses.argmax()]  # Exact for a constant, unlike a mean.
    return norm(centred - masses @ centred / masses.sum(), weights)


def proved_scale(centre: Array, radius: float, weights: Array, resolution: float) -> float | None:
    """The least variation of a solution within `radius` of `centre`, or None if it is constant.

    It counts as constant if it varies by no more than `resolution`, or the rounding of its level.
    """
    spread = variation(centre, weights)
    if spread + radius <= resolution + ROUNDING * norm(centre, weights):
        return None
    return max(spread - radius, 0.0)


def floor(level: float, data_size: float) -> Scale:
    """The scale of a constant solution with the norm `level`."""
    return Scale(FLOOR * max(data_size, FLOOR * level) or 1.0, floor=True)


def apparent_scale(sample: Sample) -> Scale:
    """The scale of an answer with no bound on its error, which must speak for the solution."""
    spread, level = variation(sample.values, sample.weights), norm(sample.values, sample.weights)
    if spread <= _SEEMS_CONSTANT * level or level <= _SEEMS_ZERO * sample.natural_size:
        return Scale(max(level, sample.natural_size) or 1.0, floor=True)
    return Scale(spread)


def apparent_objective_scale(objective: float, natural_size: float) -> float:
    return natural_size if abs(objective) <= _SEEMS_ZERO * natural_size else abs(objective)


def working_scale(values: Array, weights: Array) -> float:
    """What a solver measures its residual against: the variation, if rounding lets it."""
    return max(variation(values, weights), FLOOR * norm(values, weights))


def floored_ratio(defect: float, size: float, data_size: float) -> float:
    """For the equations that tie other fields to the compared one, which may be 0 by themselves."""
    return float(defect / (max(size, FLOOR * data_size) if data_size else max(size, 1.0)))


def ratio(distance: float, size: float) -> float:
    """distance / size, where no distance is small beside any size."""
    return 0.0 if distance == 0 else float(distance / size) if size > 0 else np.inf
