"""Minimise τ (1 + ε/2 mean |u|²): Newton's method for its optimality system, in q and τ."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssncompare.arrays import Array
from ssncompare.linalg.work import count_factorisation
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import backtrack
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point, System, newton
from ssncompare.problems.time_optimal.fixed_time import RANK_TOLERANCE, FixedTime
from ssncompare.problems.time_optimal.shooting import Response, Shooting
from ssncompare.result import Status
from ssncompare.space.pointwise import violated

_MAX_STEPS = 8


class Extremal(NamedTuple):
    """A final time, a control, and the multiplier q of the goal; or a guess at them."""

    tau: float
    control: Array
    multiplier: Array


@dataclass
class Iterate(Point):
    """x is q followed by τ."""

    response: Response
    control: Array
    equations: Array

    @property
    def extremal(self) -> Extremal:
        return Extremal(self.response.tau, self.control, self.x[:-1])


class Regularised(System[Iterate]):
    """x(τ) = goal and the transversality condition, with u = clip(−Bᵀp / ε)."""

    def __init__(
        self, shooting: Shooting, epsilon: float, response: Response, control: Array
    ) -> None:
        self.shooting, self.epsilon, self.unit = shooting, epsilon, response.tau
        # The miss is measured against what u and τ can do about it, direction by direction.
        reach = np.c_[
            np.sqrt(len(control)) * response.gain[0], self.unit * response.miss(control)[1]
        ]
        count_factorisation()
        axes, values, _ = np.linalg.svd(reach / response.sizes[:, None], full_matrices=False)
        kept = values > RANK_TOLERANCE
        self.basis = axes[:, kept] / values[kept] / response.sizes[:, None]

    def evaluate(self, x: Array) -> Iterate:
        multiplier, response = x[:-1], self.shooting.response(x[-1], derivatives=2)
        unclipped = -response.switching(multiplier) / self.epsilon
        control = np.clip(unclipped, -1, 1)
        miss, velocity, _ = response.miss(control)
        running_cost = 1 + self.epsilon / 2 * self.shooting.problem.h * control @ control
        equations = np.r_[miss @ self.basis, running_cost + multiplier @ velocity]
        residual = float(np.linalg.norm(equations))
        return Iterate(x, residual, response, control, equations, active=violated(unclipped, -1, 1))

    def watched(self, point: Iterate) -> Array:
        return point.control

    def direction(self, point: Iterate) -> Array:
        multiplier, response, free = point.x[:-1], point.response, point.active == 0
        _, velocity, acceleration = response.miss(point.control)
        gain, gain_rate, _ = response.gain[:, :, free]
        # The Lagrangian's mixed derivatives in (q, τ) and u, through which u is eliminated.
        in_time = multiplier @ (gain_rate - gain / response.tau)
        mixed = np.vstack([self.basis.T @ gain, in_time])
        jacobian = -mixed @ mixed.T / (self.epsilon * response.length)
        jacobian[:-1, -1] += velocity @ self.basis
        jacobian[-1] += np.r_[velocity @ self.basis, multiplier @ acceleration]
        count_factorisation()
        step = np.linalg.lstsq(jacobian, -point.equations)[0]
        return np.r_[self.basis @ step[:-1], step[-1]]

    def step(self, point: Iterate, direction: Array) -> tuple[float, Iterate]:
        change = direction[-1]
        share = trusted_change(self.shooting, point.x[-1], change) / change if change else 1.0
        length, following = backtrack(
            lambda length: self.evaluate(point.x + share * length * direction),
            lambda iterate: iterate.residual,
            point,
            -share * point.residual,
        )
        return share * length, following


def trusted_change(shooting: Shooting, tau: float, change: float) -> float:
    """A change in τ, cut to where a linearisation can be trusted and the horizon allows."""
    return float(np.clip(change, -0.3 * tau, min(0.5 * tau, shooting.problem.horizon.time - tau)))


def regularised_path(
    shooting: Shooting, guess: Extremal, log: Log, *, first: float, last: float, tolerance: float
) -> Iterator[tuple[float, Extremal]]:
    """Solutions for ε from `first` down to `last`, for as long as they can be found."""

    def stage(epsilon: float, _: object) -> Outcome[Iterate]:
        # Newton's method is singular if the narrower band holds too few controls, and only local.
        # The problem that is linearised in τ is convex, and its solution is a safe start.
        response = shooting.response(guess.tau)
        convex = FixedTime(response, response.miss(guess.control)[1])
        found = convex.solve(convex.normalised(guess.multiplier), epsilon, 0.0, log, tolerance)
        system = Regularised(shooting, epsilon, response, guess.control)
        start = np.r_[found.multiplier, guess.tau]
        if not found.converged:
            return Outcome(system.evaluate(start), Status.DIVERGED, 0)
        return newton(system, start, log, tolerance, max_steps=_MAX_STEPS)

    for epsilon, outcome in follow_path(stage, None, log, first=first, last=last, factor=0.1):
        if outcome.converged:
            guess = outcome.point.extremal
            yield epsilon, guess
