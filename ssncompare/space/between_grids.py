"""The distance between answers on two grids, and the error that interpolation adds to it."""

from typing import NamedTuple

import numpy as np
import scipy

from ssncompare.arrays import Array
from ssncompare.space.sample import Sample, norm, resample, tensor_structure

_LEAST_FOR_SPLINES = 7
"""Points on each axis, so that every second one still determines a cubic spline."""
_GAIN_OF_HALVING = 2**1.5
"""At a kink, the L² error of interpolation falls like h^1.5. Elsewhere it falls faster."""
_PROBES = 1000


class Distance(NamedTuple):
    value: float
    """In L², at the coarser grid's points."""
    interpolation_error: float = 0.0
    """An estimate, in the same norm. It is 0 where those points belong to the finer grid too."""


def distance_to_finer(coarse: Sample, fine: Sample) -> Distance:
    if coarse.points is None or fine.points is None:
        return Distance(coarse.distance_to_finer(fine))
    points, targets = (p.reshape(len(p), -1) for p in (fine.points, coarse.points))
    grid, target_grid = tensor_structure(points), tensor_structure(targets)
    if grid and target_grid:
        (axes, order), (target_axes, target_order) = grid, target_grid
        is_nested = all(map(_contains, axes, target_axes))
        if not is_nested and min(map(len, axes)) >= _LEAST_FOR_SPLINES:
            # Linear interpolation errs by O(h²), which can be far more than the nodal values do.
            table = fine.values[order].reshape(*map(len, axes), *fine.values.shape[1:])
            values, misses = np.empty_like(coarse.values), np.empty_like(fine.values)
            values[target_order] = _spline(axes, table, target_axes).reshape(values.shape)
            misses[order] = (table - _from_every_second(axes, table)).reshape(misses.shape)
            error = norm(misses, fine.weights) / _GAIN_OF_HALVING
            return Distance(norm(coarse.values - values, coarse.weights), error)
    else:
        is_nested = _contains(points, targets)
    if is_nested:
        return Distance(coarse.distance_to_finer(fine))
    values = resample(points, fine.values, targets)
    distance = norm(coarse.values - values, coarse.weights)
    probes = np.random.default_rng(0).permutation(len(targets))[:_PROBES]
    try:
        misses = values[probes] - _local_quadratic(points, fine.values, targets[probes])
    except (ValueError, np.linalg.LinAlgError):  # The points are too few, or lie in a plane.
        return Distance(distance, distance)
    measure = norm(np.ones(len(targets)), coarse.weights) ** 2
    return Distance(distance, norm(misses, measure / len(probes)))


def _contains(points: Array, targets: Array) -> bool:
    """Whether each target is one of the points, up to rounding."""
    points, targets = points.reshape(len(points), -1), targets.reshape(len(targets), -1)
    distances, _ = scipy.spatial.KDTree(points).query(targets)
    return bool(distances.max() <= 1e-12 * np.abs(points).max())


def _spline(axes: list[Array], table: Array, target_axes: list[Array]) -> Array:
    """The tensor product of cubic splines, on another tensor grid."""
    for k, (axis, targets) in enumerate(zip(axes, target_axes, strict=True)):
        table = scipy.interpolate.make_interp_spline(axis, table, axis=k)(targets)
    return table


def _from_every_second(axes: list[Array], table: Array) -> Array:
    """The table as the splines reproduce it from every second point and the last one."""
    kept = [np.union1d(np.arange(0, len(axis), 2), [len(axis) - 1]) for axis in axes]
    sparser = [axis[indices] for axis, indices in zip(axes, kept, strict=True)]
    return _spline(sparser, table[np.ix_(*kept)], axes)


def _local_quadratic(points: Array, values: Array, targets: Array) -> Array:
    """An interpolation of scattered points that is exact for quadratic polynomials."""
    neighbours = min(len(points), (6, 24, 64)[min(points.shape[1], 3) - 1])
    return scipy.interpolate.RBFInterpolator(points, values, neighbors=neighbours, degree=2)(
        targets
    )
