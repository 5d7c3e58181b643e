"""The tables of a model file, but for [data], which each problem defines."""

import math
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, Self, TypeVar

import numpy as np
import pydantic

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located
from ssncompare.model.boundary import Part
from ssncompare.model.cell_counts import box_with_cells, cell_counts, comparable_size
from ssncompare.model.fields import (
    Count,
    Field,
    FieldValue,
    FormulaValue,
    Number,
    Positive,
    to_field,
)
from ssncompare.model.files.datafile import find_file
from ssncompare.model.files.mesh import MeshFile
from ssncompare.model.files.mesh_series import PLACEHOLDER, MeshSeries
from ssncompare.model.tables import Table, default
from ssncompare.space.base import Coefficients, Space, evaluate
from ssncompare.space.box import Box, NodeGrid
from ssncompare.space.given_mesh import GivenMesh
from ssncompare.space.mesh import RefinedMesh
from ssncompare.space.sample import describe_point
from ssncompare.space.shapes import Disc, LShape


def _to_mesh(value: object, info: pydantic.ValidationInfo) -> MeshFile:
    if not isinstance(value, str):
        raise InputError(f"expected a file name in quotes, not {value!r}")
    path = find_file(value, folder := (info.context or {}).get("folder", Path()))
    if PLACEHOLDER in value and not path.exists():
        return MeshSeries.find(value, folder)
    return MeshFile.read(path)


def _to_fields(value: object, info: pydantic.ValidationInfo) -> Any:
    if isinstance(value, list):
        return [_to_fields(entry, info) for entry in value]
    return to_field(value, info)


FieldOrFields = Annotated[Any, pydantic.PlainValidator(_to_fields)]
"""A field, or nested lists of fields."""

_SHAPE_KEYS = {
    "box": {"bounds", "cells", "grid", "weight"},
    "disc": {"radius"},
    "l-shape": {"grading"},
    "file": {"path"},
}


class Domain(Table):
    shape: Literal["box", "disc", "l-shape", "file"] = "box"
    bounds: list[tuple[Number, Number]] = default([[0, 1], [0, 1]])
    cells: list[FormulaValue] | None = None
    grid: Literal["cells", "nodes"] = "cells"
    weight: FormulaValue | None = None
    radius: Positive = 1.0
    grading: Annotated[Number, pydantic.Field(ge=1, le=4)] = 1.0
    path: Annotated[MeshFile, pydantic.PlainValidator(_to_mesh)] | None = None

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if stray := sorted(self.model_fields_set - _SHAPE_KEYS[self.shape] - {"shape"}):
            raise InputError(f"'{stray[0]}' does not apply to shape = \"{self.shape}\"")
        if self.shape == "file" and self.path is None:
            raise InputError("shape = \"file\" needs the key 'path'")
        if not 1 <= len(self.bounds) <= 3 or any(a >= b for a, b in self.bounds):
            raise InputError("'bounds' needs one to three pairs [least, greatest], each increasing")
        if self.weight and self.grid != "nodes":
            raise InputError("'weight' applies to grid = \"nodes\" only")
        if self.cells is not None and self.grid == "nodes":
            raise InputError("'cells' does not apply to grid = \"nodes\", which has n nodes a side")
        return self

    @property
    def dimension(self) -> int:
        return self.path.points.shape[1] if self.path else len(self.bounds)

    @property
    def box(self) -> Array:
        """The bounding box, with a row for each axis."""
        if self.path:
            return np.column_stack([self.path.points.min(axis=0), self.path.points.max(axis=0)])
        return np.array(self.bounds if self.shape == "box" else [(-self.radius, self.radius)] * 2)

    @property
    def least_file_size(self) -> int:
        """The n of the coarsest mesh that `path` gives."""
        return min(self.path.meshes) if isinstance(self.path, MeshSeries) else 1

    def cells_across(self, n: int) -> int:
        """About how many cells lie along an axis. It is n, unless the mesh comes from a file."""
        if self.path is None:
            return n
        mesh, factor = (
            (self.path.of_size(n), 1) if isinstance(self.path, MeshSeries) else (self.path, n)
        )
        cubes = len(mesh.simplices) / math.factorial(self.dimension)
        return factor * round(cubes ** (1 / self.dimension))

    def node_count(self, n: int) -> int:
        """About how many nodes `space(n)` has."""
        if isinstance(self.path, MeshSeries):
            return len(self.path.meshes[n].points) if n in self.path.meshes else 0
        if self.path:
            return len(self.path.simplices) * n**self.dimension // (2, 6)[self.dimension - 2]
        return math.prod(count + 1 for count in self.cell_counts(n))

    def cell_counts(self, n: int) -> list[int]:
        """Along each axis of a box."""
        return cell_counts(self.cells, self.dimension, n)

    def comparable_size(self, n: int) -> int:
        """The size at which the domain has about as many cells as it has at n without `cells`."""
        return comparable_size(self.cells, self.dimension, n)

    def space(self, n: int) -> Space:
        if isinstance(self.path, MeshSeries):
            mesh = self.path.of_size(n)
            return GivenMesh(n, mesh.points, mesh.simplices, mesh.groups)
        if self.path:
            return RefinedMesh(n, self.path.points, self.path.simplices, self.path.groups)
        if self.shape == "disc":
            return Disc(n, self.radius)
        if self.shape == "l-shape":
            return LShape(n, self.grading)
        if self.grid == "nodes":
            return NodeGrid(n, self.bounds, self._weight if self.weight else None)
        if self.cells is None:
            return Box(n, self.bounds)
        return box_with_cells(self.cells, self.bounds, n)

    def _weight(self, sizes: Array) -> Array:
        assert self.weight is not None
        with located("domain.weight"):
            self.weight.require_variables(["n"])
            weights = self.weight(n=sizes.ravel())
            if not ((weights > 0) & np.isfinite(weights)).all():
                raise InputError(f"the formula {self.weight} must be positive and finite")
        return weights


