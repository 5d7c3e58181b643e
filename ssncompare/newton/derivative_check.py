"""A numerical test of Newton differentiability, block by block."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ssncompare.arrays import Array
from ssncompare.errors import InputError
from ssncompare.newton.blocks import (
    Blocks,
    Derivative,
    Equations,
    as_blocks,
    derivative_blocks,
    in_blocks,
)

_LENGTHS = np.logspace(-1, -8, 15)
_STEADY_STEPS = 4
_LIMIT = 1e-7


@dataclass(frozen=True)
class DerivativeCheck:
    """True if every block passes. Print it for an account."""

    remainders: dict[tuple[str, str], float]
    """By (equation, unknown): the limit of the relative remainder, which should be 0."""

    @property
    def wrong(self) -> list[tuple[str, str]]:
        return [block for block, remainder in self.remainders.items() if not remainder <= _LIMIT]

    def __bool__(self) -> bool:
        return not self.wrong

    def __str__(self) -> str:
        return (
            "\n".join(
                f"the derivative of '{equation}' with respect to '{unknown}' is wrong: "
                f"its relative remainder stays at {self.remainders[equation, unknown]:.1e} as h → 0"
                for equation, unknown in self.wrong
            )
            or f"all {len(self.remainders)} blocks are Newton derivatives at the points tried"
        )


def check_derivative(
    equations: Callable[[Any], Any],
    derivative: Callable[[Any], Any],
    at: Mapping[str, Array] | Array,
    *,
    seed: int = 0,
) -> DerivativeCheck:
    """Test that |F(x + h) − F(x) − G(x + h) h| / |h| → 0, for h in one unknown at a time.

    G is taken at x + h, so a correct Newton derivative passes on a kink too. The test runs at `at`
    and at random points around it. A branch of a max or min that none of them reaches goes
    untested, so a solution, with its active and inactive sets, is the best `at`.
    """
    random = np.random.default_rng(seed)
    equations, derivative, centre = in_blocks(equations, derivative, at)
    sizes = {name: np.abs(values).max() or 1.0 for name, values in centre.items()}
    remainders: dict[tuple[str, str], float] = {}
    for spread in (0.0, 0.1, 1.0):
        x = {k: v + spread * sizes[k] * random.standard_normal(len(v)) for k, v in centre.items()}
        with np.errstate(all="ignore"):
            residuals = as_blocks(equations(as_blocks(x)))
            if not all(np.isfinite(part).all() for part in residuals.values()):
                if spread == 0:
                    raise InputError("the equations are not finite at the given point")
                continue
            for name, values in x.items():
                # Under a rough direction, a differential operator would drown all other terms.
                for shape in (np.ones(len(values)), random.uniform(-1, 1, len(values))):
                    found = _limits(equations, derivative, x, residuals, name, sizes[name] * shape)
                    for equation, limit in found.items():
                        remainders[equation, name] = max(limit, remainders.get((equation, name), 0))
    return DerivativeCheck(remainders)


def _limits(
    equations: Equations,
    derivative: Derivative,
    x: Blocks,
    residuals: Blocks,
    name: str,
    direction: Array,
) -> dict[str, float]:
    """For each equation, the limit of the relative remainder along one direction."""
    samples: dict[str, list[tuple[Array, Array, Array]]] = {equation: [] for equation in residuals}
    for length in _LENGTHS:
        moved = x | {name: x[name] + length * direction}
        step = (moved[name] - x[name]) / length
        values = as_blocks(equations(as_blocks(moved)))
        blocks = derivative_blocks(derivative, moved, residuals)
        for equation, rows in samples.items():
            block, slope = blocks[equation, name], (values[equation] - residuals[equation]) / length
            rows.append((slope, block @ step, abs(block) @ np.abs(step)))
    return {
        equation: _limit(residuals[equation], *map(np.array, zip(*rows, strict=True)))
        for equation, rows in samples.items()
    }


def _limit(residual: Array, slopes: Array, predicted: Array, bounds: Array) -> float:
    """The last three have a row for each length, and a column for each entry of the equation.

    A wrong derivative leaves a remainder that settles on a constant. A right one leaves curvature,
    which falls with the length, and rounding or the crossing of a kink, which rise.
    """
    magnitudes = np.abs([slopes, bounds])
    size = magnitudes[np.isfinite(magnitudes)].max(initial=0)
    # Where the change in F is lost in F's own rounding, the remainder says nothing.
    resolved = size * _LENGTHS[:, None] > 1e-13 * np.abs(residual)
    resolved &= (slopes != 0) | (slopes[0] == 0)
    remainders = np.where(resolved & np.isfinite(slopes), slopes - predicted, np.nan)
    steady = np.abs(np.diff(remainders, axis=0)) < 0.1 * np.abs(remainders[1:])
    settled = sliding_window_view(steady, _STEADY_STEPS, axis=0).all(axis=-1).any(axis=0)
    if (np.isfinite(slopes) & ~np.isfinite(predicted)).all(axis=0).any():
        return np.inf
    return float(np.nanmin(np.abs(remainders[:, settled]), axis=0).max(initial=0) / (size or 1))
