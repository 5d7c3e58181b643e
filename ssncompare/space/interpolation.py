"""The matrix that takes nodal values to values at given points, such as those of sensors."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ssncompare.arrays import Array, Indices, Mask, Sparse
from ssncompare.errors import InputError

BOUNDARY_TOLERANCE = 1e-12
"""A point may lie so far outside the domain, relative to the largest coordinate of a node."""


def checked_points(points: Any, dimension: int) -> Array:
    """An array with one point a row. On an interval a number stands for a point."""
    rows = []
    for point in points:
        try:
            row = np.atleast_1d(np.asarray(point, dtype=float))
        except (TypeError, ValueError):
            raise InputError(f"the point {point!r} is not a list of numbers") from None
        if row.shape != (dimension,):
            raise InputError(
                f"the point {_described(row)} has the wrong number of coordinates: "
                f"the domain needs {dimension}"
            )
        rows.append(row)
    table = np.reshape(rows, (len(rows), dimension))
    _require_inside(table, np.asarray(np.isfinite(table).all(axis=1)))
    return table


def on_tensor_grid(axes: Sequence[Array], points: Array) -> Sparse:
    """Multilinear interpolation. The nodes are numbered with the last axis running fastest."""
    inside, first_nodes, fractions = np.ones(len(points), dtype=bool), [], []
    for axis, x in zip(axes, points.T, strict=True):
        clipped = np.clip(x, axis[0], axis[-1])
        inside &= np.abs(x - clipped) <= BOUNDARY_TOLERANCE * np.abs(axis).max()
        left = np.minimum(np.searchsorted(axis, clipped, side="right") - 1, len(axis) - 2)
        first_nodes.append(left)
        fractions.append((clipped - axis[left]) / (axis[left + 1] - axis[left]))
    _require_inside(points, inside)
    shape, along = [len(axis) for axis in axes], np.array(fractions)
    nodes, weights = [], []
    for corner in product((0, 1), repeat=len(axes)):
        offset = np.array(corner)[:, None]
        nodes.append(np.ravel_multi_index(tuple(first_nodes + offset), shape))
        weights.append(np.where(offset, along, 1 - along).prod(axis=0))
    return _matrix(np.transpose(nodes), np.transpose(weights), int(np.prod(shape)))


def on_simplices(nodes: Array, simplices: Indices, points: Array) -> Sparse:
    """Linear interpolation, by the barycentric coordinates in a simplex that holds each point."""
    if not len(points):
        return sparse.csr_array((0, len(nodes)))
    tolerance = BOUNDARY_TOLERANCE * np.abs(nodes).max()
    point, cell = _candidates(nodes, simplices, points, tolerance)
    corners = nodes[simplices[cell]]
    # Column k holds the gradient of the barycentric coordinate of corner k.
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
    barycentric = np.einsum("pi,pik->pk", points[point] - corners[:, 0], gradients)
    barycentric[:, 0] += 1
    # The distance to the nearest facet's plane, which is negative outside the simplex.
    depth = (barycentric / np.linalg.norm(gradients, axis=1)).min(axis=1)
    _require_inside(points, np.isin(np.arange(len(points)), point[depth >= -tolerance]))
    deepest_first = np.argsort(-depth, kind="stable")
    best = deepest_first[np.unique(point[deepest_first], return_index=True)[1]]
    weights = np.maximum(barycentric[best], 0)
    return _matrix(simplices[cell[best]], weights / weights.sum(axis=1, keepdims=True), len(nodes))


def _candidates(
    nodes: Array, simplices: Indices, points: Array, tolerance: float
) -> tuple[Indices, Indices]:
    """The pairs of a point and a simplex such that a ball around the simplex holds the point.

    Each simplex has its own radius, because on a graded mesh the nearest centres can all be wrong.
    """
    centres = np.mean([nodes[corner] for corner in simplices.T], axis=0)
    distances = [np.linalg.norm(nodes[corner] - centres, axis=1) for corner in simplices.T]
    radii = np.max(distances, axis=0) + tolerance
    # Points that are far away would overflow the tree's squared distances.
    extent = np.ptp(nodes, axis=0)
    tree = scipy.spatial.KDTree(points.clip(nodes.min(axis=0) - extent, nodes.max(axis=0) + extent))
    counts = tree.query_ball_point(centres, radii, return_length=True)
    cells = np.flatnonzero(counts)
    found = tree.query_ball_point(centres[cells], radii[cells])
    return np.array([k for each in found for k in each], int), np.repeat(cells, counts[cells])


def _matrix(nodes: Indices, weights: Array, size: int) -> Sparse:
    rows = np.repeat(np.arange(len(nodes)), nodes.shape[1])
    matrix = sparse.csr_array((weights.ravel(), (rows, nodes.ravel())), shape=(len(nodes), size))
    matrix.eliminate_zeros()
    return matrix


def _require_inside(points: Array, inside: Mask) -> None:
    if not inside.all():
        raise InputError(f"the point {_described(points[inside.argmin()])} lies outside the domain")


def _described(point: Array) -> str:
    """With enough digits to tell a point just outside from one on the boundary."""
    return f"({', '.join(f'{coordinate:.15g}' for coordinate in point.ravel())})"
