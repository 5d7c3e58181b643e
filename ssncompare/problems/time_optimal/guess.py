"""IPOPT's starting point, from the data alone."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ssncompare.arrays import Array
from ssncompare.problems.time_optimal.horizon import least_time, natural_time
from ssncompare.problems.time_optimal.problem import TimeOptimal

_STEPS = 64
_REWEIGHTINGS = 12
_LEAST_WEIGHT = 1e-10
"""Below this share of the largest, least squares would lose the other columns to rounding."""
_LOOK_BACK, _SAMPLES = 16, 4
"""So many steps before an answer are searched for an earlier one, at so many times each."""
_GROWTH = 1.1
_MAX_TIMES = 1000
_HOPELESS = 1e30
"""The effort where no control reaches the goal; finite, so that it can be minimised over."""


class Guess(NamedTuple):
    tau: float
    displacement: Array
    control: Array


def starting_point(problem: TimeOptimal) -> Guess:
    """The first of a series of times that least squares cannot rule out, with its control.

    IPOPT finds a local minimum, so it should start near the earliest one.
    """
    data, horizon = (problem.a, problem.b, problem.start, problem.goal), problem.horizon.time
    if horizon == 0:
        return _straight(problem, 0.0)
    frequency = np.abs(np.linalg.eigvals(problem.a).imag).max()
    longest_stride = 0.3 / frequency if frequency else np.inf
    trials: dict[float, float] = {}

    def effort(tau: float) -> float:
        steps = min(problem.n, max(_STEPS, 4 * problem.states, int(8 * frequency * tau)))
        trials[tau] = _least_effort(problem, tau, steps)[0]
        return trials[tau]

    times, efforts = [least_time(*data)], [_HOPELESS]
    while times[-1] < horizon and len(times) < _MAX_TIMES:
        times.append(min(_GROWTH * times[-1], times[-1] + longest_stride, horizon))
        efforts.append(effort(times[-1]))
        if len(times) > 2 and efforts[-2] < min(efforts[-3], 0.999 * efforts[-1]):
            # The state swings past the goal, which may be within reach for just a moment.
            bounds, precision = (times[-3], times[-1]), {"xatol": 1e-4 * times[-1]}
            if optimize.minimize_scalar(effort, bounds=bounds, options=precision).fun <= 1:
                break
        if efforts[-1] <= 1:
            break
    tau = min(trials, key=lambda time: (max(trials[time], 1), time))
    least, control = _least_effort(problem, tau, problem.n)
    if least == _HOPELESS:
        natural = natural_time(problem.a, problem.b, problem.shifted.start, problem.shifted.goal)
        return _straight(problem, min(natural, horizon))
    return Guess(tau, _simulated(problem, tau, control), np.clip(control, -1, 1))


def _straight(problem: TimeOptimal, tau: float) -> Guess:
    start, goal = problem.shifted.start, problem.shifted.goal
    state = start + np.outer(problem.nodes, goal - start)
    return Guess(tau, state, np.zeros((problem.n, problem.inputs)))


def earlier_window(problem: TimeOptimal, tau: float) -> Guess | None:
    """A control that reaches the goal shortly before `tau`, if there is one.

    Where the least effort hardly falls with time, the places of the switches between the nodes
    decide whether the goal is reached, and the reachable times have gaps.
    """
    times, shares, earliest = [tau], [1.0], None
    for _ in range(min(_LOOK_BACK, problem.n - 1) * _SAMPLES):
        times.append(times[-1] - tau * problem.h / _SAMPLES)
        shares.append(_greatest_share(problem, times[-1])[0])
        if shares[-1] >= 1:
            earliest = times[-1]
        elif len(times) > 2 and shares[-3] < shares[-2] > shares[-1]:
            peak = optimize.minimize_scalar(
                lambda time: -_greatest_share(problem, time)[0],
                bounds=(times[-1], times[-3]),
                options={"xatol": 1e-3 * tau * problem.h},
            )
            earliest = peak.x if -peak.fun >= 1 else earliest
        if shares[-1] < 1 - problem.h / _SAMPLES:
            break
    if earliest is None:
        return None
    control = _greatest_share(problem, earliest)[1]
    return Guess(earliest, _simulated(problem, earliest, control), control)


def _greatest_share(problem: TimeOptimal, tau: float) -> tuple[float, Array]:
    """Of the way that an admissible control covers, and that control scaled to cover all of it."""
    reach, way = _reach(problem, tau, problem.n)
    found = optimize.linprog(
        np.r_[np.zeros(reach.shape[1]), -1],
        A_eq=problem.n * np.c_[reach, -way],
        b_eq=0 * way,
        bounds=[(-1, 1)] * reach.shape[1] + [(0, 2)],
    )
    if not (found.success and (share := found.x[-1]) > 0):
        return 0.0, np.empty(0)
    return share, found.x[:-1].reshape(problem.n, -1) / share


@np.errstate(all="ignore")  # Growing modes may overflow.
def _reach(problem: TimeOptimal, tau: float, steps: int) -> tuple[Array, Array]:
    """The goal is reached if reach · u = way. The rows are of size one."""
    implicit, gain = problem.step_matrices(tau / steps)
    step = np.linalg.inv(implicit)
    columns, blocks = np.c_[gain, problem.shifted.start], []
    drift = problem.step_drift(tau / steps)
    for _ in range(steps):
        columns[:, -1] += drift
        columns = step @ columns
        blocks.append(columns[:, :-1])
    reach, way = np.hstack(blocks[::-1]), problem.shifted.goal - columns[:, -1]
    sizes = np.abs(reach).sum(axis=1) + np.abs(way)
    sizes[sizes == 0] = 1
    return reach / sizes[:, None], way / sizes


@np.errstate(all="ignore")
def _least_effort(problem: TimeOptimal, tau: float, steps: int) -> tuple[float, Array]:
    """A lower bound on max |u| over the controls that reach the goal, by Lawson's reweighting."""
    reach, way = _reach(problem, tau, steps)
    if not (np.isfinite(reach).all() and np.isfinite(way).all()):
        return _HOPELESS, np.empty(0)
    weights = np.full(reach.shape[1], 1 / reach.shape[1])
    for _ in range(_REWEIGHTINGS):
        weighted = np.linalg.lstsq(reach / np.sqrt(weights), way)[0]
        control, effort = weighted / np.sqrt(weights), float(np.linalg.norm(weighted))
        if not 0 < effort <= 1:
            break
        weights = weights * (np.abs(control) + 1e-3 * effort)
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max())
        weights /= weights.sum()
    if np.linalg.norm(reach @ control - way) > 1e-6:
        return _HOPELESS, np.empty(0)
    return effort, control.reshape(steps, -1)


def _simulated(problem: TimeOptimal, tau: float, control: Array) -> Array:
    implicit, gain = problem.step_matrices(tau / problem.n)
    step, states = np.linalg.inv(implicit), [problem.shifted.start]
    for push in control @ gain.T + problem.step_drift(tau / problem.n):
        states.append(step @ (states[-1] + push))
    return np.array(states)
