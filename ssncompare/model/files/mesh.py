"""The triangles or tetrahedra of a mesh file, and its groups."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError, located
from ssncompare.model.files.mesh_faults import merged, misfits, piece_count, volumes
from ssncompare.model.text import require_readable
from ssncompare.space.base import Groups
from ssncompare.space.mesh import facets_among, find_rows
from ssncompare.space.sample import describe_box, describe_point

_KINDS = {1: ("line",), 2: ("triangle", "quad"), 3: ("tetra",)}
"""By dimension. Elements of higher order list their corners first."""
_IDLE_NODES = 0.1
"""If more than this share of the nodes is in no element at all, the reader may have lost some."""


@dataclass
class MeshFile:
    points: Array
    simplices: Indices
    groups: Groups
    name: str
    doubts: list[str]

    @classmethod
    def read(cls, path: Path) -> "MeshFile":
        from ssncompare.model.files.mesh_formats import read_mesh  # meshio is slow to import.

        require_readable(path)
        with located(path):
            dimension = _dimension(mesh := read_mesh(path))
            everything = [slice(None)] * len(mesh.cells)
            simplices = _pieces(mesh, dimension, everything)
            points = _coordinates(np.asarray(mesh.points, dtype=float), simplices)
            # STL and merged meshes repeat nodes; Gmsh repeats cells that lie in several groups.
            points, numbers = merged(points, simplices)
            simplices = np.unique(np.sort(numbers[simplices], axis=1), axis=0)
            volumes(points, simplices)
            groups = Groups({}, {})
            for name, members in _members(mesh):
                if (cells := _pieces(mesh, dimension, members)).size:
                    groups.cells.setdefault(name, find_rows(numbers[cells], simplices))
                if (facets := _pieces(mesh, dimension - 1, members)).size:
                    nodes = np.unique(np.sort(numbers[facets], axis=1), axis=0)
                    groups.facets.setdefault(name, nodes)
            for name, nodes in mesh.point_sets.items():
                corners = np.setdiff1d(numbers[np.asarray(nodes, dtype=int)], [-1])
                if (
                    name not in groups.facets
                    and (found := _facets_of_nodes(corners, simplices)).size
                ):
                    groups.facets[name] = found
            facets = numbers[_pieces(mesh, dimension - 1, everything)]
            doubts = [*misfits(points, simplices), *_leftovers(mesh, facets, simplices)]
        for doubt in doubts:
            warnings.warn(f"{path}: {doubt}", stacklevel=1)
        return cls(points, simplices, groups, path.name, doubts)

    def summary(self) -> list[str]:
        """Its measure, pieces and groups."""
        points, sizes = self.points, volumes(self.points, self.simplices)
        kind, measure = (("triangles", "area"), ("tetrahedra", "volume"))[points.shape[1] - 2]
        extent = describe_box(np.column_stack([points.min(axis=0), points.max(axis=0)]))
        pieces = piece_count(self.simplices)
        lines = [
            f"{self.name} has {len(points)} nodes and {len(sizes)} {kind} in {extent}, "
            f"with the {measure} {sizes.sum():.6g}, in {pieces} piece{'s' * (pieces > 1)}"
        ]
        materials = {
            name: f"{measure} {sizes[np.unique(cells)].sum():.6g}"
            for name, cells in self.groups.cells.items()
        }
        parts = {name: f"{len(nodes)} facets" for name, nodes in self.groups.facets.items()}
        for title, groups in (("materials", materials), ("boundary groups", parts)):
            listed = ", ".join(f"{name} ({size})" for name, size in groups.items())
            lines += [f"its {title}, by name and by number: {listed}"] * bool(groups)
        return lines + self.doubts


def _leftovers(mesh: Any, facets: Indices, simplices: Indices) -> Iterator[str]:
    """Signs of a missing piece. `facets` have −1 for a node that no cell has."""
    sides, _ = facets_among(simplices, np.isin(np.arange(simplices.max() + 1), facets))
    if loose := int((find_rows(facets, sides) < 0).sum()):
        yield f"{loose} of its edges or faces belong to no cell, so a piece may be missing"
    idle = len(mesh.points) - len(np.unique(np.concatenate([b.data.ravel() for b in mesh.cells])))
    if idle > max(3, _IDLE_NODES * len(mesh.points)):
        yield f"{idle} of its nodes belong to no element, so a piece may be missing"


def _members(mesh: Any) -> Iterator[tuple[str, list[Any]]]:
    """Each group's name or number, with its cells in each block."""
    from ssncompare.model.files.plain_meshes import GROUP_NUMBERS

    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            yield name, [np.asarray([] if each is None else each, dtype=int) for each in members]
    if tags := mesh.cell_data.get(GROUP_NUMBERS):
        for number in np.unique(np.concatenate(tags)):
            if number:
                yield str(number), [each == number for each in tags]


