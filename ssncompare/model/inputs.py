"""The files that a model reads, and what was found in them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ssncompare.arrays import Array
from ssncompare.errors import located
from ssncompare.model.fields import FileField, GroupField
from ssncompare.model.files.curved import curvature_warning
from ssncompare.model.files.datafile import DataFile, find_file
from ssncompare.model.files.mesh import MeshFile
from ssncompare.model.files.mesh_series import MeshSeries
from ssncompare.model.formula import Formula
from ssncompare.model.schema import Domain, ModelTables
from ssncompare.model.tables import Table
from ssncompare.space.mesh import RefinedMesh
from ssncompare.space.outline import parts_picture
from ssncompare.space.panels import Curves, Map, Panel

_SIZES = {1: 1024, 2: 192, 3: 32}
"""The n of the pictures, by dimension."""


@dataclass(frozen=True)
class Inputs:
    model: ModelTables[Any]
    domain: Domain | None
    document: dict[str, Any]
    folder: Path

    def lines(self) -> Iterator[str]:
        for key, file in self._files():
            with located(key):
                if isinstance(file, MeshFile):
                    yield from (f"{key}: {line}" for line in file.summary())
                elif isinstance(file, DataFile):
                    yield f"{key}: {file.summary(None)}"
                elif self.domain:
                    yield f"{key}: {file.file.summary(self.domain.box)}"

    def cautions(self, sizes: Sequence[int]) -> list[str]:
        """What makes the results at these sizes doubtful, whatever the solvers do."""
        mesh = self.domain.path if self.domain else None
        if mesh is None or isinstance(mesh, MeshSeries) or max(sizes, default=1) == 1:
            return []
        return [f"domain.path: {warning}"] if (warning := curvature_warning(mesh)) else []

    def pictures(self) -> Iterator[tuple[str, Panel]]:
        """Each field as a solver gets it, a mesh's groups, and a matrix's entries."""
        domain = self.domain
        space = domain and domain.space(
            domain.least_file_size
            if domain.path
            else domain.comparable_size(_SIZES[domain.dimension])
        )
        for key, file in self._files():
            if isinstance(file, DataFile):
                yield key, _array_picture(key, np.squeeze(file.values))
            elif isinstance(file, FileField) and space:
                yield key, space.picture(key, file.on(space))
            elif isinstance(space, RefinedMesh):
                yield from _mesh_pictures(key, space)

    def _files(self) -> Iterator[tuple[str, FileField | DataFile | MeshFile]]:
        """Each with its dotted key. A bare `DataFile` is a vector or a matrix."""
        kept = {key: v for key, v in _walk(self.model) if isinstance(v, FileField | MeshFile)}
        yield from kept.items()
        names = {each.file.name for each in kept.values() if isinstance(each, FileField)}
        for key, value in _walk(self.document):
            # Of those the tables keep only the numbers.
            name = value.get("file") if isinstance(value, dict) else None
            if isinstance(name, str) and find_file(name, self.folder).name not in names:
                yield key, DataFile.read(value, self.folder)


def refusal_by_pyomo(model: ModelTables[Any]) -> str | None:
    """Why Pyomo cannot state the model's nonlinear terms, if it cannot."""
    for key, value in _walk(model):
        if (
            isinstance(value, Formula)
            and value.differentiated
            and (name := value.unknown_to_pyomo())
        ):
            return f"Pyomo has no function '{name}', which {key} uses; use casadi"
    return None


def _walk(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    yield key.lstrip("."), value
    match value:
        case GroupField():
            yield from _walk(value.materials, f"{key}.groups")
        case Table() | dict():
            for name, entry in dict(value).items():
                yield from _walk(entry, f"{key}.{name}")
        case list() | tuple():
            for index, entry in enumerate(value):
                yield from _walk(entry, f"{key}[{index}]")


def _mesh_pictures(key: str, mesh: RefinedMesh) -> Iterator[tuple[str, Panel]]:
    yield key, parts_picture(mesh, {"boundary": mesh.outer_facets} | _distinct(mesh.facet_groups))
    if materials := _distinct(mesh.cell_groups):
        shares = [mesh.nodal_mean(cells) for cells in materials.values()]
        legend = ", ".join(f"{k} {name}" for k, name in enumerate(materials, 1))
        yield f"{key}.materials", mesh.picture(legend, np.argmax(shares, axis=0) + 1.0)


def _distinct(groups: dict[str, Array]) -> dict[str, Array]:
    """Without the numbers of those that have a name."""
    names = {members.tobytes(): name for name, members in reversed(groups.items())}
    return {name: members for name, members in groups.items() if name in names.values()}


def _array_picture(key: str, values: Array) -> Panel:
    if values.ndim != 2:
        return Curves(key, "entry", {key: (np.arange(values.size), values.ravel())})
    rows, columns = map(np.arange, values.shape)
    return Map(key, columns, rows, values.T, x_label="column", y_label="row")
