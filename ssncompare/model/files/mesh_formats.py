"""A mesh file as meshio's blocks of cells, whole or not at all."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np

from ssncompare.errors import InputError
from ssncompare.model.files.abaqus import read_abaqus
from ssncompare.model.files.gmsh_groups import PhysicalGroups
from ssncompare.model.files.plain_meshes import is_freefem, read_freefem, read_node_and_ele
from ssncompare.model.text import read_text

_LOST_CELLS = re.compile(r"cell|element|geomtype|could not parse|doesn't know", re.IGNORECASE)
_READS_PAST_THE_END = 1000


def read_mesh(path: Path) -> meshio.Mesh:
    if not path.stat().st_size:
        raise InputError("the file is empty")
    suffix = path.suffix.lower()
    own = {".inp": read_abaqus, ".node": read_node_and_ele, ".ele": read_node_and_ele}
    if reader := read_freefem if suffix == ".msh" and is_freefem(path) else own.get(suffix):
        try:
            return reader(path)
        except (ValueError, IndexError, KeyError, OverflowError) as error:
            cause = error if isinstance(error, InputError) else f"it is damaged ({error})"
            raise InputError(str(cause)) from None
    mesh, printed = _through_meshio(path)
    for warning in printed.split("Warning:")[1:]:
        if _LOST_CELLS.search(text := " ".join(warning.split())):
            raise InputError(f"a part of the mesh would be lost: {text}")
        warnings.warn(f"{path}: {text}", stacklevel=1)
    if mesh.points.ndim != 2:
        raise InputError("it has no nodes")
    _require_all_pieces(path, mesh)
    return mesh


def _through_meshio(path: Path) -> tuple[meshio.Mesh, str]:
    """The mesh, and meshio's warnings. It prints those, and exits if no format fits."""
    readers = {".bdf": _read_nastran, ".vtk": _read_vtk}
    try:
        with (
            redirect_stdout(io.StringIO()) as failures,
            redirect_stderr(io.StringIO()) as printed,
            _mended_meshio(),
            (groups := PhysicalGroups()).recording(),
            np.errstate(over="ignore"),
        ):
            mesh = readers.get(path.suffix.lower(), meshio.read)(path)
            groups.add_to(mesh)
            return mesh, re.sub(r"\x1b\[[\d;]*m", "", printed.getvalue())
    except ModuleNotFoundError as error:
        raise InputError(f"this format needs the package {error.name}; install it") from None
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, Exception) else failures.getvalue()
        cause = " ".join(cause.split())[:200]
        raise InputError(f"meshio cannot read this file as a mesh: {cause}".rstrip(": ")) from None


def _read_nastran(path: Path) -> meshio.Mesh:
    """Gmsh writes the bulk data without the line that announces them."""
    if re.search(r"(?m)^\s*BEGIN BULK", text := read_text(path)):
        return meshio.read(path)
    if not re.search(r"(?m)^ENDDATA", text):
        raise EOFError("it has neither BEGIN BULK nor ENDDATA")
    return meshio.nastran.read(io.StringIO(f"BEGIN BULK\n{text}"))


def _read_vtk(path: Path) -> meshio.Mesh:
    """Gmsh leaves out the line end after its last binary numbers, and meshio insists on it."""
    content = path.read_bytes()
    if b"Created by Gmsh" not in content[:300] or b"\nBINARY" not in content[:400]:
        return meshio.read(path)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, path.name)).write_bytes(content + b"\n")
        return meshio.read(copy)


class _Finite(io.FileIO):
    """A file that will not be read for ever at its end."""

    _idle = 0

    def readinto(self, buffer: Any, /) -> int:
        count = super().readinto(buffer) or 0
        self._idle = 0 if count else self._idle + 1
        if self._idle > _READS_PAST_THE_END:
            raise EOFError("the file ends too early")
        return count


def _open_finite(path: Any, mode: str = "r") -> Any:
    stream = io.BufferedReader(_Finite(path))
    return stream if "b" in mode else io.TextIOWrapper(stream, "utf-8", "replace")


@contextmanager
def _mended_meshio() -> Iterator[None]:
    """meshio 5.3 hangs on truncated files."""
    with (
        patch.object(meshio._files, "open", _open_finite, create=True),
        patch.object(meshio.gmsh.main, "open", _open_finite, create=True),
    ):
        yield


def _require_all_pieces(path: Path, mesh: meshio.Mesh) -> None:
    """Of some formats meshio returns one piece only, without a word."""
    suffix, count = path.suffix.lower(), sum(len(block) for block in mesh.cells)
    if suffix == ".vtu":
        pieces = re.findall(rb"NumberOfCells\s*=\s*.\s*(\d+)", path.read_bytes())
        if (declared := sum(map(int, pieces))) != count:
            raise InputError(
                f"only {count} of its {declared} cells can be read; save it as a single piece"
            )
    zones = {".dat": rb"(?im)^\s*zone\b", ".tec": rb"(?im)^\s*zone\b", ".su2": rb"(?m)^\s*NELEM"}
    if suffix in zones and len(re.findall(zones[suffix], path.read_bytes())) > 1:
        raise InputError("it has several zones, of which only one can be read; merge them")
