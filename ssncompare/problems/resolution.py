"""A warning for a well or an actuator that a coarse grid does not resolve."""

from typing import Any

import numpy as np

from ssncompare.arrays import Mask
from ssncompare.model.fields import Field, FormulaField
from ssncompare.space.base import Space

_TOLERATED = 0.2
_POINTS_A_CELL, _MOST_POINTS = 64, 100_000


def unresolved(
    name: str, field: Field, space: Space, facets: Mask | None = None, **when: Any
) -> str | None:
    """A remark, if the nodes get the integral of |field| wrong, over the domain or some facets.

    The right value comes from many points in each cell, so that a grid's alignment with the field's
    edges, or a peak between the nodes, does not go unseen.
    """
    if not isinstance(field, FormulaField):
        return None
    cells = space.cells()[1] if facets is None else space.facets.nodes[facets]
    if (count := min(_POINTS_A_CELL, _MOST_POINTS // len(cells))) < 1:
        return None
    corners, random = space.points[cells], np.random.default_rng(0)
    dimension = space.dimension - (facets is not None)
    spans = corners[:, 1:] - corners[:, :1]
    if cells.shape[1] == dimension + 1:
        shares = random.dirichlet(np.ones(dimension + 1), (len(cells), count))[..., 1:]
        points = corners[:, :1] + shares @ spans
        sizes = np.sqrt(np.abs(np.linalg.det(spans @ spans.transpose(0, 2, 1))))
    else:
        extent = np.ptp(corners, axis=1, keepdims=True)
        points = corners.min(axis=1, keepdims=True) + extent * random.random(
            (len(cells), count, space.dimension)
        )
        sizes = np.where(extent > 0, extent, 1.0).prod(axis=(1, 2))
    on_grid, exact = (
        sizes
        @ np.nan_to_num(
            np.abs(field.where_defined(each.reshape(-1, space.dimension), space.bounds, **when))
        )
        .reshape(len(cells), -1)
        .mean(axis=1)
        for each in (corners, points)
    )
    if abs(on_grid - exact) <= _TOLERATED * exact or not exact:
        return None
    return (
        f"at n = {space.n} the grid does not resolve {name}: its integral over the nodes is "
        f"{on_grid / exact:.0%} of the true one; use finer sizes"
    )
