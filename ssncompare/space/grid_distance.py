"""The distance between the interpolants on a grid and on a finer one, in each norm."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy
from scipy import sparse

from ssncompare.arrays import Array, Indices
from ssncompare.space.error_norms import BATCH_VALUES, largest
from ssncompare.space.interpolant import Interpolant

_ROUNDING = 1e-9
_CANDIDATES = (4, 16, 64)
_LEAST_FOR_SPLINES = 7


def grid_distances(
    coarse: Mapping[str, Interpolant], fine: Mapping[str, Interpolant]
) -> dict[str, dict[str, float]]:
    """For each field that both have, its distances by the norm's name."""
    names = [name for name in coarse if name in fine]
    found: dict[str, dict[str, float]] = {}
    for name in names:
        if name not in found:
            # Finding the cells that hold the points is most of the work, so fields share it.
            group = [k for k in names if k == name or _same_cells(coarse[k], coarse[name])]
            pairs = [(coarse[k], _at_times_of(coarse[k], fine[k])) for k in group]
            found |= dict(zip(group, _distances(pairs), strict=True))
    return {name: found[name] for name in names}


def _same_cells(first: Interpolant, second: Interpolant) -> bool:
    if first.cells is None or second.cells is None:
        return False
    return np.array_equal(first.cells, second.cells)


def _at_times_of(coarse: Interpolant, fine: Interpolant) -> Interpolant:
    if coarse.times is None or fine.times is None:
        return fine
    degree = min(1, len(fine.times) - 1)
    in_time = scipy.interpolate.make_interp_spline(fine.times, fine.values, k=degree, axis=1)
    return replace(fine, values=in_time(coarse.times), times=coarse.times)


def _distances(pairs: Sequence[tuple[Interpolant, Interpolant]]) -> Iterator[dict[str, float]]:
    coarse, fine = (
        replace(side[0], values=np.hstack([each.values for each in side]))
        for side in zip(*pairs, strict=True)
    )
    compare = _of_steps if coarse.stepwise else _on_boxes if coarse.axes else _on_cells
    squares, at_nodes, weights = compare(coarse, fine)
    end = 0
    for function, _ in pairs:
        own, columns = slice(end, end := end + function.values.shape[1]), function.column_weights
        misses = function.values - at_nodes[:, own]
        norms = {name: float(np.sqrt(abs(each[own] @ columns))) for name, each in squares.items()}
        nodal = float(np.sqrt(weights @ np.square(misses) @ columns))
        yield norms | {"max": largest(function, misses), "nodal": nodal}


# Each of the next three returns the squared integral norms of each column, the finer function at
# the coarser nodes, and the weights of those nodes.


def _of_steps(coarse: Interpolant, fine: Interpolant) -> tuple[dict[str, Array], Array, Array]:
    def at(function: Interpolant, places: Array) -> Array:
        return function.values[np.searchsorted(function.axes[0], places) - 1]

    axis = _union(coarse.axes[0], fine.axes[0])
    middles, nodes = (axis[1:] + axis[:-1]) / 2, coarse.node_points()[:, 0]
    squares = np.diff(axis) @ np.square(at(coarse, middles) - at(fine, middles))
    # The middle of a step is often a jump of the finer function.
    at_nodes = (at(fine, nodes - _ROUNDING) + at(fine, nodes + _ROUNDING)) / 2
    return {"L2": squares}, at_nodes, np.diff(coarse.axes[0])


def _on_boxes(coarse: Interpolant, fine: Interpolant) -> tuple[dict[str, Array], Array, Array]:
    """Both are multilinear on the grid that has the lines of both, so the integrals are exact."""
    axes = [_union(*pair) for pair in zip(coarse.axes, fine.axes, strict=True)]
    difference = _resampled(coarse, axes, 1)
    difference -= _resampled(fine, axes, 1)

    def integral(differentiated: int | None) -> Array:
        table = difference if differentiated is None else np.diff(difference, axis=differentiated)
        weighted = table
        for k, lengths in enumerate(map(np.diff, axes)):
            matrix = sparse.diags_array(1 / lengths) if k == differentiated else _mass(lengths)
            front = np.moveaxis(weighted, k, 0)
            product = matrix @ front.reshape(len(front), -1)
            weighted = np.moveaxis(product.reshape(front.shape), 0, k)
        return (table * weighted).sum(axis=tuple(range(len(axes))))

    squares = {"L2": integral(None)}
    squares["H1"] = squares["L2"] + sum(integral(k) for k in range(len(axes)))
    # Linear interpolation errs by O(h²), which can be far more than the nodal values do.
    nested = all(len(axis) == len(own) for axis, own in zip(axes, fine.axes, strict=True))
    cubic = not nested and min(map(len, fine.axes)) >= _LEAST_FOR_SPLINES
    at_nodes = _resampled(fine, coarse.axes, 3 if cubic else 1).reshape(coarse.values.shape)
    weights = reduce(np.multiply.outer, [_mass(np.diff(axis)).sum(axis=1) for axis in coarse.axes])
    return squares, at_nodes, weights.ravel()


