"""Nodes that should be one, and cells that do not fit together."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import scipy
from scipy import sparse

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError
from ssncompare.space.sample import describe_point

_SAME = 1e-4
"""Nodes are one if their distance is below this share of the shortest edge."""
_BEYOND = 1e-3
"""How far outside a boundary facet to look for another cell, in its own cell's heights."""


def merged(points: Array, simplices: Indices) -> tuple[Array, Indices]:
    """The distinct nodes in use, and for each old node its new number, or −1."""
    used = np.unique(simplices)
    distinct, inverse = np.unique(points[used], axis=0, return_inverse=True)
    edges = (points[a] - points[b] for a, b in combinations(simplices.T, 2))
    reach = _SAME * min(np.linalg.norm(each, axis=1).min() for each in edges)
    pairs = scipy.spatial.KDTree(distinct).query_pairs(reach, output_type="ndarray")
    _, labels = _components(pairs, len(distinct))
    numbers = np.full(len(points), -1)
    numbers[used] = labels[inverse.ravel()]
    return distinct[np.unique(labels, return_index=True)[1]], numbers


def piece_count(simplices: Indices) -> int:
    pairs = np.concatenate([simplices[:, [0, k]] for k in range(1, simplices.shape[1])])
    return _components(pairs, simplices.max() + 1)[0]


def volumes(points: Array, simplices: Indices) -> Array:
    """Refuses a flat cell."""
    sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
    spans = np.abs(np.linalg.det(sides))
    if (flat := spans <= 1e-13 * np.linalg.norm(sides, axis=2).prod(axis=1)).any():
        centre = points[simplices[flat.argmax()]].mean(axis=0)
        raise InputError(f"the cell at {describe_point(centre)} is flat")
    return spans / (2, 6)[points.shape[1] - 2]


def misfits(points: Array, simplices: Indices) -> Iterator[str]:
    """Warnings of an inner boundary. Refuses cells that lie on top of each other."""
    corners = simplices.shape[1]
    facets = np.concatenate([np.delete(simplices, k, axis=1) for k in range(corners)])
    order = np.lexsort(facets.T)
    facets, opposite = facets[order], simplices.T.ravel()[order]
    shared = (facets[1:] == facets[:-1]).all(axis=1)
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    heights = points[opposite] - points[facets[:, 0]]
    sides = np.linalg.det(np.concatenate([edges, heights[:, None]], axis=1)) > 0
    if (folded := shared & ((sides[1:] == sides[:-1]) | np.r_[shared[1:], False])).any():
        place = describe_point(points[facets[folded.argmax()]].mean(axis=0))
        raise InputError(f"its cells overlap at {place}")
    lone = ~(np.r_[shared, False] | np.r_[False, shared])
    centres = points[facets[lone]].mean(axis=1)
    probes = centres + _BEYOND * (centres - points[opposite[lone]])
    if (inner := _within(probes, points[simplices])).size:
        yield (
            f"{inner.size} facets face other cells without sharing their nodes, first at "
            f"{describe_point(centres[inner[0]])}. That is a slit, a hanging node or an overlap, "
            "and counts as boundary"
        )


def _within(probes: Array, cells: Array) -> Indices:
    """Which of the points lie in some cell, given by its corners."""
    centres = cells.mean(axis=1)
    radii = np.linalg.norm(cells - centres[:, None], axis=2).max(axis=1)
    near = scipy.spatial.KDTree(probes).query_ball_point(centres, radii)
    which = np.concatenate(near).astype(int)
    cells = cells[np.repeat(np.arange(len(cells)), [len(each) for each in near])]
    sides = (cells[:, 1:] - cells[:, :1]).transpose(0, 2, 1)
    shares = np.linalg.solve(sides, (probes[which] - cells[:, 0])[..., None])[..., 0]
    return np.unique(which[(shares.min(axis=1) >= -1e-9) & (shares.sum(axis=1) <= 1 + 1e-9)])


def _components(pairs: Indices, size: int) -> tuple[int, Indices]:
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)
