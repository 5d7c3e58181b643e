"""The distance of an interpolant to a known function, in L², in H¹ and at the nodes."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ssncompare.arrays import Array, Mask
from ssncompare.space.interpolant import Cells, Interpolant

Known: TypeAlias = Callable[[Array], Array]
"""From points, one a row, to values with the columns of the interpolant."""

BATCH_VALUES = 50_000
_GAUSS_ORDERS = {0: 1, 1: 16, 2: 6, 3: 3}
"""By dimension. Three points would do for smooth functions; more are needed at a kink."""
_LEAST_ORDER, _MOST_VALUES = 3, 3_000_000
_STEP = 1e-4
"""Of the difference quotients, as a share of the cell, which they must not leave."""


def integral_norms(
    function: Interpolant, pieces: Sequence[tuple[Known, Mask | None]]
) -> dict[str, float]:
    """`L2` and `H1`, for a known function on each set of cells. None stands for all cells."""
    columns, order = function.column_weights, _GAUSS_ORDERS[function.dimension]
    size = function.cell_count * len(columns)
    while order > _LEAST_ORDER and size * order**function.dimension > _MOST_VALUES:
        order -= 1
    local, weights = function.gauss_rule(order)
    shapes, slopes = function.shape_functions(local)
    differentiable = function.dimension > 0 and not function.stepwise
    squares, gradient_squares = 0.0, 0.0
    for known, chosen in pieces:
        for cells in function.batches(1 + BATCH_VALUES // (len(local) * len(columns)), chosen):
            volumes, to_gradient = cells.metric()
            corners, exact = function.values[cells.nodes], _on_cells(known, cells, local)
            squares += volumes @ (np.square(shapes @ corners - exact) @ columns) @ weights
            if differentiable:
                misses = [
                    slopes[:, k] @ corners - _derivative(known, cells, local, k, exact)
                    for k in range(function.dimension)
                ]
                flat = np.stack(misses, axis=1).reshape(len(volumes), len(misses), -1)
                lengths = np.square(to_gradient.transpose(0, 2, 1) @ flat).sum(axis=1)
                gradient_squares += volumes @ lengths @ np.outer(weights, columns).ravel()
    norms = {"L2": float(np.sqrt(squares))}
    return norms | ({"H1": float(np.sqrt(squares + gradient_squares))} if differentiable else {})


def largest(function: Interpolant, misses: Array) -> float:
    """The greatest of the differences at the nodes, without the nodes where it is undefined."""
    lengths = np.linalg.norm(misses, axis=1) if function.times is None else np.abs(misses)
    defined = lengths[np.isfinite(lengths)]
    return float(defined.max()) if defined.size else np.nan


def _on_cells(known: Known, cells: Cells, local: Array) -> Array:
    points = cells.mapped(local)
    return known(points.reshape(-1, points.shape[2])).reshape(*points.shape[:2], -1)


def _derivative(known: Known, cells: Cells, local: Array, k: int, values: Array) -> Array:
    """A central difference in ξₖ, or the smaller one-sided one where a jump lies on one side."""
    step = _STEP * np.eye(local.shape[1])[k]
    ahead = (_on_cells(known, cells, local + step) - values) / _STEP
    behind = (values - _on_cells(known, cells, local - step)) / _STEP
    smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    return np.where(np.abs(ahead - behind) > 10 * np.abs(smaller), smaller, (ahead + behind) / 2)
