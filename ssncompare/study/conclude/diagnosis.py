"""Why a run failed or disagrees, as far as the other side's answer tells."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from ssncompare.space.panels import Curves, Map, Panel
from ssncompare.space.sample import Sample
from ssncompare.study.conclude.agreement import (
    FIELD_LIMIT,
    OBJECTIVE_LIMIT,
    Answer,
    Distance,
    Opinion,
    field_distances,
)
from ssncompare.study.record import Record

SIDES_AGREE = "the sides agree; suspect `residual`"
DIFFERS_MOST = "differs most"

_LEAST_ORDER, _FIT = 0.4, 0.2
"""The least p for which a difference falls like hᵖ, and the share by which that law may miss."""
_CLEARLY = 100 * FIELD_LIMIT
"""Fields other than the compared one are less accurate, and must differ by this to be blamed."""


class Contrast(NamedTuple):
    """The field in which two answers differ most."""

    name: str
    size: float
    own: Sample
    other: Sample

    @classmethod
    def of(cls, record: Record, reference: Record, gap: Distance) -> "Contrast | None":
        if sizes := field_distances(record.fields, reference.fields):
            name = max(sizes, key=lambda name: sizes[name])
            return cls(name, sizes[name], record.fields[name], reference.fields[name])
        own, other = Answer.of(record).sample, Answer.of(reference).sample
        same_shape = own.values.shape == other.values.shape
        return cls("the compared field", gap.field, own, other) if same_shape else None

    def sentence(self) -> str:
        gaps = np.abs(self.own.values - self.other.values)
        worst = np.unravel_index(gaps.argmax(), gaps.shape)
        values = f"{self.own.values[worst]:.6g} against {self.other.values[worst]:.6g}"
        return (
            f"{self.name} {DIFFERS_MOST}, by {relative(self.size)}, and most of all at "
            f"{_place(self.own, worst)}, where it is {values}"
        )

    def picture(self, solver: str, other: str) -> Panel:
        """Of a field that changes in time, the moment at which it differs most."""
        own, theirs = (each.values.reshape(len(each.values), -1) for each in (self.own, self.other))
        column = np.abs(own - theirs).max(axis=0).argmax()
        title, names = f"{self.name}: {solver} minus {other}", self.own.coordinates
        shape = self.own.shape or self.own.values.shape
        placed = self.own.points is not None and (
            names[0] != "t" or self.own.points.size > len(own)
        )
        if not placed and len(shape) == 2 and min(shape) > 1:
            rows, columns = map(np.arange, shape)
            gaps = (own - theirs).reshape(shape).T
            return Map(title, columns, rows, gaps, x_label="column", y_label="row")
        own, theirs = own[:, column], theirs[:, column]
        points = None if self.own.points is None else self.own.points.reshape(len(own), -1)
        moment = ""
        if points is not None and names[0] == "t" and points.shape[1] > 1:
            time = points[np.abs(own - theirs).argmax(), 0]
            now, moment = points[:, 0] == time, f" at t = {time:.6g}"
            own, theirs, points, names = own[now], theirs[now], points[now, 1:], names[1:]
        if (
            points is not None
            and points.shape[1] == 2
            and (cells := _triangles(points)) is not None
        ):
            return Map(title + moment, points[:, 0], points[:, 1], own - theirs, cells)
        along = np.arange(len(own)) if points is None or points.shape[1] > 1 else points[:, 0]
        order, label = along.argsort(), "entry" if along.dtype.kind == "i" else names[0]
        lines = {name: (along[order], v[order]) for name, v in ((solver, own), (other, theirs))}
        return Curves(f"{self.name}, which differs most{moment}", label, lines)


def relative(size: float) -> str:
    """A relative difference, in per cent if it is large enough to be read so."""
    return f"{100 * size:.0f} %" if 0.01 <= size < 10 else f"{size:.1e}"


def difference_order(series: pd.DataFrame) -> float:
    """The p if one solver's difference from the other side falls like hᵖ, and else NaN.

    Two answers to the same discrete problem differ by the solvers' tolerances. Answers to two
    consistent discretisations of one problem differ by the discretisation error.
    """
    known = series[np.isfinite(series["difference"]) & series["h"].notna()].sort_values("n").tail(4)
    h, differences = known["h"].to_numpy(float), known["difference"].to_numpy(float)
    if len(set(h)) < 3 or differences[0] <= FIELD_LIMIT or not (np.diff(differences) < 0).all():
        return np.nan
    if differences[-1] <= FIELD_LIMIT / 100 or series["regularised"].any():
        return np.nan
    law = np.polyfit(np.log(h), np.log(differences), 1)
    misfit = np.abs(np.polyval(law, np.log(h)) - np.log(differences)).max()
    return float(law[0]) if law[0] >= _LEAST_ORDER and np.expm1(misfit) <= _FIT else np.nan


def _place(sample: Sample, index: tuple[Any, ...]) -> str:
    """Where an entry of the values lies: in the field's array, and in time and space."""
    entry = np.unravel_index(index[0], sample.shape) if sample.shape else index
    if len(entry) == 2:
        place = f"row {entry[0]}, column {entry[1]}"
    else:
        place = f"entry {', '.join(map(str, entry))}"
    if sample.points is None:
        return f"{place} (counted from 0)"
    point = zip(sample.coordinates, np.atleast_1d(sample.points[index[0]]), strict=False)
    return f"{place} ({', '.join(f'{name} = {value:z.6g}' for name, value in point)})"