class Operator(Table):
    diffusion: FieldOrFields = default(1)
    drift: list[FieldValue] = default([])
    convection: list[FieldValue] = default([])
    reaction: FieldValue = default(0)

    def coefficients(self, space: Space) -> Coefficients:
        """The coefficients on a space, checked for their shape and for ellipticity."""
        for key, vector in (("drift", self.drift), ("convection", self.convection)):
            if vector and len(vector) != space.dimension:
                raise InputError(
                    f"operator.{key}: expected {space.dimension} components, not {len(vector)}"
                )
        coefficients = Coefficients(
            self._diffusion(space),
            [component.coefficient(space) for component in self.drift],
            [component.coefficient(space) for component in self.convection],
            self.reaction.coefficient(space),
        )
        _require_elliptic(coefficients, space)
        return coefficients

    def _diffusion(self, space: Space) -> Any:
        if isinstance(self.diffusion, Field):
            return self.diffusion.coefficient(space)
        if np.array(self.diffusion, dtype=object).shape != (space.dimension,) * 2 or not all(
            isinstance(entry, Field) for row in self.diffusion for entry in row
        ):
            size = space.dimension
            raise InputError(f"operator.diffusion: expected one field or a {size} × {size} matrix")
        return [[entry.coefficient(space) for entry in row] for row in self.diffusion]


def _require_elliptic(coefficients: Coefficients, space: Space) -> None:
    entries = coefficients.diffusion_entries(space.dimension)
    constant = not any(map(callable, entries.values()))
    points = space.points[:1] if constant else space.coefficient_points
    matrices = np.zeros((len(points), space.dimension, space.dimension))
    for (row, column), entry in entries.items():
        matrices[:, row, column] = evaluate(entry, points)
    if any(row != column for row, column in entries):
        least = np.linalg.eigvalsh(matrices + matrices.transpose(0, 2, 1))[:, 0]
    else:
        least = matrices.diagonal(axis1=1, axis2=2).min(axis=1)
    if (least <= 0).any():
        place = "" if constant else f" at {describe_point(points[least.argmin()])}"
        raise InputError(f"operator.diffusion: it is not positive definite{place}")


class Exact(Table):
    state: FieldOrFields = None
    control: FieldOrFields = None
    adjoint: FieldOrFields = None
    objective: Number | None = None
    tau: Number | None = None


class NewtonOptions(Table):
    """[options.ssn], which every solver on the Newton side reads. A problem may add keys."""

    tolerance: Positive = 1e-9
    """For the dimensionless residual of the last stage."""
    max_iterations: Count = 500
    """For all the Newton steps on one grid."""


DataT = TypeVar("DataT", bound=Table)


class ModelTables(Table, Generic[DataT]):
    """The tables that define a problem, whatever the sizes and solvers."""

    domain: Domain = default({})
    operator: Operator = default({})
    boundary: dict[str, Part] = default({})
    data: DataT = default({})
    exact: Exact = default({})


TableT = TypeVar("TableT", bound=Table)


def validate(schema: type[TableT], table: object, folder: Path = Path(), key: str = "") -> TableT:
    """Convert a TOML table that stands at `key`, or raise an `InputError` for its first fault."""
    try:
        converted = schema.model_validate(table, context={"folder": folder})
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
        path = key + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
        raise InputError(f"{path.lstrip('.')}: {_cause(error)}".removeprefix(": ")) from None
    _label_fields(converted, key)
    return converted


def _cause(error: Any) -> str:
    match error["type"]:
        case "value_error":
            return str(error["ctx"]["error"])
        case "missing":
            return "this key is required" if isinstance(error["loc"][-1], str) else "it is missing"
        case "too_short" if error["ctx"]["actual_length"] == 0:
            return "the list is empty"
        case "model_type" | "dict_type":
            return f"expected a table, not {error['input']!r}"
    return f"{error['msg'].replace('Input should', 'it should')}, not {error['input']!r:.80}"


def _label_fields(value: object, key: str) -> None:
    if isinstance(value, Field):
        value.key = key.lstrip(".")
        _label_fields(getattr(value, "materials", None), f"{key}.groups")
    elif isinstance(value, Table):
        for name, entry in value:
            _label_fields(entry, f"{key}.{name}")
    elif isinstance(value, dict):
        for name, entry in value.items():
            _label_fields(entry, f"{key}.{name}")
    elif isinstance(value, list):
        for index, entry in enumerate(value):
            _label_fields(entry, f"{key}[{index}]")
