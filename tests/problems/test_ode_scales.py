"""The problems for ODEs far from the origin, and where the reachable set dwarfs the solution."""

import numpy as np
import pytest
from support import assert_agree, solved, true_error

from ssncompare.result import Result
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import judge

SOLVERS = ("ssn", "ssn-nested", "pyomo", "casadi")


def linear(a, b, start, goal):
    return {"data": {"A": a, "B": b, "start": start, "goal": goal}, "exact": None}


@pytest.mark.parametrize("offset", [3e5, -7e9, 1e14])
def test_an_offset_leaves_the_least_time_as_it_is(offset):
    """From rest to rest over the distance 9 takes τ = 2√9, and the scheme is exact for even n."""
    settings = linear([[0, 1], [0, 0]], [0, 1], [offset - 9, 0], [offset, 0])
    for run in assert_agree("double-integrator", 64, SOLVERS, settings):
        assert run.objective == pytest.approx(6, rel=1e-8)
        assert run.result.fields["state"][32] == pytest.approx([offset - 4.5, 3], rel=1e-7)
        assert not run.scale.floor and run.scale.size < 9


@pytest.mark.parametrize("offset", [1e7, -1e13])
def test_an_offset_that_is_no_equilibrium(offset):
    """A long, weak spring is a constant force g, with which τ = 2 √(distance / (1 − g²))."""
    settings = linear([[0, 1], [-0.5 / abs(offset), 0]], [0, 1], [offset + 3, 0], [offset, 0])
    for run in assert_agree("double-integrator", 64, SOLVERS, settings):
        assert run.objective == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("push", [1e-11, 1e-15])
def test_a_barely_growing_mode(push):
    settings = linear([[0, 1], [push, 0]], [0, 1], [9, 0], [0, 0])
    assert solved("double-integrator", 64, "ssn", settings).objective == pytest.approx(6, rel=1e-8)


def test_the_rounding_of_offsets_does_not_put_the_goal_out_of_reach():
    """One input moves both states alike, and their two distances differ by rounding."""
    settings = linear([[0, 0], [0, 0]], [1, 1], [1e6 + 0.7, 3e7 + 0.7], [1e6, 3e7])
    for run in assert_agree("double-integrator", 16, SOLVERS, settings):
        assert run.objective == pytest.approx(0.7, rel=1e-7)


def test_the_judge_checks_the_state_as_well_as_the_displacement():
    settings = linear([[0, 1], [0, 0]], [0, 1], [1e6 + 9, 0], [1e6, 0])
    run = solved("double-integrator", 16, "ssn", settings)
    fields = run.result.fields
    shifted = fields | {"state": fields["state"] + [1e-3, 0]}
    assert judge(run.problem, Result(shifted, 0), 0.0).status == "inaccurate"
    own = {name: values for name, values in fields.items() if name != "displacement"}
    assert judge(run.problem, Result(own, 0), 0.0).status == "converged"


def test_an_exit_time_far_from_the_origin_is_not_called_constant():
    settings = {"start": [1e9 - 1, 0], "terminal": ["x1 - 1e9", "x2"], "exact": None}
    problem = load_model_file("fuel-and-time", settings).build(16)
    near = solved("fuel-and-time", 16)
    fields = near.result.fields | {"state": near.result.fields["state"] + [1e9, 0]}
    far = judge(problem, Result(fields, 0), 0.0)
    assert far.status == "converged" and not far.scale.floor
    assert far.scale.size == pytest.approx(near.scale.size, rel=1e-6)


def test_an_instability_that_the_solution_avoids_does_not_blind_the_judge():
    """x' = x + u is held near 0 for a time in which it could grow by the factor e²⁵."""
    data = {"dynamics": ["x1 + u1", "1"], "start": [0.5, 0], "terminal": ["x1", "x2 - 25"]}
    data |= {"running_cost": "x1^2", "time_guess": 25}
    run = solved("fuel-and-time", 64, "casadi", {"data": data, "exact": None})
    assert not run.scale.floor and "constant" not in run.message
    state = run.result.fields["state"].copy()
    state[20:30, 0] += 1e-3
    wrong = judge(run.problem, Result(run.result.fields | {"state": state}, 0), 0.0)
    assert true_error(wrong, run) > 1e-5 and wrong.parts["state equation"] > 1e-4


def test_a_pole_does_not_inflate_the_units():
    """A satellite on the unit circle, with a weak thrust, stays within a few radii in one turn."""
    pull = "/(x1^2 + x2^2)^1.5 + 0.1*"
    data = {
        "dynamics": ["x3", "x4", f"-x1{pull}u1", f"-x2{pull}u2", "1"],
        "start": [1, 0, 0, 1, 0],
        "terminal": ["x1^2 + x2^2 - 1.44", "x5 - 6"],
    }
    units = load_model_file("fuel-and-time", {"data": data, "exact": None}).build(64).units
    assert np.all((units.state > 0.1) & (units.state < 30))
