"""The kinds of value that a model's keys take, as pydantic types."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pydantic
import scipy

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.errors import InputError, located
from ssncompare.model.files.datafile import DataFile
from ssncompare.model.formula import Formula
from ssncompare.space.base import Coefficient, Space
from ssncompare.space.mesh import RefinedMesh
from ssncompare.space.sample import describe_point


class Field(ABC):
    """A function of position, and perhaps time: a number, a formula or a data file."""

    key = "field"
    """Its dotted path in the model, for messages."""

    def on(self, space: Space, nodes: Indices | None = None, **others: Any) -> Array:
        """Finite values on the given nodes, by default all. `others` are variables such as t."""
        points = space.points if nodes is None else space.points.T[:, nodes].T
        return self.at(points, space.bounds, **others)

    def at(self, points: Array, bounds: Array, **others: Any) -> Array:
        """Finite values at points, one a row, of a domain with the given bounding box."""
        with located(self.key):
            values = self._values(points, bounds, others)
            if not np.isfinite(values).all():
                first = np.argwhere(~np.isfinite(values))[0]
                raise InputError(f"{self} is not finite at {describe_point(points[first[-1]])}")
        return values

    def where_defined(self, points: Array, bounds: Array, **others: Any) -> Array:
        """Like `at`, with NaN in place of an error."""
        try:
            values = self._values(points, bounds, others)
        except InputError:
            return np.full(_shape(points, others), np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def coefficient(self, space: Space) -> Coefficient:
        return lambda points: self.at(points, space.bounds)

    @abstractmethod
    def _values(self, points: Array, bounds: Array, others: dict[str, Any]) -> Array: ...


class Constant(Field):
    def __init__(self, value: float) -> None:
        self.value = value

    def __str__(self) -> str:
        return f"the value {self.value}"

    def coefficient(self, space: Space) -> Coefficient:
        return float(self.at(space.points[:1], space.bounds)[0])

    def _values(self, points: Array, bounds: Array, others: dict[str, Any]) -> Array:
        return np.full(_shape(points, others), self.value)


class FormulaField(Field):
    def __init__(self, formula: Formula) -> None:
        self.formula = formula

    def __str__(self) -> str:
        return f"the formula {self.formula}"

    def _values(self, points: Array, bounds: Array, others: dict[str, Any]) -> Array:
        variables = dict(zip("xyz", points.T, strict=False)) | others
        self.formula.require_variables([*variables, "r"] if points.shape[1] else [*variables])
        if "r" in self.formula.variables:
            variables["r"] = np.linalg.norm(points, axis=1)
        return self.formula(**variables)


class FileField(Field):
    def __init__(self, file: DataFile) -> None:
        self.file = file

    def __str__(self) -> str:
        return f"the file {self.file.name}"

    def _values(self, points: Array, bounds: Array, others: dict[str, Any]) -> Array:
        return self.file.interpolate(points, bounds) + np.zeros(_shape(points, others))


class GroupField(Field):
    """A field for each material of a mesh file. On a node it is the mean over the cells around."""

    def __init__(self, materials: dict[str, Field]) -> None:
        self.materials = materials

    def __str__(self) -> str:
        return "the field by groups"

    def on(self, space: Space, nodes: Indices | None = None, **others: Any) -> Array:
        mesh, nodes = self._mesh(space), np.arange(space.size) if nodes is None else nodes
        values, total = np.zeros(_shape(nodes, others)), np.zeros(len(nodes))
        for field, cells in self._regions(mesh):
            near = (share := mesh.nodal_mean(cells)[nodes]) > 0
            values[..., near] += share[near] * field.on(space, nodes[near], **others)
            total += share
        return values / total

    def regions(self, space: Space) -> list[tuple[Field, Mask]]:
        """Each material's field, and its cells."""
        return self._regions(self._mesh(space))

    def share(self, space: Space, nodes: Indices) -> Array:
        """For a set, how much of each node's weight lies in it."""
        if not all(isinstance(f, Constant) and f.value in (0, 1) for f in self.materials.values()):
            raise InputError(f"{self.key}: a set needs the value 1 or 0 for each group")
        if not (share := self.on(space, nodes)).any():
            raise InputError(f"{self.key}: this set holds no unknown node")
        return share

    def coefficient(self, space: Space) -> Coefficient:
        mesh = self._mesh(space)
        on_cells = np.zeros(len(mesh.simplices))
        for field, cells in self._regions(mesh):
            on_cells[cells] = field.at(mesh.centres[cells], space.bounds)

        def sample(points: Array) -> Array:
            if points.shape == mesh.centres.shape and np.allclose(points, mesh.centres, 1e-13, 0):
                return on_cells
            on_nodes = mesh.nodal_mean(on_cells)
            if points is mesh.points:
                return on_nodes
            return on_nodes[scipy.spatial.KDTree(mesh.points).query(points)[1]]

        return sample

    def _values(self, points: Array, bounds: Array, others: dict[str, Any]) -> Array:
        raise InputError("this key cannot be given by groups")

    def _mesh(self, space: Space) -> RefinedMesh:
        if not (isinstance(space, RefinedMesh) and space.groups.cells):
            raise InputError(
                f"{self.key}: a field by groups needs a mesh file with groups of cells"
            )
        return space

    def _regions(self, mesh: RefinedMesh) -> list[tuple[Field, Mask]]:
        groups = mesh.cell_groups
        if stray := [name for name in self.materials if name not in groups]:
            known = ", ".join(groups)
            raise InputError(f"{self.key}: the mesh has no material '{stray[0]}'; it has {known}")
        counts = np.sum([groups[name] for name in self.materials], axis=0)
        if (counts != 1).any():
            cell = np.flatnonzero(counts != 1)[0]
            names = [name for name, cells in groups.items() if cells[cell]]
            place = describe_point(mesh.centres[cell])
            if counts[cell]:
                both = " and ".join(name for name in names if name in self.materials)
                raise InputError(f"{self.key}: the groups {both} overlap at {place}")
            what = f"the material '{names[0]}'" if names else f"the cell at {place}, in no group,"
            raise InputError(f"{self.key}: {what} has no value")
        return [(field, groups[name]) for name, field in self.materials.items()]


