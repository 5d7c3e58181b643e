"""The sizes that the data suggest for time, states and cost, without solving anything."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import expm

from ssncompare.arrays import Array
from ssncompare.problems.exit_time.formulas import Formulas

_SAMPLES = 64
_TIMES = np.r_[0, np.geomspace(1e-9, 1e9, 121)]
_SHARES = np.r_[0, np.geomspace(2**-8, 1, 17)]
"""The steps in which a box grows up to a given time."""
_OVERESTIMATE = 30.0
"""A box that exceeds the simulated motion by this factor is not believed."""
_PIECES, _STEPS_A_PIECE = 4, 16


@dataclass(frozen=True)
class Units:
    time: float
    """About the least time in which the terminal set could be reached, and often much less."""
    ample_time: float
    """A time that is likely to suffice."""
    state: Array
    """How far each state can move in the least time."""
    terminal: Array
    """How much each terminal function changes with such a move."""
    cost_rate: float
    """The size of f + δ|u|."""
    goal: Array
    """A point on or near the terminal set, close to the start."""


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def estimate_units(
    formulas: Formulas, origin: tuple[float, ...], delta: float, gamma: float
) -> Units:
    """Units that change with those of the model, so that the scaled problem does not."""
    start = np.array(origin)
    shares = np.random.default_rng(0).choice([0, 0.25, 0.5, 0.75, 1], (_SAMPLES, len(start)))
    time, low, high = _reachable_box(formulas, start, gamma, shares)
    units = _units_of_box(formulas, start, delta, gamma, shares, _Box(time, low, high, 0.0))
    # The box grows without bound where it meets a pole or an instability that a good path avoids.
    # The judge measures errors against these units, so they must not be far too large.
    motion = np.fmax(_simulated_motion(formulas, start, gamma, time), np.abs(units.goal - start))
    inflated = (motion > 0) & (np.maximum(high, -low) > _OVERESTIMATE * motion)
    if not inflated.any():
        return units
    limit = np.where(inflated, motion, np.inf)
    box = _Box(time, np.maximum(low, -limit), np.minimum(high, limit), 0.0)
    return _units_of_box(formulas, start, delta, gamma, shares, box)


def _simulated_motion(formulas: Formulas, start: Array, gamma: float, time: float) -> Array:
    """How far random controls of full size typically move each state.

    The simulation ends after `time`, or once an unstable mode has grown by the factor e³.
    """
    inputs = len(formulas.control_names)
    jacobian = formulas.slopes(start[None], np.zeros((1, inputs)))[0][0]
    growth = np.linalg.eigvals(jacobian).real.max()
    step = (min(time, 3 / growth) if growth > 0 else time) / (_PIECES * _STEPS_A_PIECE)
    controls = np.random.default_rng(0).normal(size=(_PIECES, _SAMPLES, inputs))
    controls *= gamma / np.linalg.norm(controls, axis=2, keepdims=True)
    # The step is linearly implicit, for the system may be stiff.
    z, identity = step * jacobian, np.eye(len(start))
    weight = step * np.linalg.solve(identity - z + z @ z / 2, identity - z / 2)
    states, motion = np.tile(start, (_SAMPLES, 1)), np.zeros((_SAMPLES, len(start)))
    for control in np.repeat(controls, _STEPS_A_PIECE, axis=0):
        states = states + formulas.velocity(states, control) @ weight.T
        motion = np.fmax(motion, np.abs(states - start))
    return np.median(motion, axis=0)


def _units_of_box(
    formulas: Formulas, start: Array, delta: float, gamma: float, shares: Array, box: "_Box"
) -> Units:
    time, low, high, _ = box
    state = _positive(np.maximum(high, -low), _positive(np.abs(start), 1.0))
    points = start + low + shares * (high - low)
    miss, normals = formulas.terminal(start)
    misses = formulas.terminal(points)[0]
    terminal = _positive(np.fmax(np.linalg.norm(normals * state, axis=1), np.abs(miss)), 1.0)
    costs = np.abs(formulas.running_cost(np.vstack([start, points])))
    # A good path avoids the dear corners of the box.
    costs = costs[np.isfinite(costs)]
    cost_rate = max(np.quantile(costs, 0.25), 1e-2 * costs.mean()) + delta * gamma
    # Where g is flat at the start, only the samples tell in which direction the set lies.
    nearest = np.nan_to_num(np.abs(misses / terminal).sum(axis=1), nan=np.inf).argmin()
    near = start if normals.any(axis=1).all() else points[nearest]
    goal = _nearest_goal(formulas, near, state, terminal)
    # Only at an equilibrium does a linearisation say anything about long times.
    ends = np.array([start, goal])
    resting = np.abs(formulas.drift_and_gain(ends)[0] * time / state).max(axis=1) < 0.05
    # One condition is met at the first crossing, which the box finds well. Several must coincide.
    least = time * (1.5 if len(miss) == 1 else 3.5)
    times = [_linearised_time(formulas, start, goal, end, gamma, least) for end in ends[resting]]
    ample_time = max(times, default=least)
    return Units(time, ample_time, state, terminal, float(cost_rate) or 1.0, goal)


def _reachable_box(
    formulas: Formulas, start: Array, gamma: float, shares: Array
) -> tuple[float, Array, Array]:
    """Grow a box of displacements at the greatest speeds in it, until each gᵢ can vanish there.

    Returns the time and the two corners; for a box that never gets there, those of the time 1.
    """

    def grown(time: float) -> _Box:
        *_, box = _growth(formulas, start, gamma, shares, time * _SHARES)
        return box

    zero = np.zeros_like(start)
    fallback = 1.0, zero, zero
    for box in _growth(formulas, start, gamma, shares, _TIMES):
        if box.margin <= 0:
            # A time between the rungs of the ladder, for they do not change with the units.
            with suppress(ValueError):
                ends, precision = (box.time / 3, 2 * box.time), 1e-10 * box.time
                time = optimize.brentq(lambda time: grown(time).margin, *ends, xtol=precision)
                box = grown(time)
            return box.time, box.low, box.high
        if box.time <= 1:
            fallback = box.time, box.low, box.high
    return fallback


class _Box(NamedTuple):
    time: float
    low: Array
    high: Array
    margin: float
    """The share of its first miss that the hardest condition keeps all over the box."""


def _growth(
    formulas: Formulas, start: Array, gamma: float, shares: Array, times: Array
) -> Iterator[_Box]:
    miss, normals = formulas.terminal(start)
    rest = np.zeros((1, len(formulas.control_names)))
    # A state's own decay is taken implicitly, for it limits the growth of the box.
    decay = np.maximum(0, -formulas.slopes(start[None], rest)[0][0].diagonal())
    low = high = np.zeros_like(start)
    for before, time in pairwise(times):
        moves = low + shares * (high - low)
        drift, gain = formulas.drift_and_gain(start + moves)
        drift, thrust = drift + decay * moves, gamma * np.linalg.norm(gain, axis=2)
        step = time - before
        low = np.fmin(low, (low + step * np.fmin.reduce(drift - thrust)) / (1 + step * decay))
        high = np.fmax(high, (high + step * np.fmax.reduce(drift + thrust)) / (1 + step * decay))
        if not np.isfinite(high - low).all():
            return
        # Samples can miss a small set, and the tangent plane can miss a curved one.
        sampled = formulas.terminal(start + low + shares * (high - low))[0] / miss
        corners = np.where(miss[:, None] * normals > 0, low, high)
        tangent = 1 + np.sum(normals * corners, axis=1) / miss
        kept = np.fmin(np.fmin.reduce(sampled), tangent)[miss != 0]
        yield _Box(float(time), low, high, float(kept.max(initial=-1.0)))


def _linearised_time(
    formulas: Formulas, start: Array, goal: Array, anchor: Array, gamma: float, least: float
) -> float:
    """When the system, linearised at `anchor`, gets there with half the energy at its disposal.

    The box knows nothing of oscillations, which a weak control needs many periods to stop.
    Returns `least` if the linearisation never gets there.
    """
    drift, gain = (part[0] for part in formulas.drift_and_gain(anchor[None]))
    generator = np.zeros((len(start) + 1,) * 2)
    generator[:-1, :-1] = formulas.slopes(anchor[None], np.zeros((1, gain.shape[1])))[0][0]
    generator[:-1, -1] = drift
    miss, normals = formulas.terminal(goal)
    growth, doublings = np.linalg.eigvals(np.nan_to_num(generator)).real.max(), 8
    for time in least * np.sqrt(2) ** np.arange(12):
        if growth * time > 10:  # The Gramian would be all rounding error.
            break
        step = time / 2**doublings
        flow, gramian = expm(step * generator), step * gain @ gain.T
        for _ in range(doublings):
            gramian = gramian + flow[:-1, :-1] @ gramian @ flow[:-1, :-1].T
            flow = flow @ flow
        gap = miss + normals @ (anchor + flow[:-1] @ np.r_[start - anchor, 1] - goal)
        try:
            energy = gap @ np.linalg.solve(normals @ gramian @ normals.T, gap)
        except np.linalg.LinAlgError:
            break
        if 0 <= energy <= gamma**2 * time / 2:
            return float(time)
    return least


def _nearest_goal(formulas: Formulas, start: Array, state: Array, terminal: Array) -> Array:
    """Short Gauss-Newton steps on g = 0, for as long as they help."""
    goal = start
    for _ in range(12):
        miss, normals = formulas.terminal(goal)
        move = np.linalg.lstsq(normals * state / terminal[:, None], -miss / terminal)[0]
        trial = goal + state * move / max(1, np.abs(move).max())
        new_miss, new_normals = formulas.terminal(trial)
        nearer = np.linalg.norm(new_miss / terminal) < np.linalg.norm(miss / terminal)
        if not (nearer and np.isfinite(new_normals).all()):
            break
        goal = trial
    return goal


def _positive(values: Array, otherwise: Array | float) -> Array:
    return np.where(np.isfinite(values) & (values > 0), values, otherwise)