def diagnosis(record: Record, reference: Record, gap: Distance) -> list[str]:
    """The clauses that follow a failure's own message."""
    own, other = record.row, reference.row
    contrast, found = Contrast.of(record, reference, gap), []
    if record.converged:
        found.append(
            f"disagrees with {other['solver']}: the fields differ by {gap.field:.1e} (limit "
            f"{FIELD_LIMIT:.0e}), the objectives by {gap.objective:.1e} "
            f"(limit {OBJECTIVE_LIMIT:.0e})"
        )
    elif gap.agrees and not (contrast and contrast.size > _CLEARLY):
        if record.judge != "own":
            return [f"it is within {gap.field:.1e} of {other['solver']}'s answer"]
        if not reference.converged:
            return [SIDES_AGREE]
        return [f"it agrees with {other['solver']}; suspect `residual`, or too loose a tolerance"]
    elif gap.agrees:
        found.append(f"its compared field and objective agree with {other['solver']}'s")
    found.append(
        f"its objective is {own['objective']:.9g}, and {other['solver']}'s {other['objective']:.9g}"
    )
    found += [contrast.sentence()] if contrast else []
    lower = own["objective"] < other["objective"] and gap.objective > OBJECTIVE_LIMIT
    if lower and record.feasible and not record.converged and record.judge == "own":
        found.append(
            "this answer is feasible and has the lower objective; suspect `residual` and "
            f"{other['solver']}, unless the NLP lacks a constraint"
        )
    # Answers as close as this are near the same minimiser of a user's NLP.
    same_minimiser = record.judge == "nlp" and gap.field <= _CLEARLY
    if record.converged and not record.convex and not same_minimiser:
        found += _local_minima(record, reference, gap.objective > OBJECTIVE_LIMIT)
    return found


def _local_minima(record: Record, reference: Record, objectives_differ: bool) -> list[str]:
    newton = (record if record.row["side"] == "newton" else reference).row
    lower = min(record, reference, key=lambda each: record.sense * each.row["objective"]).row[
        "solver"
    ]
    review = f"second opinion: IPOPT, started from {newton['solver']}'s answer,"
    match newton.get("second_opinion"), objectives_differ:
        case Opinion.CONFIRMS, True:
            return [f"{review} stays there, so these are two local minima, and {lower}'s is better"]
        case Opinion.CONFIRMS, False:
            return [f"{review} stays there, so these are two local minima that are equally good"]
        case Opinion.IMPROVES, _:
            return [f"{review} descends from it, so that is no minimum, or a very shallow one"]
    found = [f"{review} neither stays nor improves on it"] * bool(newton.get("second_opinion"))
    better = "lower" if record.sense > 0 else "higher"
    return (
        found
        + [f"these may be different local minima, and {lower}'s is {better}"] * objectives_differ
    )


def _triangles(points: np.ndarray) -> np.ndarray | None:
    """Those between neighbouring points, or None if the points lie on a curve."""
    try:
        cells = scipy.spatial.Delaunay(points).simplices
    except scipy.spatial.QhullError:
        return None
    # A triangulation of points on a curve has about one triangle for each, and else two.
    if len(cells) < 1.2 * len(points):
        return None
    sides = np.linalg.norm(points[cells] - points[np.roll(cells, 1, axis=1)], axis=2).max(axis=1)
    return cells[sides <= 4 * np.quantile(sides, 0.9)]
