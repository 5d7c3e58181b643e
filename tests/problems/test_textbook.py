"""Textbook ODE problems: unstable, bilinear, stiff and singular ones, and many switches."""

from math import acos, log, pi, sqrt

import numpy as np
import pytest
from support import assert_agree, attempt, solved

import ssncompare

SOLVERS = ("ssn", "ssn-nested", "casadi")
CAR = {"dynamics": ["cos(x3)", "sin(x3)", "u1"], "start": [0, 0, 0], "delta": 0}


def scalar(dynamics, start, end):
    return {"dynamics": [dynamics], "start": [start], "terminal": [f"x1 - {end}"], "delta": 0}


@pytest.mark.parametrize(
    ("settings", "cost"),
    [
        (scalar("x1*u1", 1, 500), log(500)),
        (scalar("x1 + u1", 0.98, 0), log(50)),
        # Dubins: turn on the unit circle until the goal lies ahead, then drive straight.
        (CAR | {"terminal": ["x1", "x2 - 5"]}, pi - acos(1 / 4) + sqrt(15)),
        (CAR | {"terminal": ["x1 + 2", "x2 - 1"]}, 3 * pi / 2 - acos(1 / 2) + sqrt(3)),
        (CAR | {"terminal": ["x1 - 3", "x2 - 3", "x3 - pi/2"]}, pi / 2 + 2 * sqrt(2)),
    ],
    ids=["bilinear", "unstable", "free heading", "goal behind", "parking"],
)
def test_both_sides_find_the_closed_form(settings, cost):
    for run in assert_agree("pendulum", 75, SOLVERS, settings):
        assert run.objective == pytest.approx(cost, rel=10 / 75**2)


def test_fullers_problem_has_its_cost():
    settings = {"dynamics": ["x2", "u1", "1"], "start": [0, 1, 0], "running_cost": "x1^2"}
    settings |= {"terminal": ["x1", "x2", "x3 - 4"], "delta": 0}
    for run in assert_agree("pendulum", 100, settings=settings):
        assert run.objective == pytest.approx(0.2683944, rel=2e-3)


def test_many_swings_end_in_the_first_window():
    """Each half turn takes 2 off the amplitude, and lasts π."""
    settings = {"dynamics": ["x2", "u1 - x1"], "start": [6, 0], "delta": 0}
    for run in assert_agree("pendulum", 63, settings=settings):
        assert run.objective == pytest.approx(3 * pi, rel=(3 * pi / 63) ** 2 / 6)


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
def test_a_singular_arc_is_named_and_its_control_averaged(solver):
    settings = CAR | {"terminal": ["x1", "x2 - 5"]}
    solution = ssncompare.solve("pendulum", 80, solver=solver, set=settings)
    times, turn = solution.fields["tau"] * (np.arange(80) + 0.5) / 80, pi - acos(1 / 4)
    assert "singular arc from t = 1.8" in solution.message
    assert solution.fields["averaged_control"][times < turn - 0.2] == pytest.approx(1, abs=1e-6)
    assert solution.fields["averaged_control"][times > turn + 0.2] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("model", ["pendulum", "planar-docking"])
def test_a_bang_bang_control_has_no_arc(model):
    assert solved(model, 51).message == ""


def test_a_stall_names_no_cause_that_the_run_does_not_show():
    run = attempt("pendulum", 32, settings={"options.ssn.max_iterations": 3})
    assert "terminal set" not in run.message and "the residual of the" in run.message


def linear(a, b, start, goal):
    return {"A": a, "B": b, "start": start, "goal": goal}


def test_a_fast_actuator_adds_nothing_to_a_slow_heater():
    """With the power at its bound, the temperature takes 1000 ln 2 to rise halfway."""
    settings = linear([[-5, 0], [1e-3, -1e-3]], [400, 0], [0, 0], [40, 40])
    for run in assert_agree("damped-oscillator", 100, SOLVERS, settings):
        assert run.objective == pytest.approx(1000 * log(2), rel=0.02)


def test_a_servo_with_a_fast_current_loop_is_nearly_a_mass():
    settings = linear([[0, 1, 0], [0, 0, 1], [0, 0, -800]], [0, 0, 800], [4, 0, 0], [0, 0, 0])
    for run in assert_agree("damped-oscillator", 100, SOLVERS, settings):
        assert run.objective == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(("swings", "n"), [(1, 75), (2, 100)])
def test_ipopt_finds_a_window_that_is_narrower_than_a_step(swings, n):
    settings = linear([[0, 1], [-1, 0]], [0, 1], [2 * swings, 0], [0, 0])
    for run in assert_agree("damped-oscillator", n, settings=settings):
        assert run.objective == pytest.approx(swings * pi, rel=3e-3)
