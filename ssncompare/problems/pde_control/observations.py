"""What a model asks of the state: a target in the domain or on its boundary, sensors, and a target
at the final time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssncompare.arrays import Array, Sparse
from ssncompare.errors import InputError, located
from ssncompare.model.boundary import Boundary
from ssncompare.model.fields import Field
from ssncompare.problems.pde_control.data import ControlData, ParabolicData, Sensor
from ssncompare.problems.pde_control.time_grid import TimeGrid
from ssncompare.space.base import Space
from ssncompare.space.sample import describe_point


@dataclass(frozen=True)
class Observation:
    """½ Σ weights (values − target)². Both arrays have a row for each step, or one for all.

    The values are those of the state on all nodes, or with a `matrix` those at sensors.
    """

    key: str
    weights: Array
    target: Array
    matrix: Sparse | None = None
    at_ends: bool = False
    """Whether it sees the state at the end of each step, and not the step's mean."""

    def values(self, ends: Array, means: Array) -> Array:
        state = ends if self.at_ends else means
        return state if self.matrix is None else state @ self.matrix.T

    def cost(self, ends: Array, means: Array) -> float:
        return float(np.sum(self.weights * (self.values(ends, means) - self.target) ** 2) / 2)


def observations(
    data: ControlData, boundary: Boundary, space: Space, time: TimeGrid
) -> list[Observation]:
    found = []
    if data.target is not None:
        weights = space.weights
        if data.observed_on:
            weights = boundary.weights(boundary.named(data.observed_on, "data.observed_on"))
        if data.observed is not None:
            weights = weights * _weight(data.observed, space, **time.at_samples)
        if not weights[..., space.interior].any():
            key = "observed_on" if data.observed_on else "observed"
            raise InputError(f"data.{key}: it is 0 on every unknown node at n = {space.n}")
        target = data.target.on(space, **time.at_samples)
        found.append(
            Observation("target", np.atleast_2d(time.tau * weights), np.atleast_2d(target))
        )
    if data.sensors:
        found.append(_of_sensors(data.sensors, space, time))
    if isinstance(data, ParabolicData) and data.final_target is not None:
        weights = np.zeros((time.steps, space.size))
        weights[-1] = space.weights
        if data.final_observed is not None:
            weights[-1] *= _weight(data.final_observed, space, t=time.horizon)
        if not weights[-1, space.interior].any():
            raise InputError(f"data.final_observed: it is 0 on every unknown node at n = {space.n}")
        target = np.atleast_2d(data.final_target.on(space, t=time.horizon))
        found.append(Observation("final_target", weights, target, at_ends=True))
    return found


def _weight(field: Field, space: Space, **when: Any) -> Array:
    if (values := field.on(space, **when)).min() < 0:
        place = describe_point(space.points[values.argmin() % space.size])
        raise InputError(f"{field.key}: it must not be negative, but is at {place}")
    return values


def _of_sensors(sensors: list[Sensor], space: Space, time: TimeGrid) -> Observation:
    for index, sensor in enumerate(sensors):
        with located(f"data.sensors[{index}].at"):
            space.interpolation([sensor.at])
    points = np.array([sensor.at for sensor in sensors])
    targets = [
        sensor.target.at(point[None], space.bounds, **time.at_samples)
        for sensor, point in zip(sensors, points, strict=True)
    ]
    weights = time.tau * np.array([[sensor.weight for sensor in sensors]])
    return Observation("sensors", weights, np.column_stack(targets), space.interpolation(points))
