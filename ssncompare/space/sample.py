"""Functions known at points: their weighted norm, and their values at other points."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy  # Its slow subpackages then load on first use, which most runs never reach.
from scipy import sparse

from ssncompare.arrays import Array, Indices, Sparse
from ssncompare.errors import InputError


def norm(values: Array, weights: Array | Sparse | float) -> float:
    """The L² norm, by weights or a mass matrix. `values` has a row for each point."""
    if sparse.issparse(weights):
        return float(np.sqrt(abs(np.sum(values * (weights @ values)))))
    if np.ndim(values) == 1 and np.shape(weights) == np.shape(values):
        return float(np.sqrt(np.einsum("i,i,i", weights, values, values)))  # With no temporary.
    squares = np.square(values)
    return float(np.sqrt(np.sum(weights * (squares.sum(axis=1) if squares.ndim > 1 else squares))))


def checked_weights(weights: Any, size: int) -> Array | Sparse:
    """A weight for each of so many points, or their mass matrix."""
    if not sparse.issparse(weights) and np.shape(weights) == (size, size) and size > 1:
        weights = sparse.csr_array(weights)
    if sparse.issparse(weights):
        checked = sparse.csr_array(weights, dtype=float)
        if checked.shape != (size, size):
            raise InputError(f"the mass matrix has the shape {checked.shape}, for {size} values")
        if abs(checked - checked.T).max() > 1e-10 * abs(checked).max():
            raise InputError("the mass matrix is not symmetric")
        own = checked.diagonal()
    elif np.size(weights) in (1, size):
        own = checked = np.broadcast_to(np.ravel(weights), size).astype(float)
    else:
        raise InputError(f"there are {np.size(weights)} weights for {size} values")
    # Weights that should be 0 can come out as positive rounding errors.
    if size and not (own.min() > 0 and np.mean(own < 1e-14 * own.max()) < 0.1):
        raise InputError(
            f"the weights must be positive, but the least is {own.min():.1e}, which would hide "
            "the values there; for P2 elements give the mass matrix, and not its row sums"
        )
    return checked


@dataclass
class Sample:
    """The field in which two answers to a problem are compared."""

    values: Array
    """One row a point."""
    weights: Array | Sparse
    """Positive quadrature weights, one a point, or a sparse mass matrix."""
    points: Array | None = None
    """Coordinates, one row a point. Without them, errors cannot be estimated across grids."""
    natural_size: float = 0.0
    """The norm that the data lead one to expect; it matters only where the field is nearly 0."""
    _: KW_ONLY
    shape: tuple[int, ...] | None = None
    """That of the field itself, if `values` is its flattened copy."""
    coordinates: tuple[str, ...] = ("x", "y", "z")
    """The names of the columns of `points`."""

    def __post_init__(self) -> None:
        # A column from one side and a flat array from the other must not broadcast to a matrix.
        values = np.atleast_1d(np.asarray(self.values, dtype=float))
        self.values = values.ravel() if values.size == len(values) else values
        self.weights = checked_weights(self.weights, len(values))
        self.points = None if self.points is None else np.asarray(self.points, dtype=float)

    def distance(self, other: "Sample") -> float:
        """The L² distance to an answer on the same grid."""
        if self.values.shape != other.values.shape:
            return np.inf
        return norm(self.values - other.values, self.weights)

    def distance_to_finer(self, finer: "Sample") -> float:
        """The L² distance to an answer on a finer grid, taken at this grid's points."""
        if self.points is not None and finer.points is not None:
            return norm(
                self.values - resample(finer.points, finer.values, self.points), self.weights
            )
        if len(self.values) == 1:
            return norm(self.values - finer.values, self.weights)
        return np.nan


def describe_box(bounds: Array) -> str:
    return " × ".join(f"[{least:z.6g}, {greatest:z.6g}]" for least, greatest in bounds)


def describe_point(point: Array) -> str:
    coordinates = [f"{name} = {value:.6g}" for name, value in zip("xyz", point, strict=False)]
    return ", ".join(coordinates) or "some time"


def resample(points: Array, values: Array, targets: Array) -> Array:
    """Interpolate linearly between any points; beyond them, take the nearest value."""
    points, targets = points.reshape(len(points), -1), targets.reshape(len(targets), -1)
    if grid := tensor_structure(points):
        axes, order = grid
        table = values[order].reshape(*map(len, axes), *values.shape[1:])
        inside = np.clip(targets, points.min(axis=0), points.max(axis=0))
        return scipy.interpolate.RegularGridInterpolator(axes, table)(inside)
    if (given := _layers(points)) and (wanted := _layers(targets)):
        # As in time and space, where a triangulation of all points together would be far slower.
        rows = values.reshape(len(given[0]), len(given[1]), -1).swapaxes(0, 1)
        rows = resample(given[0], resample(given[1], rows, wanted[1]).swapaxes(0, 1), wanted[0])
        return rows.reshape(len(targets), *values.shape[1:])
    distances, nearest = scipy.spatial.KDTree(points).query(targets)
    result = values[nearest].astype(float)
    between = distances > 1e-12 * np.ptp(points)
    if between.any() and points.shape[1] > 1:
        try:
            linear = scipy.interpolate.LinearNDInterpolator(points, values, rescale=True)(
                targets[between]
            )
        except scipy.spatial.QhullError:  # The points lie on a line or in a plane.
            return result
        result[between] = np.where(np.isnan(linear), result[between], linear)
    return result


def _layers(points: Array) -> tuple[Array, Array] | None:
    """If the points list one set again for each value of their first coordinate: both of these."""
    count = len(np.unique(points[:, 0]))
    if points.shape[1] < 3 or count < 2 or len(points) % count:
        return None
    blocks = points.reshape(count, -1, points.shape[1])
    repeated = (blocks[..., 1:] == blocks[0, :, 1:]).all() and not np.ptp(blocks[..., 0], 1).any()
    return (blocks[:, 0, 0], blocks[0, :, 1:]) if repeated else None


def tensor_structure(points: Array) -> tuple[list[Array], Indices] | None:
    """If the points fill a tensor grid: its axes, and the order that sorts them by axis."""
    axes = [np.unique(coordinate) for coordinate in points.T]
    if np.prod([float(len(axis)) for axis in axes]) != len(points):
        return None
    return axes, np.lexsort(points.T[::-1])
