"""The function that nodal values stand for, on a box, a mesh or a part of the boundary."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from ssncompare.arrays import Array, Indices, Mask
from ssncompare.space.base import Space
from ssncompare.space.box import Box


class Cells(NamedTuple):
    """Some cells, each the image of a reference cell under ξ ↦ origin + ξ edges."""

    nodes: Indices
    origins: Array
    edges: Array
    """edges[cell, k] is the image of the k-th unit vector."""

    def mapped(self, local: Array) -> Array:
        """The images [cell, point, coordinate] of points of the reference cell."""
        return self.origins[:, None] + local @ self.edges

    def metric(self) -> tuple[Array, Array]:
        """The ratio of volumes, and the matrix from derivatives in ξ to the gradient."""
        gram = self.edges @ self.edges.transpose(0, 2, 1)
        return np.sqrt(np.linalg.det(gram)), np.linalg.inv(gram) @ self.edges


@dataclass(eq=False)
class Interpolant:
    """It is multilinear on the cells of a box, and linear on simplices.

    A box is given by its `axes`, and anything else by `points` and `cells`.
    """

    values: Array
    """A row for each node, and a column for each time or for each component."""
    axes: list[Array] = field(default_factory=list)
    points: Array | None = None
    cells: Indices | None = None
    """The nodes of simplices, or of rectangles in the order 00, 01, 10, 11."""
    times: Array | None = None
    stepwise: bool = False
    """Whether it is constant on each cell of a single axis. It then has a row for each cell."""

    @classmethod
    def on(
        cls, space: Space, values: Array, facets: Mask | None = None, times: Array | None = None
    ) -> "Interpolant":
        """From values on all nodes. With `facets`, it lives on these alone."""
        values = np.asarray(values, dtype=float).reshape(space.size, -1)
        if facets is not None:
            corners = space.facets.nodes[facets]
            nodes, cells = np.unique(corners, return_inverse=True)
            return cls(values[nodes], [], space.points[nodes], cells.reshape(corners.shape), times)
        if isinstance(space, Box):
            return cls(values, list(space.axes), times=times)
        return cls(values, [], space.points, space.cells()[1].astype(np.int32), times)

    @property
    def corners(self) -> int:
        return 2 ** len(self.axes) if self.cells is None else self.cells.shape[1]

    @property
    def multilinear(self) -> bool:
        return self.points is None or self._rectangles()

    @property
    def dimension(self) -> int:
        """That of the cells, which is less than that of the domain for a boundary."""
        return self.corners.bit_length() - 1 if self.multilinear else self.corners - 1

    @property
    def cell_count(self) -> int:
        if self.cells is None:
            return math.prod(len(axis) - 1 for axis in self.axes)
        return len(self.cells)

    @property
    def column_weights(self) -> Array:
        """The lengths of the time steps, by the trapezoid rule if the times include 0."""
        if (times := self.times) is None:
            return np.ones(self.values.shape[1])
        if len(times) == 1:
            return times
        steps = np.diff(times)
        if times[0] == 0:
            return (np.r_[steps, 0] + np.r_[0, steps]) / 2
        return np.r_[steps[0], steps]

    def node_points(self) -> Array:
        """Where the rows of `values` lie."""
        if self.points is not None:
            return self.points
        axes = [(axis[1:] + axis[:-1]) / 2 for axis in self.axes] if self.stepwise else self.axes
        return np.array(np.meshgrid(*axes, indexing="ij", copy=False)).reshape(len(axes), -1).T

    def cells_at(self, indices: Indices) -> Cells:
        if self.points is not None and self.cells is not None:
            nodes = self.cells[indices]
            ends = [2, 1] if self._rectangles() else list(range(1, self.corners))
            origins = self.points[nodes[:, 0]]
            return Cells(nodes, origins, self.points[nodes[:, ends]] - origins[:, None])
        shape = [len(axis) for axis in self.axes]
        first = np.unravel_index(indices, [size - 1 for size in shape])
        offsets = np.ravel_multi_index(tuple(_box_corners(len(shape)).T), shape)
        nodes = np.ravel_multi_index(first, shape)[:, None] + offsets * (not self.stepwise)
        origins, opposite = (
            np.column_stack([axis[k + shift] for axis, k in zip(self.axes, first, strict=True)])
            for shift in (0, 1)
        )
        return Cells(nodes, origins, (opposite - origins)[:, None] * np.eye(len(shape)))

    def batches(self, size: int, chosen: Mask | None = None) -> Iterator[Cells]:
        """All cells or the chosen ones, so many at a time."""
        indices = np.arange(self.cell_count) if chosen is None else np.flatnonzero(chosen)
        for start in range(0, len(indices), size):
            yield self.cells_at(indices[start : start + size])

    def shape_functions(self, local: Array) -> tuple[Array, Array]:
        """Their values [point, corner] and derivatives [point, k, corner] on the reference cell."""
        count, dimension = local.shape
        if not self.multilinear:
            slopes = np.column_stack([-np.ones(dimension), np.eye(dimension)])
            values = np.column_stack([1 - local.sum(axis=1), local])
            return values, np.broadcast_to(slopes, (count, *slopes.shape))
        corners = _box_corners(dimension)
        factors = np.where(corners, local[:, None], 1 - local[:, None])
        slopes = np.empty((count, dimension, len(corners)))
        for k in range(dimension):
            slopes[:, k] = (2 * corners[:, k] - 1) * np.delete(factors, k, axis=2).prod(axis=2)
        return factors.prod(axis=2), slopes

    def gauss_rule(self, order: int) -> tuple[Array, Array]:
        """Points and weights on the reference cell, exact up to the degree 2 order − 1."""
        points, weights = np.empty((1, 0)), np.ones(1)
        for k in range(self.dimension):
            # A simplex is a collapsed cube, and Jacobi's weight is the determinant of that map.
            power = 0 if self.multilinear else k
            roots, masses = scipy.special.roots_jacobi(order, power, 0)
            last = np.repeat((roots + 1) / 2, len(points))[:, None]
            earlier = np.tile(points, (order, 1)) * (1 if self.multilinear else 1 - last)
            points = np.column_stack([earlier, last])
            weights = np.outer(masses / 2 ** (power + 1), weights).ravel()
        return points, weights

    def _rectangles(self) -> bool:
        """Whether the cells are faces of a box in 3D. Unlike tetrahedra, these are flat."""
        if self.points is None or self.cells is None or self.corners != 4:
            return False
        return bool((np.ptp(self.points[self.cells[0]], axis=0) == 0).any())


def _box_corners(dimension: int) -> Indices:
    return np.array(list(product((0, 1), repeat=dimension)))