def _on_cells(coarse: Interpolant, fine: Interpolant) -> tuple[dict[str, Array], Array, Array]:
    """By quadrature on the finer cells, which is exact where each lies in a coarser one."""
    local, weights = fine.gauss_rule(2)
    own, other = Evaluator(fine), Evaluator(coarse)
    squares, gradient_squares = np.zeros((2, coarse.values.shape[1]))
    size = 1 + BATCH_VALUES // (len(local) * fine.values.shape[1])
    for start in range(0, fine.cell_count, size):
        batch = np.arange(start, min(start + size, fine.cell_count))
        places = fine.cells_at(batch).mapped(local)
        points = places.reshape(-1, places.shape[2])
        guesses = np.repeat(other.locate(places.mean(axis=1)), len(local))
        values, gradients = own.at(points, np.repeat(batch, len(local)))
        other_values, other_gradients = other.at(points, other.locate(points, guesses))
        masses = np.outer(own.volumes[batch], weights).ravel()
        squares += masses @ np.square(values - other_values)
        gradient_squares += masses @ np.square(gradients - other_gradients).sum(axis=1)
    shares = np.repeat(other.volumes * weights.sum() / coarse.corners, coarse.corners)
    node_weights = np.bincount(other.cells.nodes.ravel(), shares, len(coarse.values))
    nodes = coarse.node_points()
    found = {"L2": squares} | ({"H1": squares + gradient_squares} if fine.dimension else {})
    return found, own.at(nodes, own.locate(nodes))[0], node_weights


class Evaluator:
    """An interpolant at any points. Beyond its cells, the nearest cell's formula holds."""

    def __init__(self, function: Interpolant) -> None:
        self.function, self.cells = function, function.cells_at(np.arange(function.cell_count))
        self.volumes, self._to_gradient = self.cells.metric()
        centres = self.cells.mapped(function.gauss_rule(1)[0])[:, 0]
        self._tree = scipy.spatial.KDTree(centres, balanced_tree=False, compact_nodes=False)

    def at(self, points: Array, cells: Indices) -> tuple[Array, Array]:
        """Values [point, column] and gradients [point, coordinate, column]."""
        shapes, slopes = self.function.shape_functions(self.local(points, cells))
        corners = self.function.values[self.cells.nodes[cells]]
        gradients = self._to_gradient[cells].transpose(0, 2, 1) @ (slopes @ corners)
        return np.einsum("pc,pcv->pv", shapes, corners), gradients

    def locate(self, points: Array, guesses: Indices | None = None) -> Indices:
        """For each point, the cell that holds it or that it misses by least."""
        best = self._tree.query(points)[1] if guesses is None else guesses.copy()
        misses = self._miss(points, best)
        for count in _CANDIDATES:
            if not (outside := np.flatnonzero(misses > _ROUNDING)).size:
                break
            count = min(count, self.function.cell_count)
            near = self._tree.query(points[outside], count)[1].reshape(-1, count)
            tried = self._miss(np.repeat(points[outside], count, axis=0), near.ravel())
            tried = tried.reshape(near.shape)
            best[outside] = near[np.arange(len(near)), tried.argmin(axis=1)]
            misses[outside] = tried.min(axis=1)
        return best

    def local(self, points: Array, cells: Indices) -> Array:
        return np.einsum("pkx,px->pk", self._to_gradient[cells], points - self.cells.origins[cells])

    def _miss(self, points: Array, cells: Indices) -> Array:
        """How far the points lie outside the cells, in units of the cells' size."""
        if not self.function.dimension:
            return np.zeros(len(points))
        local = self.local(points, cells)
        upper = local.max(axis=1) if self.function.multilinear else local.sum(axis=1)
        miss = np.maximum(np.maximum(-local.min(axis=1), upper - 1), 0)
        if self.function.dimension == points.shape[1]:
            return miss
        edges = self.cells.edges[cells]
        normal = points - self.cells.origins[cells] - np.einsum("pk,pkx->px", local, edges)
        return miss + np.linalg.norm(normal, axis=1) / np.linalg.norm(edges[:, 0], axis=1)


def _union(first: Array, second: Array) -> Array:
    """The points of two axes, without those that differ by rounding alone."""
    both = np.union1d(first, second)
    return both[np.r_[True, np.diff(both) > _ROUNDING * np.ptp(both)]]


def _mass(lengths: Array) -> sparse.dia_array:
    diagonal = (np.r_[lengths, 0] + np.r_[0, lengths]) / 3
    return sparse.diags_array([lengths / 6, diagonal, lengths / 6], offsets=[-1, 0, 1])


def _resampled(function: Interpolant, axes: list[Array], degree: int) -> Array:
    """A new table of the function's values on another tensor grid, with its columns last."""
    table = function.values.reshape(*map(len, function.axes), -1).copy()
    for k, (own, targets) in enumerate(zip(function.axes, axes, strict=True)):
        if len(own) != len(targets):
            table = scipy.interpolate.make_interp_spline(own, table, k=degree, axis=k)(targets)
    return table