def _facets_of_nodes(nodes: Indices, simplices: Indices) -> Indices:
    """The boundary part or the inner curve or surface that consists of these nodes, if one does."""
    chosen = np.zeros(simplices.max() + 1, dtype=bool)
    chosen[nodes] = True
    facets, counts = facets_among(simplices, chosen)
    # A facet that cuts off a corner has its nodes on the boundary, but is no part of it.
    outer = facets[counts == 1]
    if np.isin(nodes, outer).all():
        return outer
    is_solid = chosen[simplices].all(axis=1).any()
    return facets if np.isin(nodes, facets).all() and not is_solid else facets[:0]


def _kind(block: Any) -> str:
    return block.type.rstrip("0123456789")


def _pieces(mesh: Any, dimension: int, members: list[Any]) -> Indices:
    """The simplices of this dimension within some cells of each block."""
    pieces: list[Indices] = [np.empty((0, dimension + 1), dtype=np.int64)]
    for block, chosen in zip(mesh.cells, members, strict=False):
        if len(block) and _kind(block) in _KINDS[dimension]:
            cells = np.asarray(block.data[chosen], dtype=np.int64)
            if cells.size and (cells.min() < 0 or cells.max() >= len(mesh.points)):
                raise InputError("a cell refers to a node that the file does not define")
            is_quad = _kind(block) == "quad"
            pieces.append(_halves(cells, mesh.points) if is_quad else cells[:, : dimension + 1])
    return np.concatenate(pieces)


def _halves(quads: Indices, points: Array) -> Indices:
    """Two triangles for each, along a diagonal that lies inside. One, if two corners coincide."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def agreement(corners: Indices) -> Array:
        a, b, c, d = points[corners[:, :4].T]
        return (np.cross(b - a, c - a) * np.cross(c - a, d - a)).sum(axis=1)

    turned = np.roll(quads[:, :4], -1, axis=1)
    quads = np.where((agreement(quads) > 0)[:, None], quads[:, :4], turned)
    if (twisted := agreement(quads) < 0).any():
        place = describe_point(points[quads[twisted.argmax()]].mean(axis=0))
        raise InputError(f"the quadrilateral at {place} crosses itself")
    halves = np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
    return halves[(halves != np.roll(halves, 1, axis=1)).all(axis=1)]


def _dimension(mesh: Any) -> int:
    blocks = [block for block in mesh.cells if len(block)]
    if (dimension := max((block.dim for block in blocks), default=0)) < 2:
        raise InputError(
            "it has no triangles, quadrilaterals or tetrahedra; "
            "Gmsh saves only physical groups, so put the surface or volume in one"
        )
    if others := {_kind(b) for b in blocks if b.dim == dimension} - {*_KINDS[dimension]}:
        raise InputError(f"it has {min(others)} cells; use triangles, quadrilaterals or tetrahedra")
    return dimension


def _coordinates(points: Array, simplices: Indices) -> Array:
    used, dimension = points[np.unique(simplices)], simplices.shape[1] - 1
    if not np.isfinite(used).all():
        raise InputError("a node's coordinates are not finite")
    if points.shape[1] > dimension and np.ptp(used[:, -1]) > 1e-9 * np.ptp(used, axis=0).max():
        raise InputError("its triangles do not lie in a plane of constant z")
    return points[:, :dimension]
