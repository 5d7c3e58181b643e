"""Meshes from Gmsh and the other formats of meshio."""

import io
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError, located
from ssncompare.model.text import require_readable

# The simplices within each kind of cell. Elements of higher order list their corners first.
_TRIANGLES = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2], [0, 2, 3]]}
_TETRAHEDRA = {"tetra": [[0, 1, 2, 3]]}
_OTHER_SOLIDS = ("hexahedron", "wedge", "pyramid", "polyhedron")


@dataclass
class MeshFile:
    """The triangles or tetrahedra of a mesh file, and the nodes that they use."""

    points: Array
    simplices: Indices

    @classmethod
    def read(cls, path: Path) -> "MeshFile":
        require_readable(path)
        with located(path):
            mesh = _read_quietly(path)
            simplices = _simplices(mesh)
            if simplices.min() < 0 or simplices.max() >= len(mesh.points):
                raise InputError("a cell refers to a node that the file does not define")
            points = _coordinates(np.asarray(mesh.points, dtype=float), simplices)
            # STL and merged meshes repeat nodes; Gmsh repeats cells that lie in several groups.
            points, renumbered = np.unique(points[simplices.ravel()], axis=0, return_inverse=True)
            simplices = np.unique(np.sort(renumbered.reshape(simplices.shape), axis=1), axis=0)
            _require_volume(points, simplices)
        return cls(points, simplices)


def _read_quietly(path: Path) -> Any:
    import meshio

    # meshio prints as it tries formats, and exits the interpreter when none fits.
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            return meshio.read(path)
    except (Exception, SystemExit) as error:
        cause = f": {error}" if isinstance(error, Exception) else ""
        raise InputError(f"meshio cannot read this file as a mesh{cause}") from None


def _simplices(mesh: Any) -> Indices:
    blocks = [(block.type.rstrip("0123456789"), block.data) for block in mesh.cells]
    for kind, _ in blocks:
        if kind in (*_OTHER_SOLIDS, "polygon"):
            raise InputError(f"it has {kind} cells; use triangles, quadrilaterals or tetrahedra")
    for splits in (_TETRAHEDRA, _TRIANGLES):
        pieces = [cells[:, corners] for kind, cells in blocks for corners in splits.get(kind, ())]
        if sum(map(len, pieces)):
            return np.concatenate(pieces).astype(np.int64)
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
