"""Meshes from Gmsh and the other formats of meshio."""

import io
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError, located
from ssncompare.model.text import require_readable
from ssncompare.space.base import Groups
from ssncompare.space.mesh import find_rows

# The simplices within each kind of cell. Elements of higher order list their corners first.
_TRIANGLES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
_LINES = {"line": [[0, 1]]}
_TETRAHEDRA = {"tetra": [[0, 1, 2, 3]]}
_OTHER_SOLIDS = ("hexahedron", "wedge", "pyramid", "polyhedron")


@dataclass
class MeshFile:
    """The triangles or tetrahedra of a mesh file, and the nodes that they use."""

    points: Array
    simplices: Indices
    groups: Groups

    @classmethod
    def read(cls, path: Path) -> "MeshFile":
        require_readable(path)
        with located(path):
            mesh = _read_quietly(path)
            splits = _splits(mesh)
            simplices = _pieces(mesh, splits, [slice(None)] * len(mesh.cells))
            if simplices.min() < 0 or simplices.max() >= len(mesh.points):
                raise InputError("a cell refers to a node that the file does not define")
            points = _coordinates(np.asarray(mesh.points, dtype=float), simplices)
            # STL and merged meshes repeat nodes; Gmsh repeats cells that lie in several groups.
            used = np.unique(simplices)
            points, renumbered = np.unique(points[used], axis=0, return_inverse=True)
            numbers = np.full(len(mesh.points), -1)
            numbers[used] = renumbered.ravel()
            simplices = np.unique(np.sort(numbers[simplices], axis=1), axis=0)
            _require_volume(points, simplices)
            groups = Groups({}, {})
            for name, members in _members(mesh):
                if (cells := _pieces(mesh, splits, members)).size:
                    groups.cells.setdefault(name, find_rows(numbers[cells], simplices))
                if (
                    facets := _pieces(mesh, _LINES if splits is _TRIANGLES else _TRIANGLES, members)
                ).size:
                    groups.facets.setdefault(name, numbers[facets])
        return cls(points, simplices, groups)


def _read_quietly(path: Path) -> Any:
    import meshio

    # meshio prints as it tries formats, and exits the interpreter when none fits.
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = f": {error}" if isinstance(error, Exception) else ""
        raise InputError(f"meshio cannot read this file as a mesh{cause}") from None


def _members(mesh: Any) -> Iterator[tuple[str, list[Any]]]:
    """Each group's name, then its number, with its cells in each block."""
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            yield name, [np.asarray([] if each is None else each, dtype=int) for each in members]
    if (tags := mesh.cell_data.get("gmsh:physical")) is None:
        return
    # A number means one group among the cells of each dimension.
    for name, (number, dimension) in mesh.field_data.items():
        pairs = zip(tags, mesh.cells, strict=True)
        members = [(each == number) & (block.dim == dimension) for each, block in pairs]
        yield name, members
        if name in mesh.cell_sets:  # The tags hold only the first group of a cell that has several.
            yield (
                str(number),
                [np.asarray([] if m is None else m, dtype=int) for m in mesh.cell_sets[name]],
            )
    for number in np.unique(np.concatenate(tags)):
        if number:
            yield str(number), [each == number for each in tags]


def _kind(block: Any) -> str:
    return block.type.rstrip("0123456789")


def _pieces(mesh: Any, splits: dict[str, list[list[int]]], members: list[Any]) -> Indices:
    """The simplices within some cells of each block."""
    pieces = [
        block.data[chosen][:, corners]
        for block, chosen in zip(mesh.cells, members, strict=False)
        for corners in splits.get(_kind(block), ())
    ]
    return np.concatenate(pieces).astype(np.int64) if pieces else np.empty((0, 0), dtype=int)


def _splits(mesh: Any) -> dict[str, list[list[int]]]:
    kinds = {_kind(block) for block in mesh.cells if len(block)}
    if others := sorted(kinds & {*_OTHER_SOLIDS, "polygon"}):
        raise InputError(f"it has {others[0]} cells; use triangles, quadrilaterals or tetrahedra")
    for splits in (_TETRAHEDRA, _TRIANGLES):
        if kinds & splits.keys():
            return splits
    raise InputError(
        "it has no triangles, quadrilaterals or tetrahedra; "
        "Gmsh saves only physical groups, so put the surface or volume in one"
    )


def _coordinates(points: Array, simplices: Indices) -> Array:
    used, dimension = points[np.unique(simplices)], simplices.shape[1] - 1
    if not np.isfinite(used).all():
        raise InputError("a node's coordinates are not finite")
    if points.shape[1] > dimension and np.ptp(used[:, -1]) > 1e-9 * np.ptp(used, axis=0).max():
        raise InputError("its triangles do not lie in a plane of constant z")
    return points[:, :dimension]


def _require_volume(points: Array, simplices: Indices) -> None:
    sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
    flat = np.abs(np.linalg.det(sides)) <= 1e-13 * np.linalg.norm(sides, axis=2).prod(axis=1)
    if flat.any():
        centre = ", ".join(f"{c:.6g}" for c in points[simplices[flat.argmax()]].mean(axis=0))
        raise InputError(f"the cell at ({centre}) is flat")
