"""What the data alone say: which states the inputs can move, and between which bounds τ lies."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ssncompare.arrays import Array

_ROUNDING = 1e-12
_SETTLED = 20.0
"""In this many time constants a mode decays to 2e-9; a growing one does so backwards in time."""
_PATIENCE = 1e8
"""The horizon, in natural times, of a system that neither settles, oscillates nor grows."""


class Horizon(NamedTuple):
    """The upper bound on τ in the discrete problem."""

    time: float
    reason: str


def controllable_space(a: Array, b: Array) -> Array:
    """An orthonormal basis of the span of B, AB, A²B, …, by Arnoldi's method."""
    basis = np.empty((len(a), 0))
    pending = [(column, np.linalg.norm(column)) for column in b.T]
    while pending and basis.shape[1] < len(a):
        vector, size = pending.pop(0)
        for _ in range(2):  # One pass of Gram-Schmidt leaves too much rounding error.
            vector = vector - basis @ (basis.T @ vector)
        if (length := np.linalg.norm(vector)) > _ROUNDING * size:
            basis = np.column_stack([basis, vector / length])
            pending.append((a @ basis[:, -1], np.linalg.norm(np.abs(a) @ np.abs(basis[:, -1]))))
    return basis


def natural_time(a: Array, b: Array, start: Array, goal: Array) -> float:
    """The longer of the system's own time and the time in which B alone would cover the way."""
    rate, authority = np.linalg.norm(a), np.linalg.norm(b)
    times = [1 / rate] if rate else []
    if authority:
        times.append(max(np.linalg.norm(start), np.linalg.norm(goal)) / authority)
    return float(max(times, default=1.0))


def least_time(a: Array, b: Array, start: Array, goal: Array) -> float:
    """A time too short to reach the goal, by Gronwall's inequality with a wide margin."""
    if not (way := np.linalg.norm(goal - start)):
        return 0.0
    speed = np.linalg.norm(a @ start) + np.linalg.norm(b, axis=0).sum()
    return float(0.5 / (max(np.linalg.norm(a), speed / way) or 1.0))


def find_horizon(a: Array, b: Array, start: Array, goal: Array, n: int) -> Horizon:
    """The time beyond which n steps either find nothing new or misrepresent the system."""
    if np.array_equal(start, goal):
        return Horizon(0.0, "the start is the goal")
    natural, modes = natural_time(a, b, start, goal), linalg.eigvals(a)
    if uncontrolled_part_misses(a, b, start, goal):
        reason = "nor later, for a part of the state that no input moves misses it"
        return Horizon(2 * least_time(a, b, start, goal), reason)
    limits = [Horizon(_PATIENCE * natural, "where the search ends")]
    if (decay := np.abs(modes.real).min()) > 0:
        remoteness = np.log(max(1.0, natural * np.linalg.norm(a)))
        limits.append(
            Horizon((_SETTLED + remoteness) / decay, "by when the reachable set has settled")
        )
    # Long steps damp every mode, and so would bring a growing or ringing one to rest for free.
    if (lively := np.abs(modes[modes.real > -np.abs(modes) / 2])).any():
        reason = f"the longest time that {n} steps resolve; a larger n searches further"
        limits.append(Horizon(n / lively.max(), reason))
    return min(limits)


def uncontrolled_part_misses(a: Array, b: Array, start: Array, goal: Array) -> bool:
    """Free motion never enters or leaves an equilibrium, though it may come arbitrarily close."""
    beyond = linalg.null_space(controllable_space(a, b).T).T

    def vanishes(vector: Array, size: Array) -> bool:
        return bool(np.linalg.norm(beyond @ vector) <= _ROUNDING * np.linalg.norm(size))

    at_rest = any(vanishes(a @ end, np.abs(a) @ np.abs(end)) for end in (start, goal))
    return at_rest and not vanishes(goal - start, np.abs(start) + np.abs(goal))
