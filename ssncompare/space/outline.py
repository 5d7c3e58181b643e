"""Pictures of a boundary: its parts, and a function along it."""

from collections.abc import Mapping

import numpy as np
import scipy
from scipy import sparse

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.space.base import Space
from ssncompare.space.panels import Curves, Panel


def perimeter(space: Space, facets: Mask | slice) -> tuple[Indices, Array, str]:
    """The nodes of some edges in order, curve after curve; their arc lengths; and a label."""
    ends = space.facets.nodes[facets].T
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(space.size,) * 2)
    graph += graph.T
    degrees, labels = graph.sum(axis=1), scipy.sparse.csgraph.connected_components(graph)[1]
    # An open curve starts at one of its ends.
    used = np.flatnonzero(degrees)
    used = used[degrees[used].argsort(kind="stable")]
    firsts = used[np.unique(labels[used], return_index=True)[1]]
    walk = scipy.sparse.csgraph.depth_first_order
    nodes = np.concatenate([walk(graph, first, return_predecessors=False) for first in firsts])
    points = space.points[nodes]
    gap_between_curves = max(space.h, space.facets.areas.max())
    lengths = np.minimum(np.linalg.norm(np.diff(points, axis=0), axis=1), gap_between_curves)
    start, following = (f"({x:.3g}, {y:.3g})" for x, y in points[:2].round(12) + 0.0)
    return nodes, np.r_[0.0, lengths.cumsum()], f"arc length from {start} through {following}"


def along_boundary(
    space: Space, facets: Mask, title: str, values: Array, sets: Mapping[str, Array]
) -> Panel:
    """A function on all nodes, where it matters on some facets. In 3D, over the longest axis."""
    if space.dimension == 2:
        nodes, positions, label = perimeter(space, facets)
    else:
        nodes = np.unique(space.facets.nodes[facets])
        axis = np.ptp(space.points[nodes], axis=0).argmax()
        nodes = nodes[space.points[nodes, axis].argsort(kind="stable")]
        positions, label = space.points[nodes, axis], "xyz"[axis]
    bands = {name: (positions, inside[nodes]) for name, inside in sets.items()}
    return Curves(title, label, {title: (positions, values[nodes])}, bands=bands)


def parts_picture(space: Space, parts: Mapping[str, Mask]) -> Panel:
    """The facets' edges; in 3D, seen from a slant."""
    view = {1: [[1, 0]], 2: [[1, 0], [0, 1]], 3: [[1, 0], [0.45, 0.3], [0, 1]]}[space.dimension]
    lines = {}
    for name, facets in parts.items():
        nodes = space.facets.nodes[facets]
        if space.dimension == 3:  # Only the part's rim.
            around = nodes[:, [0, 1, 3, 2]] if nodes.shape[1] == 4 else nodes
            edges = np.sort([around.ravel(), np.roll(around, 1, axis=1).ravel()], axis=0).T
            edges, counts = np.unique(edges, axis=0, return_counts=True)
            nodes = edges[counts == 1]
        ends = space.points[nodes] @ np.array(view)
        x, y = np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2).T
        if facets.any():
            lines[name] = x, y
    return Curves("boundary parts", "x", lines, ("", "y", "z")[space.dimension - 1], to_scale=True)
