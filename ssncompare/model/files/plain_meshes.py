"""The meshes of FreeFEM, Triangle and TetGen, which are plain lists of numbers."""

import re
from pathlib import Path

import meshio
import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.model.text import read_text

GROUP_NUMBERS = "ssncompare:group"
"""The key of the cell data that hold each cell's group."""


def is_freefem(path: Path) -> bool:
    """Gmsh and Fluent have the same ending, but do not begin with three counts."""
    with path.open("rb") as file:
        return bool(re.match(rb"\s*\d+[ \t]+\d+[ \t]+\d+\s*[\r\n]", file.read(100)))


def read_freefem(path: Path) -> meshio.Mesh:
    """Its labels and region numbers become groups."""
    numbers = _numbers(path)
    counts = numbers[:3].astype(int)
    sizes = counts * [3, 4, 3]
    if sizes.sum() != len(numbers) - 3:
        raise InputError("as a plane mesh of FreeFEM, it does not match its first line's counts")
    parts = np.split(numbers[3:], sizes.cumsum()[:2])
    points, triangles, edges = (p.reshape(-1, k) for p, k in zip(parts, (3, 4, 3), strict=True))
    blocks = [("triangle", triangles.astype(int)), ("line", edges.astype(int))]
    return meshio.Mesh(
        points[:, :2],
        [(kind, cells[:, :-1] - 1) for kind, cells in blocks],
        cell_data={GROUP_NUMBERS: [cells[:, -1] for _, cells in blocks]},
    )


def read_node_and_ele(path: Path) -> meshio.Mesh:
    """A cell's last attribute, if it has any, is its group."""
    nodes, cells = (_numbers(path.with_suffix(ending)) for ending in (".node", ".ele"))
    if len(nodes) < 4 or len(cells) < 3:
        raise InputError("its .node or .ele file is empty")
    count, dimension, attributes, markers = nodes[:4].astype(int)
    nodes = nodes[4:].reshape(count, 1 + dimension + attributes + markers)
    count, corners, attributes = cells[:3].astype(int)
    cells = cells[3:].reshape(count, 1 + corners + attributes)
    if (np.diff(nodes[:, 0]) != 1).any():
        raise InputError("its nodes are not numbered consecutively")
    simplices = (cells[:, 1 : dimension + 2] - nodes[0, 0]).astype(int)
    return meshio.Mesh(
        nodes[:, 1 : dimension + 1],
        [({2: "triangle", 3: "tetra"}[dimension], simplices)],
        cell_data={GROUP_NUMBERS: [cells[:, -1].astype(int)]} if attributes else {},
    )


def _numbers(path: Path) -> Array:
    return np.array(re.sub("#.*", "", read_text(path)).split(), dtype=float)
