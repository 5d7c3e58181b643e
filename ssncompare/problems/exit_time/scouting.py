"""Trajectories that come near the terminal set, found by simulating random controls.

This is the cross-entropy method, with a population for each of several horizons. It needs no
derivative, so it finds routes that no descent from a straight line would.
"""

import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.problems.exit_time.problem import ExitTime
from ssncompare.space.scale import FLOOR

_HORIZONS = 1.5 * 2.0 ** np.arange(6)
"""In units of the least time."""
_POPULATION, _ELITE, _ROUNDS = 96, 10, 10
_PIECES, _STEPS = 10, 60
_NEAR = 0.2
"""A relative miss of this size is left to the solver."""


@np.errstate(all="ignore")
def scouted(problem: ExitTime, seed: int, count: int) -> list[Fields]:
    """Up to `count` guesses, the most promising first."""
    random = np.random.default_rng(seed)
    horizons = np.unique(np.minimum(_HORIZONS * problem.units.time, problem.longest_time))
    shape = len(horizons), _POPULATION, _PIECES, problem.inputs
    # The first controls keep their direction for a while, as optimal ones do.
    kept = np.maximum.accumulate(np.arange(_PIECES) * (random.random(shape[:3]) < 0.25), axis=2)
    controls = np.take_along_axis(3 * random.normal(size=shape), kept[..., None], axis=2)
    for _ in range(_ROUNDS):
        pushes = controls / np.maximum(1, np.linalg.norm(controls, axis=-1, keepdims=True))
        pushes = problem.gamma * np.repeat(pushes, _STEPS // _PIECES, axis=2)
        states, misses, costs = _simulated(problem, horizons, pushes)
        # The price of a miss is high, so that the cost only ranks paths that nearly arrive.
        prices = np.nan_to_num(misses + _NEAR * costs / np.nanmedian(np.abs(costs)), nan=np.inf)
        order = prices.min(axis=2).argsort(axis=1)[:, :_ELITE]
        elite = np.take_along_axis(controls, order[..., None, None], axis=1)
        spread = elite.std(axis=1, keepdims=True) + 0.1
        controls = elite[:, np.arange(_POPULATION) % _ELITE]
        controls[:, _ELITE:] += 0.7 * (spread * random.normal(size=shape))[:, _ELITE:]
    ranked = []
    for island, best in enumerate(order[:, 0]):
        end = prices[island, best].argmin()
        guess = {
            "tau": horizons[island] * (end + 1) / _STEPS,
            "state": states[island, best, : end + 2],
            "control": pushes[island, best, : end + 1],
        }
        if np.isfinite(price := prices[island, best, end]):
            ranked.append((misses[island, best, end] > _NEAR, price, guess))
    return [guess for *_, guess in sorted(ranked, key=lambda entry: entry[:2])[:count]]


def _simulated(problem: ExitTime, horizons: Array, controls: Array) -> tuple[Array, Array, Array]:
    """The states by the explicit midpoint rule, and the miss and the cost after each step."""
    formulas, islands = problem.formulas, controls.shape[:2]
    step = np.repeat(horizons / _STEPS, _POPULATION)[:, None]
    controls = controls.reshape(-1, _STEPS, problem.inputs)
    states = np.tile(problem.start, (len(controls), _STEPS + 1, 1))
    for k in range(_STEPS):
        middle = states[:, k] + step / 2 * formulas.velocity(states[:, k], controls[:, k])
        states[:, k + 1] = states[:, k] + step * formulas.velocity(middle, controls[:, k])
    reached = states[:, 1:].reshape(-1, problem.states)
    # Each condition's miss is a share of the largest so far, which no estimate of units can skew.
    gaps = np.abs(formulas.terminal(states.reshape(-1, problem.states))[0])
    gaps = gaps.reshape(len(states), _STEPS + 1, -1)
    largest = np.maximum(np.maximum.accumulate(gaps, axis=1), FLOOR * problem.units.terminal)
    misses = np.linalg.norm(gaps / largest, axis=2)[:, 1:]
    rates = formulas.running_cost(reached).reshape(-1, _STEPS)
    costs = np.cumsum(step * (rates + problem.delta * np.linalg.norm(controls, axis=2)), axis=1)
    return (
        states.reshape(*islands, _STEPS + 1, -1),
        misses.reshape(*islands, -1),
        costs.reshape(*islands, -1),
    )
