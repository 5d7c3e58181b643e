"""The physical groups of a Gmsh file, of which meshio loses some.

It keeps only the first group of an entity, takes the sign of a reversed entity for a part of the
group's number, and keeps one of two groups that have the same name in different dimensions.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np


class PhysicalGroups:
    def __init__(self) -> None:
        self._names: list[tuple[str, int, int]] = []
        """Each with its group's number and dimension."""
        self._of_entities: list[dict[int, set[int]]] = []
        """For each dimension and entity, its groups. In format 2 each cell has its own instead."""

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Note the groups while meshio reads a file."""
        gmsh = meshio.gmsh
        with ExitStack() as stack:
            # Gmsh calls its format 4.0 just "4".
            stack.enter_context(patch.dict(gmsh.main._readers, {"4": gmsh._gmsh40}))
            for module in (gmsh._gmsh22, gmsh._gmsh40, gmsh._gmsh41):
                stack.enter_context(patch.object(module, "_read_physical_names", self._read_names))
            for module in (gmsh._gmsh40, gmsh._gmsh41):
                reader = partial(self._read_entities, module._read_entities)
                stack.enter_context(patch.object(module, "_read_entities", reader))
            yield

    def add_to(self, mesh: meshio.Mesh) -> None:
        """As sets of cells: first by name, and then by number."""
        if (tags := mesh.cell_data.get("gmsh:physical")) is None:
            return
        members: dict[tuple[int, int], dict[int, Any]] = {}
        for k, block in enumerate(mesh.cells):
            if self._of_entities and len(block):
                entity = mesh.cell_data["gmsh:geometrical"][k][0]
                numbers = self._of_entities[block.dim][entity]
                chosen = dict.fromkeys(numbers, np.arange(len(block)))
            else:
                own = np.abs(tags[k])
                chosen = {number: np.flatnonzero(own == number) for number in np.unique(own)}
            for number, cells in chosen.items():
                members.setdefault((int(number), block.dim), {})[k] = cells
        taken = {(name, dimension) for name, _, dimension in self._names}
        numbered = [(str(number), number, dimension) for number, dimension in sorted(members)]
        numbered = [each for each in numbered if each[1] and (each[0], each[2]) not in taken]
        for name, number, dimension in self._names + numbered:
            sets = mesh.cell_sets.setdefault(name, [np.empty(0, dtype=int)] * len(mesh.cells))
            for k, cells in members.get((number, dimension), {}).items():
                sets[k] = np.union1d(sets[k], cells)

    def _read_names(self, file: Any, _: Any) -> None:
        for _ in range(int(file.readline())):
            dimension, number, name = file.readline().split(maxsplit=2)
            self._names.append(
                (_decoded(name).strip().strip('"'), abs(int(number)), int(dimension))
            )
        meshio.gmsh.common._fast_forward_to_end_block(file, "PhysicalNames")

    def _read_entities(self, read: Any, *arguments: Any) -> Any:
        found = read(*arguments)
        groups = found if len(found) == 4 else found[0]  # Format 4.1 adds the bounding entities.
        for entities in groups:
            self._of_entities.append({k: set(map(abs, tags)) for k, tags in entities.items()})
            # meshio fails where only some entities have a group.
            entities.update({k: [0] for k, tags in entities.items() if not tags})
        return found


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
