"""Time-optimal control as an NLP in the states, the controls and τ."""

from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from ssncompare.arrays import Array, Fields
from ssncompare.nlp.casadi_nlp import CasadiNlp
from ssncompare.nlp.pyomo_nlp import PyomoNlp, pyomo_variable
from ssncompare.problems.builtin import Start
from ssncompare.problems.starts import Attempt, Found
from ssncompare.problems.time_optimal.guess import Guess, earlier_window, starting_point
from ssncompare.problems.time_optimal.horizon import least_time
from ssncompare.problems.time_optimal.problem import TimeOptimal

_OPTIONS: dict[str, Any] = {
    # The starting control is nearly bang-bang, and steps stay short if it hugs its bounds.
    "bound_push": 0.2,
    "bound_frac": 0.2,
    "mu_max": 1.0,
    # QAMD, an ordering that expects a dense row, such as that of τ.
    "mumps_pivot_order": 6,
    # With this permutation, MUMPS can fail on the redundant rows of an uncontrollable system.
    "mumps_permuting_scaling": 0,
}


class Scaled:
    """Time and each shifted state in units of the starting point.

    With θ the scaled final time and the velocity v = A xₖ₊₁ + B uₖ + drift, a step divided by h is
    n (xₖ₊₁ − xₖ) − θ v + θ² h/2 A v = 0, and the objective is n θ.
    """

    def __init__(self, problem: TimeOptimal) -> None:
        self.problem, self.options, latest = problem, _OPTIONS, problem.horizon.time
        if problem.guess is None:
            guess = starting_point(problem)
        else:
            fields = problem.guess.fields
            guess = Guess(fields["tau"], problem.displacement(fields), fields["control"])
            # The barrier would push τ out of a narrow window.
            latest = min(latest, guess.tau * (1 + problem.h / 100))
            self.options = _OPTIONS | {"bound_push": 1e-3, "bound_frac": 1e-3}
        self.time = guess.tau or 1.0
        sizes = np.abs(guess.displacement).max(axis=0)
        self.units = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)
        self.a = self.time * problem.a * self.units / self.units[:, None]
        self.b = self.time * problem.b / self.units[:, None]
        _, drift, start, goal = problem.shifted
        self.drift = self.time * drift / self.units
        self.start, self.goal = start / self.units, goal / self.units
        # At τ = 0 the controls drop out, and IPOPT can stop there with a false "infeasible".
        self.theta: dict[str, Any] = {
            "lower": least_time(problem.a, problem.b, problem.start, problem.goal) / self.time,
            "upper": latest / self.time,
            "start": guess.tau / self.time,
        }
        self.inner_states: dict[str, Any] = {
            "start": (guess.displacement[1:-1] / self.units).ravel()
        }
        self.controls: dict[str, Any] = {
            "lower": -1.0,
            "upper": 1.0,
            "start": guess.control.ravel(),
        }

    def fields(self, multipliers: Array, theta: Array, inner: Array, controls: Array) -> Fields:
        problem = self.problem
        states = inner.reshape(-1, problem.states) * self.units
        return {
            "tau": self.time * theta.item(),
            **problem.state_fields(
                np.vstack([problem.shifted.start, states, problem.shifted.goal])
            ),
            "control": controls.reshape(problem.n, -1),
            "adjoint": -self.time * multipliers.reshape(problem.n, -1) / self.units,
        }


def search(problem: TimeOptimal, first: Found, attempt: Attempt) -> None:
    """Start again at an earlier time at which a linear program finds the goal within reach."""
    tau = first.objective if first.fields else starting_point(problem).tau * (1 + 4 * problem.h)
    if 0 < tau <= problem.horizon.time and (guess := earlier_window(problem, tau)):
        fields = {"tau": guess.tau, "control": guess.control}
        fields |= problem.state_fields(guess.displacement)
        attempt(problem.started_from(Start(fields, problem, near=True)))


def casadi_nlp(problem: TimeOptimal) -> CasadiNlp:
    scaled, n = Scaled(problem), problem.n
    nlp = CasadiNlp(options=scaled.options)
    theta = nlp.variable(1, **scaled.theta)
    inner = nlp.variable((n - 1) * problem.states, **scaled.inner_states)
    controls = nlp.variable(n * problem.inputs, **scaled.controls)
    x = casadi.horzcat(scaled.start, inner.reshape((problem.states, n - 1)), scaled.goal)
    a, b = (casadi.sparsify(casadi.DM(matrix)) for matrix in (scaled.a, scaled.b))
    velocity = a @ x[:, 1:] + b @ controls.reshape((problem.inputs, n))
    velocity += casadi.repmat(casadi.sparsify(casadi.DM(scaled.drift)), 1, n)
    steps = nlp.constrain(
        n * (x[:, 1:] - x[:, :-1]) - theta * velocity + theta**2 / (2 * n) * (a @ velocity)
    )
    nlp.objective = n * theta
    nlp.fields = lambda solution: scaled.fields(
        solution.multipliers(steps), *map(solution.value, (theta, inner, controls))
    )
    return nlp


def pyomo_nlp(problem: TimeOptimal) -> PyomoNlp:
    scaled, model = Scaled(problem), pyo.ConcreteModel()
    n, states, inputs = problem.n, problem.states, problem.inputs
    model.theta = pyomo_variable(1, **scaled.theta)
    model.inner = pyomo_variable((n - 1) * states, **scaled.inner_states)
    model.controls = pyomo_variable(n * inputs, **scaled.controls)
    theta, u = model.theta[0], list(model.controls.values())
    x = [*scaled.start.tolist(), *model.inner.values(), *scaled.goal.tolist()]
    velocity = np.c_[scaled.a, scaled.b, scaled.drift]
    first, second = velocity.tolist(), (scaled.a @ velocity / (2 * n)).tolist()

    def step(_: Any, k: int, i: int) -> Any:
        arguments = x[(k + 1) * states : (k + 2) * states] + u[k * inputs : (k + 1) * inputs]
        arguments.append(1.0)
        slope, bend = (
            sum(entry * value for entry, value in zip(row, arguments, strict=True) if entry)
            for row in (first[i], second[i])
        )
        return 0, n * (arguments[i] - x[k * states + i]) - theta * slope + theta**2 * bend, 0

    model.steps = pyo.Constraint(range(n), range(states), rule=step)
    model.time = pyo.Objective(expr=n * theta)
    variables = model.theta, model.inner, model.controls
    return PyomoNlp(
        model,
        lambda solution: scaled.fields(
            solution.multipliers(model.steps), *map(solution.value, variables)
        ),
        scaled.options,
    )
