"""The control over time, along a path through the boundary's nodes."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from ssncompare.arrays import Array, Indices
from ssncompare.space.base import Space
from ssncompare.space.panels import Curves, Map, Panel


def control_picture(space: Space, times: Array, control: Array, sets: Mapping[str, Array]) -> Panel:
    """`sets` holds indicator functions that are shaped like the control."""
    # The first step's control holds from t = 0 on.
    rows, times = np.r_[0, : len(times)], np.r_[0.0, times]
    if space.dimension == 1:
        ends = space.points[space.boundary, 0]
        lines = {f"at x = {x:g}": (times, control[rows, k]) for k, x in enumerate(ends)}
        bands = {
            f"x = {x:g} {label}": (times, inside[rows, k])
            for label, inside in sets.items()
            for k, x in enumerate(ends)
        }
        return Curves("control u", "t", lines, bands=bands)
    nodes, positions, axis = _perimeter(space) if space.dimension == 2 else _waist(space)
    shown = np.ix_(rows, nodes)
    outlines = {label: inside[shown].T for label, inside in sets.items()}
    return Map("control u", positions, times, control[shown].T, None, outlines, axis, "t")


def _perimeter(space: Space) -> tuple[Indices, Array, str]:
    """The boundary's nodes in order, one closed curve after another, and their arc lengths."""
    _, cells = space.cells()
    edges = cells.ravel(), np.roll(cells, 1, axis=1).ravel()
    sides = sparse.csr_array((np.ones(cells.size), edges), shape=(space.size, space.size))
    # An edge on the boundary is a side of one cell only.
    graph = (sides + sides.T)[space.boundary][:, space.boundary] == 1
    _, firsts = np.unique(connected_components(graph)[1], return_index=True)
    curves = [depth_first_order(graph, first, return_predecessors=False) for first in firsts]
    nodes = np.concatenate(curves)
    points = space.points[space.boundary[nodes]]
    lengths = np.minimum(np.linalg.norm(np.diff(points, axis=0), axis=1), space.h)
    start, following = (f"({x:.3g}, {y:.3g})" for x, y in points[:2].round(12) + 0.0)
    return nodes, np.r_[0.0, lengths.cumsum()], f"arc length from {start} through {following}"


def _waist(space: Space) -> tuple[Indices, Array, str]:
    """In each sector about the vertical axis, the boundary node nearest to half height."""
    x, y, z = (space.points[space.boundary] - space.bounds.mean(axis=1)).T
    angles = np.degrees(np.arctan2(y, x)) % 360
    sectors = (angles / 360 * max(4, int(np.sqrt(len(z)) / 2))).astype(int)
    by_height = np.argsort(np.abs(z), kind="stable")
    nodes = by_height[np.unique(sectors[by_height], return_index=True)[1]]
    return nodes, angles[nodes], "angle about the vertical axis, at half height"
