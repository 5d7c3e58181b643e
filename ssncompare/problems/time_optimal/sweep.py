"""Ruling out final times from 0 upwards, so that the first reachable one is found.

The goal can be within reach, then out of it, then within it again, so neither bisection nor a local
method will do. But any q with q · r > |Kᵀq|₁ separates the goal from the reachable set, and goes
on doing so for a while. The sweep moves to where it stops, and computes a better q there.
"""

import numpy as np
from scipy import linalg

from ssncompare.arrays import Array
from ssncompare.newton.log import Log
from ssncompare.problems.time_optimal.fixed_time import FixedTime
from ssncompare.problems.time_optimal.horizon import least_time
from ssncompare.problems.time_optimal.shooting import Response, Shooting
from ssncompare.space.sample import norm

_ROUNDING = 1e-14
_MAX_SEPARATORS = 2000
_MAX_REJECTIONS = 30
_LEAST_SMOOTHING = 1e-9


class Sweep:
    """No time before `tau` is reachable."""

    def __init__(self, shooting: Shooting, log: Log) -> None:
        self.shooting, self.log = shooting, log
        problem = shooting.problem
        self.response = shooting.response(0.0)
        self.separators: list[Array] = []
        self.multiplier = self.response.offset[0] / self.response.sizes**2
        self.control = np.zeros(problem.n * problem.inputs)
        """At `tau`, the last control found that comes close to the goal."""
        self.smoothing = 0.3
        """ε over the size of Bᵀp."""
        # A separator may last longer with p(τ) held, or with p(0) held, as it does for a goal at 0.
        self._drifts = [np.zeros_like(problem.a), -(problem.a @ shooting.forward).T]
        self._modes = linalg.eigvals(problem.a)
        self._first_stride = least_time(problem.a, problem.b, problem.start, problem.goal)

    @property
    def tau(self) -> float:
        return self.response.tau

    def advance(self, limit: float, gap: float) -> None:
        """Go on until `limit`, or until a control covers all but the share `gap` of the way."""
        while self.tau < limit and len(self.separators) < _MAX_SEPARATORS:
            if self.tau > 0 and not self._separate(gap):
                return
            if not self.follow(self.multiplier, limit):
                return

    def follow(self, separator: Array, limit: float, precision: float = 1e-2) -> bool:
        """Advance for as long as q separates, and say whether it did at all."""
        origin = self.response
        for drift in self._drifts:
            if self.tau < limit:
                end, multiplier = self._scan(origin, separator, drift, limit, precision)
                if end.tau > self.tau:
                    self.response, self.multiplier = end, multiplier
        if moved := self.tau > origin.tau:
            self.separators.append(separator)
        return moved

    def _separate(self, gap: float) -> bool:
        """Find a q that shows at least half of the true shortfall, unless that is below `gap`."""
        response, offset = self.response, self.response.offset[0]
        if (np.abs(offset) <= _ROUNDING * response.sizes).all():
            self.control = np.zeros_like(self.control)
            return False
        convex = FixedTime(response, -offset)

        def proven(multiplier: Array) -> float:
            return 1 - np.abs(multiplier @ response.gain[0]).sum()

        self.multiplier = max(convex.least_squares, convex.normalised(self.multiplier), key=proven)
        if proven(self.multiplier) >= 0.3:
            return True
        while True:
            size = norm(response.switching(self.multiplier), 1 / len(self.control))
            self.log.begin_stage(self.smoothing * size)
            found = convex.solve(self.multiplier, self.smoothing * size, 0.0, self.log, gap / 10)
            self.multiplier, self.control = found.multiplier, found.control
            if found.shortfall <= gap and found.converged:
                return False
            if proven(self.multiplier) >= found.shortfall / 2 > 0:
                return True
            if self.smoothing < _LEAST_SMOOTHING or self.log.exhausted:
                return proven(self.multiplier) > 0
            self.smoothing /= 4

    def _scan(
        self, origin: Response, separator: Array, drift: Array, limit: float, precision: float
    ) -> tuple[Response, Array]:
        """The last time found at which q, moving by q' = drift · q, still separates.

        No stride passes the zero of the margin's tangent, so none skips a convex dip below zero.
        """
        here, multiplier = origin, separator
        margin, slope = _margin(here, multiplier, drift)
        beyond, rejections = np.inf, 0
        while margin > 0 and here.tau < limit and rejections < _MAX_REJECTIONS:
            stride = min(margin / -slope if slope < 0 else np.inf, 0.7 * (beyond - here.tau))
            if stride <= max(precision * (here.tau - origin.tau), 1e-15 * here.tau):
                break
            tau = min(here.tau + min(stride, self._longest_stride(here.tau)), limit)
            trial = self.shooting.response(tau)
            with np.errstate(all="ignore"):  # A stiff drift overflows, which ends this scan.
                moved = linalg.expm((tau - here.tau) * drift) @ multiplier
                moved /= np.abs(moved) @ trial.sizes
                trial_margin, trial_slope = _margin(trial, moved, drift)
            if trial_margin > 0:
                here, multiplier, margin, slope = trial, moved, trial_margin, trial_slope
            else:
                beyond, rejections = tau, rejections + 1
        return here, multiplier

    def _longest_stride(self, tau: float) -> float:
        """A small part of the time gone by, and of the period of any mode that has not died."""
        frequency = np.abs(self._modes.imag[self._modes.real * tau > -30]).max(initial=0)
        return min(max(tau / 2, self._first_stride), 0.5 / frequency if frequency else np.inf)


def _margin(response: Response, multiplier: Array, drift: Array) -> tuple[float, float]:
    """q · r − |Kᵀq|₁ less its rounding error, and its derivative in τ."""
    miss, velocity = response.miss(-np.sign(multiplier @ response.gain[0]))
    margin = multiplier @ miss - _ROUNDING * np.abs(multiplier) @ response.sizes
    return margin, multiplier @ velocity + miss @ drift @ multiplier
