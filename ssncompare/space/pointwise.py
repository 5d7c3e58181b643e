"""Pointwise projections and proximal maps, in which optimality systems are written."""

import numpy as np

from ssncompare.arrays import Array, Mask

_TOUCHING = 1e-6


def shrink(values: Array, threshold: Array | float) -> Array:
    """Soft thresholding, the proximal map of threshold · |·|."""
    return values - np.clip(values, -threshold, threshold)


def excess(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """max(0, v − upper) + min(0, v − lower): by how much values leave their bounds."""
    return values - np.clip(values, lower, upper)


def violated(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """Labels for active sets: 1 above the upper bound, −1 below the lower, else 0."""
    return (values > upper).view(np.int8) - (values < lower).view(np.int8)


def touches(values: Array, bound: Array | float, scale: float = 0.0) -> Mask:
    """Where values are at a bound, as nearly as an interior-point method gets."""
    return np.abs(values - bound) <= _TOUCHING * max(np.ptp(values), scale)
