"""Nodal fields as VTK files: one .vtu, and for fields that depend on time a series too."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio
import numpy as np

from ssncompare.arrays import Array, Mask
from ssncompare.space.base import Space
from ssncompare.space.mesh import RefinedMesh
from ssncompare.study.store.files import write_atomically
from ssncompare.study.store.folder import make_folder


def write_for_paraview(
    folder: Path, stem: str, space: Space, nodal: Mapping[str, Array]
) -> list[Path]:
    """Write `stem`.vtu, and `stem`.pvd if `nodal` has `times`. Returns these paths.

    Every other array has a row for each node. One with a column for each time is animated, and
    the rest are the same at all times.
    """
    grid, paths = _Grid(space), [folder / f"{stem}.vtu"]
    arrays = {name: np.asarray(values) for name, values in nodal.items() if name != "times"}
    grid.write(paths[0], arrays)
    if "times" in nodal:
        paths.append(_write_series(folder, stem, grid, arrays, nodal["times"]))
    return paths


class _Grid:
    """What all the files of one solution share."""

    def __init__(self, space: Space) -> None:
        self._points = np.pad(space.points, ((0, 0), (0, 3 - space.dimension)))
        self._cells = [space.cells()]
        materials = _materials(space.cell_groups) if isinstance(space, RefinedMesh) else {}
        self._cell_data = {_attribute(name): [values] for name, values in materials.items()}

    def write(self, path: Path, arrays: Mapping[str, Array]) -> None:
        point_data = {
            _attribute(name): values.astype(np.uint8) if values.dtype == bool else values
            for name, values in arrays.items()
        }
        mesh = meshio.Mesh(self._points, self._cells, point_data, dict(self._cell_data))
        # meshio writes only to a path, and a kill must not leave half of a file.
        partial = path.with_name(f".{path.name}.{os.getpid()}.part")
        try:
            mesh.write(partial, file_format="vtu")
            partial.replace(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None
        finally:
            partial.unlink(missing_ok=True)


def _write_series(
    folder: Path, stem: str, grid: _Grid, arrays: Mapping[str, Array], times: Array
) -> Path:
    make_folder(frames := folder / f"{stem}-times")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    animated = [name for name, values in arrays.items() if values.shape[1:] == (len(times),)]
    names = [f"{stem}-{index:05d}.vtu" for index in range(len(times))]
    for index, (time, name) in enumerate(zip(times, names, strict=True)):
        grid.write(frames / name, {**arrays, **{key: arrays[key][:, index] for key in animated}})
        ElementTree.SubElement(
            collection,
            "DataSet",
            timestep=repr(float(time)),
            part="0",
            file=f"{frames.name}/{name}",
        )
    ElementTree.indent(root)
    path = folder / f"{stem}.pvd"
    write_atomically(path, ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))
    # An earlier solve may have had more steps.
    for name in {file.name for file in frames.iterdir()}.difference(names):
        if re.fullmatch(rf"{re.escape(stem)}-\d{{5,}}\.vtu", name):
            (frames / name).unlink()
    return path


def _materials(groups: Mapping[str, Mask]) -> dict[str, Array]:
    """The indicator function of each group of cells, and one array with the groups' numbers."""
    numbered = {name: cells for name, cells in groups.items() if name.isdecimal()}
    named = {name: cells for name, cells in groups.items() if name not in numbered}
    # A mesh file may list one group under both its name and its number.
    with_name, with_number = ({c.tobytes() for c in each.values()} for each in (named, numbered))
    distinct = named | {
        k: cells for k, cells in numbered.items() if cells.tobytes() not in with_name
    }
    if not distinct:
        return {}
    if with_name <= with_number:
        by_number = {int(name): cells for name, cells in numbered.items()}
    else:
        by_number = dict(enumerate(distinct.values(), 1))
    numbers = np.zeros(len(next(iter(groups.values()))), dtype=np.int64)
    for number, cells in sorted(by_number.items(), key=lambda group: -group[1].sum()):
        numbers[cells] = number
    indicators = {f"material_{name}": cells.astype(np.uint8) for name, cells in distinct.items()}
    return {"material": numbers, **indicators}


def _attribute(name: str) -> str:
    """meshio puts a name into the XML as it is, and in the platform's encoding."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return escape(printable, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
