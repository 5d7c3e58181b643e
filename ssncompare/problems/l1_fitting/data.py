"""The keys of [data], and the kernel and noise that they describe."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import pydantic

from ssncompare.arrays import Array
from ssncompare.errors import InputError, located, suggestion
from ssncompare.model.fields import (
    Count,
    FieldValue,
    NonNegative,
    Number,
    to_data_file,
    to_formula,
    to_number,
)
from ssncompare.model.formula import Formula
from ssncompare.model.schema import Domain, Table
from ssncompare.problems.l1_fitting.kernel import Factor, Kernel, gaussian_on_axis, gaussian_on_mesh
from ssncompare.space.base import Space
from ssncompare.space.box import Box

_NOISE_CELLS = {1: 251, 2: 61, 3: 31}
"""Primes, so that the cells' edges do not line up with a grid's nodes."""
_MAX_NOISE_CELLS = 10**7


@dataclass(frozen=True)
class Gaussian:
    width: float


def _positive(value: object, meaning: str) -> float:
    if not 0 < (number := to_number(value)) < np.inf:
        raise InputError(f"{meaning} must be positive and finite, not {value!r}")
    return number


def _to_kernel(value: object, info: pydantic.ValidationInfo) -> Formula | Gaussian | Array:
    if not isinstance(value, dict):
        formula = to_formula(value)
        formula.require_variables(["x", "s"])
        return formula
    keys = [str(key).lower() for key in value]
    if keys == ["gaussian"]:
        return Gaussian(_positive(next(iter(value.values())), "the width"))
    if "file" not in keys:
        stray = [key for key in keys if key != "gaussian"]
        hint = f"; {suggestion(stray[0], ['gaussian', 'file'])}" if stray else ""
        raise InputError(f'expected a formula, {{ gaussian = width }} or {{ file = "…" }}{hint}')
    matrix = np.asarray(to_data_file(value, info).matrix(), dtype=float)
    if matrix.ndim != 2 or min(matrix.shape) < 3:
        raise InputError(f"expected a matrix of at least 3 × 3, not the shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError("the matrix has an entry that is not finite")
    return matrix


def _to_alpha(value: object) -> float | None:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return None
    try:
        return _positive(value, "it")
    except InputError:
        raise InputError(f'expected a positive number or "auto", not {value!r}') from None


class Noise(Table):
    """Impulses that are constant on the cells of a partition of their own, whatever the grid."""

    fraction: Annotated[Number, pydantic.Field(ge=0, le=1)]
    size: NonNegative
    seed: Annotated[int, pydantic.Field(ge=0, strict=True)] = 0
    cells: Count | None = None

    def on(self, space: Space, bounds: Array) -> Array:
        side = self.cells or _NOISE_CELLS[space.dimension]
        if side**space.dimension > _MAX_NOISE_CELLS:
            raise InputError(f"data.noise.cells: at most {_MAX_NOISE_CELLS:,} cells in all")
        shape = (side,) * space.dimension
        # NumPy promises never to change the legacy generator's stream, so a model keeps its noise.
        random = np.random.RandomState(np.random.MT19937(self.seed))
        impulses = (random.random_sample(shape) < self.fraction) * random.standard_normal(shape)
        position = (space.points - bounds[:, 0]) / np.ptp(bounds, axis=1)
        cell = np.clip(np.floor(side * position + 1e-9).astype(int), 0, side - 1)
        return self.size * impulses[tuple(cell.T)]


class L1FittingData(Table):
    kernel: Annotated[Any, pydantic.PlainValidator(_to_kernel)]
    alpha: Annotated[float | None, pydantic.PlainValidator(_to_alpha)]
    """None stands for "auto"."""
    sigma: Annotated[Number, pydantic.Field(gt=1)] = 1.05
    observations: FieldValue | None = None
    truth: FieldValue | None = None
    noise: Noise | None = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.observations is None) == (self.truth is None):
            raise InputError("give exactly one of 'observations' and 'truth'")
        if self.noise and self.truth is None:
            raise InputError("'noise' applies to 'truth' only; observations bring their own")
        return self


def discretise(
    source: Formula | Gaussian | Array, domain: Domain, space: Space
) -> tuple[Kernel, Space]:
    """K on the grid, and the space of the observations."""
    observed = space
    with located("data.kernel"):
        if isinstance(source, Formula):
            factors = [_quadrature(source, space)]
        elif not isinstance(source, Gaussian):
            observed = _observed_space(source.shape, domain, space)
            factors = [Factor(source, observed.weights, space.weights)]
        elif isinstance(space, Box):
            factors = [
                gaussian_on_axis(nodes, weights, source.width)
                for nodes, weights in zip(space.axes, _axis_weights(space), strict=True)
            ]
        else:
            factors = [gaussian_on_mesh(space.points, space.weights, source.width)]
        kernel = Kernel(factors)
        if kernel.bound == 0:
            raise InputError(f"it is zero on the whole grid with n = {space.n}")
    return kernel, observed


def _quadrature(formula: Formula, space: Space) -> Factor:
    if space.dimension != 1:
        raise InputError(
            "a formula in x and s needs an interval; "
            f"in {space.dimension}D give {{ gaussian = width }} or a matrix file"
        )
    nodes = space.points[:, 0]
    values = formula(x=nodes[:, None], s=nodes)
    if not np.isfinite(values).all():
        x, s = nodes[np.argwhere(~np.isfinite(values))[0]]
        raise InputError(f"the formula {formula} is not finite at x = {x:.6g}, s = {s:.6g}")
    # Subnormal numbers slow every product down.
    values[np.abs(values) < 1e-30 * np.abs(values).max()] = 0
    return Factor(values * space.weights, space.weights, space.weights)


def _observed_space(shape: tuple[int, ...], domain: Domain, space: Space) -> Space:
    """A matrix has a column for each node, and a row for each node of a grid of its own."""
    if not isinstance(space, Box):
        raise InputError('a matrix file needs a domain with shape = "box"')
    if domain.cells is not None:
        return _observed_space_by_cells(shape, domain, space)
    sizes = []
    for count, name in zip(shape, ("rows", "columns"), strict=True):
        side = round(count ** (1 / space.dimension))
        if side**space.dimension != count:
            raise InputError(f"no grid in {space.dimension}D has a node for each of {count} {name}")
        sizes.append(side - (space.shape[0] - space.n))
    if sizes[1] != space.n:
        raise InputError(
            f"the matrix has {shape[1]} columns, one for each node, so it fixes the size: "
            f"use n = {sizes[1]}, not {space.n}"
        )
    return domain.space(sizes[0])


def _observed_space_by_cells(shape: tuple[int, ...], domain: Domain, space: Box) -> Space:
    """The rows belong to the grid that `domain.cells` gives for some size."""
    rows, columns = shape
    if columns != space.size:
        raise InputError(
            f"the matrix has {columns} columns, one for each node, "
            f"but domain.cells gives {space.size} nodes at n = {space.n}"
        )
    if rows == columns:
        return space

    def node_count(n: int) -> int:
        try:
            return domain.node_count(n)
        except InputError:  # An axis has too few cells.
            return 0

    size = bisect_left(range(rows * space.n), rows, lo=1, key=node_count)
    if node_count(size) != rows:
        raise InputError(f"no grid of domain.cells has a node for each of {rows} rows")
    return domain.space(size)


def _axis_weights(box: Box) -> list[Array]:
    """A vector for each axis, such that their outer product holds the box's weights."""
    table, axes = box.weights.reshape(box.shape), range(box.dimension)
    share = table.sum() ** (1 / box.dimension - 1)
    return [share * table.sum(axis=tuple(k for k in axes if k != axis)) for axis in axes]