def _shape(points: Array, others: dict[str, Any]) -> tuple[int, ...]:
    return np.broadcast_shapes((len(points),), *map(np.shape, others.values()))


def sample_bounds(
    lower: Field | None, upper: Field | None, space: Space, nodes: Indices | None, **others: Any
) -> tuple[Array, Array]:
    """A pair of bounds on the nodes, infinite where absent. Refuses bounds that cross."""
    points = space.points if nodes is None else space.points.T[:, nodes].T

    def sample(bound: Field | None, absent: float) -> Array:
        if bound is None or (isinstance(bound, Constant) and bound.value == absent):
            return np.full(_shape(points, others), absent)
        return bound.on(space, nodes, **others)

    least, greatest = sample(lower, -np.inf), sample(upper, np.inf)
    if lower and upper and (least > greatest).any():
        # Bounds that touch may cross by rounding.
        excess = least - greatest - 1e-14 * max(np.abs(least).max(), np.abs(greatest).max())
        worst = np.unravel_index(excess.argmax(), excess.shape)
        if excess[worst] > 0:
            raise InputError(
                f"{lower.key} and {upper.key}: the bounds cross, with {least[worst]:.6g} > "
                f"{greatest[worst]:.6g} at {describe_point(points[worst[-1]])}"
            )
    return np.minimum(least, greatest), greatest


