"""Whether a mesh approximates a curved surface, which uniform refinement would not follow."""

import numpy as np
import scipy

from ssncompare.arrays import Array, Indices
from ssncompare.model.files.mesh import MeshFile
from ssncompare.space.sample import describe_point

_FLAT, _CORNER = np.radians(0.05), np.radians(55)
"""Facets that meet at an angle between these two may stand for a curved surface."""


def curvature_warning(mesh: MeshFile) -> str | None:
    surfaces = {"the boundary": mesh.simplices}
    for name, cells in mesh.groups.cells.items():
        surfaces[f"the boundary of the material '{name}'"] = mesh.simplices[np.unique(cells)]
    for what, simplices in surfaces.items():
        if (place := _curved_place(mesh.points, _surface(simplices))) is not None:
            place = np.where(np.abs(place) > 1e-9 * np.ptp(mesh.points), place, 0.0)
            stem, dot, ending = mesh.name.rpartition(".")
            return (
                f"in {mesh.name}, {what} looks curved near {describe_point(place)}. Refinement "
                "keeps its straight sides, so the results converge to those of another body. If "
                "it is curved, mesh the body once for each size, and write "
                f'path = "{stem.rstrip("0123456789")}{{n}}{dot}{ending}"'
            )
    return None


def _sides(cells: Indices) -> Indices:
    """Each cell without each of its corners. Row k belongs to the cell k modulo their number."""
    ordered = np.sort(cells, axis=1)
    return np.concatenate([np.delete(ordered, k, axis=1) for k in range(cells.shape[1])])


def _surface(simplices: Indices) -> Indices:
    facets, counts = np.unique(_sides(simplices), axis=0, return_counts=True)
    return facets[counts == 1]


def _curved_place(points: Array, facets: Indices) -> Array | None:
    """A place between two flat pieces, each of which is bent slightly against two others."""
    first, second, angles, places = _bends(points, facets)
    flat, slight = angles <= _FLAT, (angles > _FLAT) & (angles < _CORNER)
    links = np.ones(flat.sum()), (first[flat], second[flat])
    graph = scipy.sparse.coo_array(links, shape=(len(facets), len(facets)))
    count, piece = scipy.sparse.csgraph.connected_components(graph, directed=False)
    pairs = np.column_stack([piece[first[slight]], piece[second[slight]]])
    bent = np.bincount(np.unique(np.sort(pairs, axis=1), axis=0).ravel(), minlength=count) >= 2
    if points.shape[1] == 2:  # A side with a node in its middle is meant to be straight.
        bent &= np.bincount(piece) == 1
    between = np.flatnonzero(bent[pairs].all(axis=1))
    return places[slight][between[0]] if between.size else None


def _bends(points: Array, facets: Indices) -> tuple[Indices, Indices, Array, Array]:
    """The pairs of facets that alone share a node or an edge, their angle, and where they meet."""
    joints = _sides(facets)
    _, numbers, counts = np.unique(joints, axis=0, return_inverse=True, return_counts=True)
    order = np.argsort(numbers := numbers.ravel(), kind="stable")
    pairs = order[counts[numbers[order]] == 2].reshape(-1, 2)
    ends = points[joints[pairs[:, 0]]]
    places, along = ends.mean(axis=1), ends[:, -1] - ends[:, 0]
    first, second = pairs.T % len(facets)

    def direction(facet: Indices) -> Array:
        """Within the facet, at a right angle to the joint."""
        away = points[facets[facet]].mean(axis=1) - places
        if points.shape[1] == 3:
            away -= along * ((away * along).sum(axis=1) / np.square(along).sum(axis=1))[:, None]
        return away / np.linalg.norm(away, axis=1, keepdims=True)

    cosines = -(direction(first) * direction(second)).sum(axis=1)
    return first, second, np.arccos(np.clip(cosines, -1, 1)), places
