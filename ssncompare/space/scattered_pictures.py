"""Pictures of a field of which only the points are known, and no cells."""

import numpy as np
import scipy

from ssncompare.arrays import Array, Indices
from ssncompare.errors import InputError
from ssncompare.space.panels import Curves, Map, Panel
from ssncompare.space.sample import tensor_structure

_NEIGHBOURS = 6
_LONGEST_EDGE = 1.5
"""In units of the distance to the sixth neighbour. A longer edge spans a hole or a bay."""


def as_points(coordinates: object) -> Array:
    """One point a row, from that layout, its transpose, a vector, or an array of a grid's shape."""
    points = np.asarray(coordinates, dtype=float)
    if points.ndim == 1:
        points = points[:, None]
    elif points.ndim and points.shape[-1] > 3 >= len(points):
        points = np.moveaxis(points, 0, -1)
    if not (points.size and points.ndim and points.shape[-1] <= 3 and np.isfinite(points).all()):
        raise InputError(
            "expected finite coordinates with a row for each point and one to three columns, "
            f"not an array of the shape {points.shape}"
        )
    return points.reshape(-1, points.shape[-1])


def scattered_pictures(name: str, values: Array, points: Array, times: Array | None) -> list[Panel]:
    """`values` has an entry for each point, such a row for each time, or columns of components."""
    values, count = np.asarray(values, dtype=float), len(points)
    if values.shape[-1:] == (count,) and (table := entries_by_point(points)).shape[1] > 1:
        return _of_components(name, values, points, table, times)
    if values.size == count:
        return [_picture(name, values.reshape(1, -1), points, None)]
    if times is not None and values.size == len(times) * count and len(values) != count:
        values = values.reshape(len(times), count)
    if values.ndim == 2 and values.shape[1] == count:
        known = times is not None and len(times) == len(values)
        return _in_time(name, values, points, times if known else None)
    if values.ndim == 2 and len(values) == count and values.shape[1] <= 3:
        return [_picture(f"{name}[:, {k}]", v[None], points, None) for k, v in enumerate(values.T)]
    raise InputError(
        f"the field has the shape {values.shape}, but there are {count} points; it needs an entry "
        "for each point, or such a row for each time"
    )


def entries_by_point(points: Array) -> Indices:
    """A row for each distinct point, which lists the entries there, and is filled up with −1."""
    labels = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)
    table = np.full((len(counts), counts.max()), -1)
    table[labels[order], np.arange(len(order)) - (np.cumsum(counts) - counts)[labels[order]]] = (
        order
    )
    return table


def _of_components(
    name: str, values: Array, points: Array, table: Indices, times: Array | None
) -> list[Panel]:
    """In d dimensions, the first d entries at a point form a vector, whose length is shown. One
    more, such as a pressure, gets a picture of its own."""
    dimension, padded = points.shape[1], np.insert(values, values.shape[-1], 0.0, axis=-1)
    further = table[:, dimension : dimension + 1].ravel()
    further, last = further[further >= 0], table[:, dimension - 1].max()
    if dimension > 1 and further.size and further.min() > last:
        # It follows the whole vector field, and may have points that this lacks, as on a wall.
        further, table = np.arange(last + 1, len(points)), entries_by_point(points[: last + 1])
    lengths = np.linalg.norm(padded[..., table[:, :dimension]], axis=-1)
    title, shown = (f"|{name}|", lengths) if dimension > 1 else (name, values[..., table[:, 0]])
    panels = scattered_pictures(title, shown, points[table[:, 0]], times)
    if further.size:
        title = f"{name}, component {dimension + 1}"
        panels += scattered_pictures(title, values[..., further], points[further], times)
    return panels


def _in_time(name: str, rows: Array, points: Array, times: Array | None) -> list[Panel]:
    label, clock = ("row", np.arange(len(rows), dtype=float)) if times is None else ("t", times)
    if _cover(points)[1] is None:
        return [_picture(name, rows, points, (label, clock))]
    greatest = int(np.square(rows[:-1]).sum(axis=1).argmax())
    return [
        _picture(f"{name} at {label} = {clock[k]:.3g}", rows[[k]], points, None)
        for k in (greatest, len(rows) - 1)
    ]


def _picture(title: str, rows: Array, points: Array, clock: tuple[str, Array] | None) -> Panel:
    shown, triangles = _cover(points)
    rows, varies = rows[:, shown], np.ptp(points, axis=0) > 0
    if varies.sum() == 3:
        title += f" near z = {points[shown, 2].mean():.3g}"
    axes = np.flatnonzero(varies)[:2] if varies.any() else np.array([0])
    plane, labels = points[shown][:, axes], ["xyz"[k] for k in axes]
    if triangles is None:
        label, along = labels[0], plane[:, 0]
        if len(axes) == 2 and not _on_a_line(plane):
            x, y = (plane - plane.mean(axis=0)).T
            label, along = "angle about the centre, in degrees", np.degrees(np.arctan2(y, x))
        order = np.argsort(along, kind="stable")
        if clock is None:
            return Curves(title, label, {title: (along[order], rows[0, order])})
        table = rows[:, order].T
        return Map(title, along[order], clock[1], table, x_label=label, y_label=clock[0])
    if grid := tensor_structure(plane):
        x, y = grid[0]
        table = rows[0, grid[1]].reshape(len(x), len(y))
        return Map(title, x, y, table, x_label=labels[0], y_label=labels[1])
    x, y = plane.T
    return Map(title, x, y, rows[0], triangles, x_label=labels[0], y_label=labels[1])


def _cover(points: Array) -> tuple[Indices, Indices | None]:
    """The points to show, in 3D a middle layer, and their triangles unless they form a curve."""
    points, shown = points[:, np.ptp(points, axis=0) > 0], np.arange(len(points))
    if points.shape[1] == 3:
        heights = points[:, 2]
        middle = heights[np.abs(heights - (heights.min() + heights.max()) / 2).argmin()]
        gaps = np.abs(heights - middle)
        shown = np.flatnonzero(gaps <= np.sort(gaps)[int(len(gaps) ** (2 / 3) / 2)])
    plane = points[shown, :2]
    if plane.shape[1] < 2 or _on_a_line(plane):
        return shown, None
    plane = (plane - plane.min(axis=0)) / np.ptp(plane, axis=0)
    triangles = scipy.spatial.Delaunay(plane).simplices
    if tensor_structure(plane):
        return shown, triangles
    reach = scipy.spatial.KDTree(plane).query(plane, [min(_NEIGHBOURS + 1, len(plane))])[0][:, 0]
    edges = np.linalg.norm(plane[triangles] - plane[np.roll(triangles, 1, axis=1)], axis=2)
    triangles = triangles[edges.max(axis=1) <= _LONGEST_EDGE * reach[triangles].max(axis=1)]
    # A region has about two triangles for each point, and a curve has few short ones.
    return shown, (triangles if len(triangles) > 0.9 * len(plane) else None)


def _on_a_line(plane: Array) -> bool:
    extents = np.linalg.svd(plane - plane.mean(axis=0), compute_uv=False)
    return len(plane) < 3 or bool(extents[-1] <= 1e-9 * extents[0])