def sample_set(indicator: Field | None, space: Space, nodes: Indices) -> Array:
    """Which of the nodes lie in a set, given by a function that is 1 inside and 0 outside."""
    if indicator is None:
        return np.ones(len(nodes), dtype=bool)
    values = (
        indicator.share(space, nodes)
        if isinstance(indicator, GroupField)
        else indicator.on(space, nodes)
    )
    # A file's indicator function takes values in between where it is interpolated.
    valid = (values >= 0) & (values <= 1 + 1e-12)
    if not (
        valid if isinstance(indicator, FileField | GroupField) else np.isin(values, (0, 1))
    ).all():
        raise InputError(
            f"{indicator.key}: a set needs a condition, worth 1 inside and 0 outside, such as "
            f'"x < 0.5"; {indicator} takes other values'
        )
    if not (inside := values > 0.5).any():
        raise InputError(
            f"{indicator.key}: this set holds no interior node of the grid with n = {space.n}; "
            "use finer sizes or a larger set"
        )
    return inside


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def to_formula(value: object) -> Formula:
    if not (isinstance(value, str) or _is_number(value)):
        raise InputError(f"expected a formula in quotes, not {value!r}")
    return Formula(str(value))


def to_number(value: Any) -> float:
    """A number, or a formula without variables such as "2*pi"."""
    if _is_number(value):
        return float(value) if not abs(value) >= 1e308 else np.inf * (1 if value > 0 else -1)
    if not isinstance(value, str):
        raise InputError(f"expected a number, not {value!r}")
    formula = Formula(value)
    if formula.variables:
        raise InputError(f"expected a number, not {formula}")
    return float(formula())


def _to_finite_number(value: object) -> float:
    if not np.isfinite(number := to_number(value)):
        raise InputError(f"{value!r} is not finite")
    return number


def _to_smooth_formula(value: object) -> Formula:
    formula = to_formula(value)
    formula.require_smooth()
    return formula


def to_data_file(value: object, info: pydantic.ValidationInfo) -> DataFile:
    """Read `{ file = "…" }`, relative to the model file."""
    if not isinstance(value, dict):
        raise InputError(f'expected {{ file = "…" }}, not {value!r}')
    return DataFile.read(value, (info.context or {}).get("folder", Path()))


def to_field(value: object, info: pydantic.ValidationInfo) -> Field:
    if isinstance(value, dict) and "groups" in value:
        if len(value) > 1 or not (isinstance(value["groups"], dict) and value["groups"]):
            raise InputError("expected { groups = { NAME = value, … } }, and no other key")
        return GroupField({str(k): to_field(each, info) for k, each in value["groups"].items()})
    if isinstance(value, dict):
        return FileField(to_data_file(value, info))
    if _is_number(value):
        return Constant(to_number(value))
    if not isinstance(value, str):
        raise InputError(f'expected a number, a formula or {{ file = "…" }}, not {value!r}')
    formula = Formula(value)
    if formula.variables:
        return FormulaField(formula)
    return Constant(_to_finite_number(value))


def to_array(value: object, info: pydantic.ValidationInfo) -> Array:
    """Nested lists of numbers, or a file that holds a vector or matrix."""
    if isinstance(value, dict):
        return to_data_file(value, info).matrix()
    table = np.array(value, dtype=object)
    if any(isinstance(entry, list) for entry in table.flat):
        raise InputError("the rows have different lengths")
    return np.array([_to_finite_number(entry) for entry in table.flat]).reshape(table.shape)


Number = Annotated[float, pydantic.BeforeValidator(_to_finite_number)]
Positive = Annotated[Number, pydantic.Field(gt=0)]
NonNegative = Annotated[Number, pydantic.Field(ge=0)]
Count = Annotated[int, pydantic.Field(gt=0, strict=True)]
FieldValue = Annotated[Field, pydantic.PlainValidator(to_field)]
FormulaValue = Annotated[Formula, pydantic.PlainValidator(to_formula)]
SmoothFormula = Annotated[Formula, pydantic.PlainValidator(_to_smooth_formula)]
ArrayValue = Annotated[Array, pydantic.PlainValidator(to_array)]
