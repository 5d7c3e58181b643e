"""The rate of convergence that the last steps of a history show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssncompare.arrays import Array
from ssncompare.study.columns import RUN

RATES = ("superlinear", "linear", "undecided")

_ROUNDING = 1e-13
"""Residuals this far below the largest are noise."""
_TERMINATION = 8.0
"""A step that gains so many digits has solved the problem outright."""
_FAST, _ACCELERATION = 2.0, 1.3
"""A superlinear step gains so many digits, and so many times as many as the step before."""
_STAGNATION = 1e-4
"""Steps that gain fewer digits than this do not converge at any rate."""
_SLOW_ERROR_RATIO = 0.1
"""A step that leaves this share of the error is not fast, whatever it does to the residual."""


def run_rates(iterations: pd.DataFrame) -> dict[Any, str]:
    """The rate of each run that has a history, by its key."""
    return {key: run_rate(steps) for key, steps in iterations.groupby(RUN, sort=False)}


def run_rate(history: pd.DataFrame) -> str:
    residuals = significant_residuals(history)
    # Later stages that worked below the noise leave no trace in these residuals.
    if history["stage"].iloc[max(len(residuals) - 1, 0) :].nunique() > 2:
        return "undecided"
    digits = _digits_gained(residuals)
    if _accelerates(digits):
        return "superlinear"
    # The tolerance of an inner solve may cut the very last step short.
    if len(digits) > 1 and digits[-1] >= 1 and _fast_before_the_last_step(history, digits):
        return "superlinear"
    if len(digits) and abs(digits[-3:]).max() < _STAGNATION:
        return "undecided"
    return "linear" if _steady(digits[-4:]) or _slow(digits[-6:]) else "undecided"


def terminates(history: pd.DataFrame) -> bool:
    """Whether the last step solves the problem outright, after steps that did not speed up.

    An active-set method ends so. It meets the definition of superlinear convergence, since its
    last ratio is 0, but its other ratios show nothing of the kind.
    """
    digits = _digits_gained(significant_residuals(history))
    if run_rate(history) != "superlinear" or digits[-1] < _TERMINATION:
        return False
    return not _fast_before_the_last_step(history, digits)


def series_rate(rates: Sequence[str]) -> str:
    """The rate of at least half of the runs, given from coarse to fine, unless others deny it."""
    if rates and 2 * rates.count("superlinear") >= len(rates) and "linear" not in rates:
        return "superlinear"
    if rates and 2 * rates.count("linear") >= len(rates) and rates[-1] != "superlinear":
        return "linear"
    return "undecided"


def significant_residuals(history: pd.DataFrame) -> Array:
    """The residuals up to the first that rounding decides for good."""
    residuals = history["residual"].to_numpy(float)
    if not (np.isfinite(residuals).all() and residuals.max(initial=0) > 0):
        return residuals[:0]
    return residuals[: np.flatnonzero(residuals > _ROUNDING * residuals.max())[-1] + 2]


def _digits_gained(residuals: Array) -> Array:
    return -np.diff(np.log10(np.maximum(residuals, 1e-300)))


def _fast_before_the_last_step(history: pd.DataFrame, digits: Array) -> bool:
    if not _accelerates(digits[:-1]):
        return False
    if "error_ratio" not in history:
        return True
    return not history["error_ratio"].astype(float).iloc[len(digits) - 1] >= _SLOW_ERROR_RATIO


def _accelerates(digits: Array) -> bool:
    if digits.size and digits[-1] >= _TERMINATION:
        return True
    return (
        digits.size > 1 and digits[-2] > 0 and digits[-1] >= max(_FAST, _ACCELERATION * digits[-2])
    )


def _steady(digits: Array) -> bool:
    """Four steps gain about the same, and not ever more."""
    if digits.size < 4 or digits.min() <= 0:
        return False
    rising = (np.diff(digits) > 0).all() and digits[-1] > 1.1 * digits[0]
    return bool(digits.max() <= 1.5 * digits.min() and not rising)


def _slow(digits: Array) -> bool:
    """Six uneven steps gain less than a digit each, and the later ones not much more."""
    if digits.size < 6 or digits.max() >= 1 or (np.diff(digits) > 0).all():
        return False
    return bool(digits.sum() > 0 and digits[3:].sum() <= 2 * digits[:3].sum())
