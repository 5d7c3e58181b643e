"""Why a run failed or disagrees, as far as the other side's answer tells."""

from typing import NamedTuple

import numpy as np
import scipy

from ssncompare.space.panels import Curves, Map, Panel
from ssncompare.space.sample import Sample, describe_point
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
        place = f"entry {', '.join(map(str, worst))}"
        if self.own.points is not None:
            place += f" ({describe_point(np.atleast_1d(self.own.points[worst[0]]))})"
        values = f"{self.own.values[worst]:.6g} against {self.other.values[worst]:.6g}"
        return f"{self.name} differs most, by {self.size:.1e}, and most of all at {place}: {values}"

    def picture(self, solver: str, other: str) -> Panel:
        own, theirs = (each.values.reshape(len(each.values), -1) for each in (self.own, self.other))
        column = np.abs(own - theirs).max(axis=0).argmax()
        own, theirs = own[:, column], theirs[:, column]
        points = None if self.own.points is None else self.own.points.reshape(len(own), -1)
        if (
            points is not None
            and points.shape[1] == 2
            and (cells := _triangles(points)) is not None
        ):
            title = f"{self.name}: {solver} less {other}"
            return Map(title, points[:, 0], points[:, 1], own - theirs, cells)
        along = np.arange(len(own)) if points is None or points.shape[1] > 1 else points[:, 0]
        order, label = along.argsort(), "entry" if along.dtype.kind == "i" else "x"
        lines = {name: (along[order], v[order]) for name, v in ((solver, own), (other, theirs))}
        return Curves(f"{self.name}, which differs most", label, lines)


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
