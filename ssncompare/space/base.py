"""What a problem needs of a grid or a mesh."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ssncompare.arrays import Array, Indices, Mask, Sparse
from ssncompare.space.panels import Panel
from ssncompare.space.sample import norm

Coefficient: TypeAlias = float | Callable[[Array], Array]
"""A constant, or a function of an array with one point a row."""


def evaluate(coefficient: Coefficient, points: Array) -> Array:
    return coefficient(points) if callable(coefficient) else np.full(len(points), coefficient)


@dataclass(frozen=True)
class Coefficients:
    """A y = −div(diffusion ∇y + drift y) + convection · ∇y + reaction y."""

    diffusion: Coefficient | Sequence[Sequence[Coefficient]] = 1.0
    drift: Sequence[Coefficient] = ()
    convection: Sequence[Coefficient] = ()
    reaction: Coefficient = 0.0
    added_diagonal: Array | None = None
    """For each node, an addition to K's diagonal, such as a boundary's transfer."""

    def diffusion_entries(self, dimension: int) -> dict[tuple[int, int], Coefficient]:
        """The entries of the diffusion matrix, but for those that are the constant 0."""
        if not isinstance(self.diffusion, Sequence):
            return {(axis, axis): self.diffusion for axis in range(dimension)}
        return {
            (row, column): entry
            for row, entries in enumerate(self.diffusion)
            for column, entry in enumerate(entries)
            if entry != 0
        }


class Gradient(NamedTuple):
    """The gradient of a piecewise linear function, which is constant on each simplex."""

    components: list[Sparse]
    """For each axis, a matrix from nodal values to the derivative on each simplex."""
    weights: Array
    """The simplices' volumes."""
    centres: Array


class Facets(NamedTuple):
    """The cells' sides on the boundary, and those inside the domain that a mesh file groups."""

    nodes: Indices
    areas: Array
    centres: Array


class Groups(NamedTuple):
    """A mesh file's physical groups, by name and by number."""

    cells: dict[str, Indices]
    """Indices of simplices."""
    facets: dict[str, Indices]
    """The nodes of facets, a row each."""


class Space(ABC):
    """Nodal functions on a domain, with a diagonal mass matrix."""

    n: int
    h: float
    points: Array
    """The nodes, one a row."""
    weights: Array
    """The quadrature weight of each node."""
    on_boundary: Mask
    """The Dirichlet nodes: the whole boundary, unless `clamped_at` says otherwise."""
    fully_clamped = True

    @abstractmethod
    def stiffness(self, coefficients: Coefficients | None = None) -> Sparse:
        """The matrix of the bilinear form over all nodes, with natural boundary conditions.

        Dividing its rows by `weights` gives the operator itself; the default is −Δ.
        """

    @abstractmethod
    def gradient(self) -> Gradient: ...

    @abstractmethod
    def boundary_weights(self) -> Array:
        """Quadrature weights for integrals over the boundary, one for each node of `boundary`."""

    @abstractmethod
    def coarser(self) -> Self | None:
        """The space with about half the n, if there is one."""

    @abstractmethod
    def prolongation(self, coarse: Self) -> Sparse:
        """The matrix that interpolates from all nodes of `coarser()` to all nodes here."""

    @abstractmethod
    def interpolation(self, points: ArrayLike) -> Sparse:
        """The matrix from values on all nodes to values at the points, which are given one a row.

        It is multilinear on a box, and linear on a mesh. A point on the boundary is inside, up to
        rounding. Raises `InputError` for one outside, or with the wrong number of coordinates.
        """

    @abstractmethod
    def cells(self) -> tuple[str, Indices]:
        """meshio's name for the cells, and their nodes in VTK's order, for a positive volume."""

    @abstractmethod
    def picture(
        self, title: str, values: Array, outlines: Mapping[str, Array] | None = None
    ) -> Panel:
        """A picture of a nodal function, with sets given by their indicator functions.

        Each array covers all nodes or the interior ones. In 3D the picture is a slice.
        """

    @property
    @abstractmethod
    def facets(self) -> Facets: ...

    @property
    def outer_facets(self) -> Mask:
        """Which of the `facets` lie on the boundary."""
        return np.ones(len(self.facets.areas), dtype=bool)

    @property
    def facet_groups(self) -> dict[str, Mask]:
        """The sides of a box, or a mesh file's groups."""
        return {}

    @property
    def coefficient_points(self) -> Array:
        """Where a coefficient must be checked."""
        return self.points[self.interior]

    def pieces(self) -> Indices:
        """For each node, the number of the connected piece of the domain that it lies in."""
        cells = self.cells()[1]
        links = np.ones(cells.size), (cells.ravel(), np.roll(cells, 1, axis=1).ravel())
        graph = scipy.sparse.coo_array(links, shape=(self.size, self.size))
        return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]

    def clamped_at(self, nodes: Mask) -> Self:
        """The same space with these as its `boundary`. All others are unknowns, its `interior`."""
        if np.array_equal(nodes, self.on_boundary):
            return self
        space = copy.copy(self)
        space.on_boundary, space.fully_clamped = nodes, False
        for cached in ("interior", "boundary", "interior_weights"):
            vars(space).pop(cached, None)
        return space

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @property
    def size(self) -> int:
        return len(self.weights)

    @cached_property
    def bounds(self) -> Array:
        """The bounding box, a row (least, greatest) for each axis."""
        return np.array([[axis.min(), axis.max()] for axis in self.points.T])

    @cached_property
    def interior(self) -> Indices:
        return np.flatnonzero(~self.on_boundary)

    @cached_property
    def boundary(self) -> Indices:
        return np.flatnonzero(self.on_boundary)

    @cached_property
    def interior_weights(self) -> Array:
        return self.weights[self.interior]

    def norm(self, values: Array) -> float:
        """The L² norm of values on all nodes, or on the interior ones."""
        return norm(values, self.weights if len(values) == self.size else self.interior_weights)

    def extend(self, values: Array, boundary_values: Array | float = 0.0) -> Array:
        """Values on all nodes, from those on the interior ones. A full array passes through."""
        if len(values) == self.size:
            return values
        extended = np.empty(self.size)
        extended[self.interior], extended[self.boundary] = values, boundary_values
        return extended

    def prolongations(self) -> Iterator[list[Sparse]]:
        """From each coarser grid's unknowns to the next finer one's, the finest first.

        Each is given by the factors of a Kronecker product.
        """
        fine, free = self, ~self.on_boundary
        while (coarse := fine.coarser()) is not None:
            matrix = fine.prolongation(coarse)
            # A coarse node is free if the fine node at its place is, which keeps the rank full.
            coarse_free = matrix.power(8).T @ np.where(free, 1.0, -1.0) > 0
            if not coarse_free.any():
                return
            yield [matrix[free][:, coarse_free]]
            fine, free = coarse, coarse_free

    def prolong(self, coarse: Self, values: Array) -> Array:
        """Interpolate from `coarser()`: all nodes to all, or interior nodes to interior ones."""
        fine = self.prolongation(coarse) @ coarse.extend(values)
        return fine if len(values) == coarse.size else fine[self.interior]
