"""Interpolating values at scattered points, which must cover the domain."""

import warnings

import numpy as np
import scipy

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.space.sample import describe_box, describe_point, resample, tensor_structure


def without_repeats(points: Array, values: Array) -> tuple[Array, Array]:
    unique, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if (clash := values != values[first][inverse.ravel()]).any():
        raise InputError(f"it gives two different values at {describe_point(points[clash][0])}")
    return unique, values[first]


def within_dimension(
    coordinates: dict[str, Array], values: Array, dimension: int
) -> tuple[list[str], Array, Array]:
    """The names of the coordinates that matter, the points in those, and their values.

    A slice has a constant coordinate. A case that is one cell thick has the same values on its
    two faces. Either is recognised up to the six digits that ParaView writes by default.
    """
    names, points = list(coordinates), np.column_stack(list(coordinates.values()))
    for axis in reversed(range(len(names))):
        if (
            len(names) > dimension
            and np.ptp(points[:, axis]) <= 1e-6 * np.ptp(points, axis=0).max()
        ):
            points = np.delete(points, axis, axis=1)
            del names[axis]
    for axis in reversed(range(len(names))):
        if len(names) > dimension and len(levels := np.unique(points[:, axis])) == 2:
            rows = np.column_stack([np.delete(points, axis, axis=1), values])
            front, back = (np.unique(rows[points[:, axis] == level], axis=0) for level in levels)
            tolerance = 1e-5 * np.ptp(rows, axis=0)
            if front.shape == back.shape and (np.abs(front - back) <= tolerance).all():
                points, values = front[:, :-1], front[:, -1]
                del names[axis]
    if len(names) > dimension:
        raise InputError(
            f"its points spread along {', '.join(names)}, but the domain is {dimension}D; "
            "export a slice, or remove a column that is no coordinate"
        )
    return names, points, values


def interpolate_scattered(points: Array, values: Array, targets: Array, bounds: Array) -> Array:
    """Linear interpolation. Just outside the points, as for cell centres, the nearest serves."""
    if len(points) <= points.shape[1]:
        raise InputError(f"its {len(points)} point(s) do not cover the domain")
    tree = scipy.spatial.KDTree(points)
    diagonal = np.linalg.norm(np.ptp(bounds, axis=1))
    if regular := tensor_structure(points):
        result = resample(points, values, targets)
        distances = np.linalg.norm(targets - np.clip(targets, tree.mins, tree.maxes), axis=1)
    else:
        _require_no_holes(points, targets)
        try:
            result = scipy.interpolate.LinearNDInterpolator(points, values, rescale=True)(targets)
        except scipy.spatial.QhullError:
            raise InputError("its points lie on a line or plane, and miss the domain") from None
        outside, distances = np.isnan(result), np.zeros(len(targets))
        distances[outside], nearest = tree.query(targets[outside])
        result[outside] = values[nearest]
    spacing = np.median(tree.query(points, k=2)[0][:, 1])
    extent = describe_box(np.column_stack([tree.mins, tree.maxes]))
    if distances.max(initial=0) > min(0.9 * spacing, 0.05 * diagonal):
        raise InputError(
            f"its points, which span {extent}, do not cover the domain: "
            f"{describe_point(targets[distances.argmax()])} lies outside them"
        )
    if not regular and len(targets):
        gaps = tree.query(targets)[0]
        if gaps.max() > max(4 * spacing, 0.1 * diagonal):
            warnings.warn(
                f"a file's points leave a wide gap, across which they are interpolated: "
                f"the nearest to {describe_point(targets[gaps.argmax()])} is {gaps.max():.3g} away",
                stacklevel=1,
            )
    if (np.ptp(bounds, axis=1) < 0.02 * (tree.maxes - tree.mins)).all():
        warnings.warn(
            f"a file's points span {extent}, far more than the domain; check their unit",
            stacklevel=1,
        )
    return result


def _require_no_holes(points: Array, targets: Array) -> None:
    """Points that nearly fill a grid have lost some rows, if the gaps lie within the domain."""
    axes, indices = zip(*(np.unique(c, return_inverse=True) for c in points.T), strict=True)
    if np.prod([float(len(axis)) for axis in axes]) > 2 * len(points):
        return
    present = np.zeros([len(axis) for axis in axes], dtype=bool)
    present[indices] = True
    for parity in np.ndindex((2,) * present.ndim):
        # Crossed and hexagonal meshes leave out every other point, all over.
        alike = present[tuple(slice(first, None, 2) for first in parity)]
        alike |= alike.size > 1 and not alike.any()
    enclosed = np.zeros_like(present)
    for k in range(present.ndim):
        before = np.logical_or.accumulate(present, axis=k)
        enclosed |= before & np.flip(np.logical_or.accumulate(np.flip(present, k), axis=k), k)
    holes = np.argwhere(enclosed & ~present)
    if not len(holes) or len(targets) < 2:
        return
    places = np.column_stack([axis[index] for axis, index in zip(axes, holes.T, strict=True)])
    tree = scipy.spatial.KDTree(targets)
    distances, nearest = tree.query(places)
    # A lone gap is a lost row. A larger one may be a hole in the domain, if no node is near it.
    labels, _ = scipy.ndimage.label(~present)
    lone = np.bincount(labels.ravel())[labels[tuple(holes.T)]] == 1
    within = lone | (distances <= 0.75 * tree.query(targets[nearest], k=2)[0][:, 1])
    if within.any():
        raise InputError(f"its grid of points has a gap at {describe_point(places[within][0])}")
