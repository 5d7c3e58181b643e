"""Giving a field's entries their place in time and space, so that a diagnosis can name it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ssncompare.arrays import Array
from ssncompare.problems.base import Problem
from ssncompare.problems.ode import OdeProblem
from ssncompare.space.sample import Sample

_TIME_AND_SPACE = ("t", "x", "y", "z")


def with_named_coordinates(problem: Problem, sample: Sample) -> Sample:
    """The same sample, which knows whether its first coordinate is a time."""
    if sample.points is None:
        return sample
    if isinstance(problem, OdeProblem):
        return replace(sample, coordinates=("t/τ",))
    times, points = _times(problem), sample.points.reshape(len(sample.points), -1)
    if times is not None and np.array_equal(np.unique(points[:, 0]), times):
        return replace(sample, coordinates=_TIME_AND_SPACE)
    return sample


def placed_field(problem: Problem, values: Array, points_by_number: Mapping[int, Array]) -> Sample:
    """A field at the points that are as many as its rows, or with a row for each time step."""
    times, points = _times(problem), points_by_number.get(len(values))
    if times is None or values.ndim != 2 or len(values) != len(times):
        return with_named_coordinates(problem, Sample(values, 1 / len(values), points))
    space_time = np.repeat(times, values.shape[1])[:, None]
    if (places := points_by_number.get(values.shape[1])) is not None:
        places = places.reshape(len(places), -1)
        space_time = np.hstack([space_time, np.tile(places, (len(times), 1))])
    elif (known := points_by_number.get(values.size)) is not None:
        known = known.reshape(len(known), -1)
        space_time = known if np.array_equal(known[:, :1], space_time) else space_time
    return Sample(
        values.ravel(), 1 / values.size, space_time, shape=values.shape, coordinates=_TIME_AND_SPACE
    )


def _times(problem: Problem) -> Array | None:
    times = getattr(problem, "times", None)
    return times if isinstance(times, np.ndarray) and times.ndim == 1 else None
