from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from scipy import linalg, optimize
from stress.dynamics import stable_system
from support import assert_agree, attempt, distance_between, solved

from ssncompare.errors import InputError
from ssncompare.newton.log import Log
from ssncompare.problems.time_optimal import nlp
from ssncompare.problems.time_optimal.guess import Guess
from ssncompare.problems.time_optimal.problem import TimeOptimal
from ssncompare.problems.time_optimal.regularised import Extremal, regularised_path
from ssncompare.problems.time_optimal.shooting import Shooting
from ssncompare.reproduce.time_optimal import comparisons
from ssncompare.study.run.judge import judge

MODEL = "damped-oscillator"
ALL = ("ssn", "ssn-nested", "pyomo", "casadi")
CHAIN = [[0, 1], [0, 0]]
TWO_CHAINS = linalg.block_diag(CHAIN, CHAIN).tolist()


def random_system(seed):
    a, b, start, goal = stable_system(np.random.default_rng(seed))
    goal = 0 * start if goal is None else goal
    return system(a.tolist(), b.tolist(), start.tolist(), goal.tolist())


def system(a, b, start, goal):
    return {"A": a, "B": b, "start": start, "goal": goal}


def reachable(problem, tau):
    """Decided by a linear program, with neither side's code."""
    implicit, gain = problem.step_matrices(tau / problem.n)
    state, reach = problem.start, np.empty((problem.states, 0))
    for _ in range(problem.n):
        state, reach = (np.linalg.solve(implicit, part) for part in (state, np.c_[reach, gain]))
    cost = np.zeros(reach.shape[1])
    return optimize.linprog(cost, A_eq=reach, b_eq=problem.goal - state, bounds=(-1, 1)).success


@pytest.mark.parametrize("model", ["double-integrator", "damped-oscillator", "coupled-masses"])
def test_all_solvers_agree_on_the_state(model):
    runs = assert_agree(model, 64, ALL)
    assert runs[0].sample.values.shape == (65, runs[0].problem.states)
    assert distance_between(solved(model, 64, "casadi", engine="casadi"), runs[0]).agrees


def test_the_double_integrator_has_its_closed_form():
    assert [row.ok for row in comparisons(quick=True)] == [True, True]
    assert max(solved("double-integrator", 64).errors.values()) < 1e-9
    # With an odd n the middle step coasts, and the distance is τ² (1 − 1/n²) / 4.
    assert solved("double-integrator", 15).objective == pytest.approx(2 / np.sqrt(1 - 15.0**-2))


@pytest.mark.parametrize(
    ("data", "tau"),
    [
        (system(-1, 1, 0, 0.5), np.log(2)),
        (system(1, 1, 0.9, 0), np.log(10)),
        (system([[0, 1], [-1, 0]], [0, 1], [4, 0], [0, 0]), 2 * np.pi),
    ],
    ids=["stable", "unstable", "oscillator"],
)
def test_the_scheme_is_of_second_order(data, tau):
    coarse, fine = (abs(solved(MODEL, n, "ssn", data).objective - tau) for n in (64, 256))
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(2, abs=0.15)


def test_the_count_of_steps_does_not_grow_with_n():
    counts = [solved("coupled-masses", n).result.iterations for n in (64, 512, 4096)]
    assert max(counts) <= 1.5 * counts[0]


@pytest.mark.parametrize("seed", range(8))
def test_random_stable_systems(seed):
    assert_agree(MODEL, 64, settings=random_system(seed))


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000))
def test_regularised_times_obey_the_surveys_inequality_49(seed):
    run = solved(MODEL, 64, "ssn", random_system(seed))
    problem, least = run.problem, run.objective
    guess = Extremal(least, run.result.fields["control"].ravel(), run.result.path["multiplier"])
    path = dict(
        regularised_path(Shooting(problem), guess, Log(500), first=0.02, last=2e-4, tolerance=1e-9)
    )
    assert min(path) == 2e-4
    times = [solution.tau for solution in path.values()]
    assert (np.diff([*times, least]) <= 1e-8 * least).all()
    for epsilon, solution in path.items():
        assert solution.tau <= least * (1 + problem.inputs * epsilon / 2)


def test_the_regularised_time_has_its_closed_form():
    # For x' = u from 0 to 1, τ (1 + ε / (2τ²)) is least at τ = √(ε/2), if that is at least 1.
    shooting = Shooting(solved(MODEL, 16, "ssn", system(0, 1, 0, 1)).problem)
    guess = Extremal(1.5, np.full(16, 1 / 1.5), np.array([-1.0]))
    path = dict(regularised_path(shooting, guess, Log(50), first=8, last=0.8, tolerance=1e-10))
    assert [solution.tau for solution in path.values()] == pytest.approx([2, 1])


# A weak force, and a goal that the swing passes once a period: it is within reach only briefly.
SWING = system([[0, 1], [-1, 0]], [0, 0.02], [1, 0], [0, 1.02])


@pytest.mark.parametrize("amplitude", [1.02, 1.2])
def test_the_first_of_several_windows_is_found(amplitude):
    run, *_ = assert_agree(MODEL, 100, ALL, SWING | {"goal": [0, amplitude]})
    problem, tau = run.problem, run.objective
    assert reachable(problem, 1.0001 * tau)
    assert not reachable(problem, tau + np.pi)
    assert not any(reachable(problem, time) for time in np.linspace(0.1, 0.9999 * tau, 60))


def test_a_later_local_minimum_shows_as_disagreement(monkeypatch):
    def a_period_late(problem):
        angles = 10.9 * problem.nodes
        return Guess(10.9, np.c_[np.cos(angles), -np.sin(angles)], np.zeros((problem.n, 1)))

    monkeypatch.setattr(nlp, "starting_point", a_period_late)
    first, later = (solved(MODEL, 64, solver, SWING) for solver in ("ssn", "casadi"))
    assert later.objective > first.objective + 5
    assert not distance_between(later, first).agrees
    assert not first.problem.convex


def test_nested_finds_a_window_that_the_coarse_grid_misses():
    data = SWING | {"goal": [0, 1.0585]}
    assert solved(MODEL, 32, "ssn", data).objective > 10
    assert solved(MODEL, 128, "ssn-nested", data).objective < 5


UNUSUAL = {
    "integrator": system(0, 1, 0, 3),
    "no input": system(-1, 0, 1, 0.5),
    "an idle input": system(CHAIN, [[0, 0], [1, 0]], [1, 0.3], [0, 0]),
    "equal inputs": system(CHAIN, [[0, 0], [1, 1]], [1, 0.3], [0, 0]),
    "overshoot and return": system(CHAIN, [0, 1], [0, 2], [1, 3.1]),
    "an uncontrolled state at rest": system([[-1, 0], [0, -1]], [1, 1], [1, 1], [0, 0]),
    "an uncontrolled state sets the time": system([[-1, 0], [0, -2]], [1, 0], [1, 1], [0, 0.1]),
    "six integrators": system(np.eye(6, k=1).tolist(), [0] * 5 + [1], [1] + [0] * 5, [0] * 6),
    "stiff": system([[-1, 0], [0, -1000]], [1, 1000], [2, 1], [0, 0]),
    "inverted pendulum on a long trip": system(
        [[0, 1, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1], [0, 0, 4, 0]],
        [0, 1, 0, -1],
        [-100, 0, 0, 0],
        [0, 0, 0, 0],
    ),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_systems(name):
    assert_agree(MODEL, 64, ("ssn", "ssn-nested", "casadi"), UNUSUAL[name])


def test_only_tau_is_compared_if_the_trajectory_is_not_unique():
    data = system(TWO_CHAINS, [[0, 0], [1, 0], [0, 0], [0, 1]], [0.3, 0, 4, 0], [0, 0, 0, 0])
    for run in assert_agree(MODEL, 32, ALL, data):
        assert run.sample.values == pytest.approx([4])


@pytest.mark.parametrize(("speed", "unit"), [(1e4, 1), (1e-4, 1), (1, 1e6), (1, 1e-6)])
def test_units_do_not_matter(speed, unit):
    a = speed * np.array([[0, 1 / unit], [-unit, -0.2]])
    data = system(a.tolist(), [0, speed * unit], [5, 3 * unit], [0, 0])
    run, _ = assert_agree(MODEL, 64, settings=data)
    assert speed * run.objective == pytest.approx(solved(MODEL, 64).objective, rel=1e-8)


UNREACHABLE = {
    "too far": system(-1, 1, 0, 2),
    "a state that cannot move": system([[0, 0], [0, 0]], [1, 0], [0, 0], [1, 1]),
    "escapes": system(1, 1, 2, 0),
    "spirals out": system([[0.2, 1], [-1, 0.2]], [0, 1], [30, 2], [0, 0]),
    "uncontrolled decay": system([[-1, 0], [0, -2]], [1, 0], [1, 1], [0, 0]),
    "one input for twins": system(TWO_CHAINS, [0, 1, 0, 1], [1, 0, 2, 0], [0, 0, 0, 0]),
}


@pytest.mark.parametrize("name", UNREACHABLE)
def test_an_unreachable_goal_is_infeasible(name):
    runs = [attempt(MODEL, 32, solver, UNREACHABLE[name]) for solver in ALL]
    assert [run.status for run in runs] == ["infeasible"] * 4
    assert "cannot be reached" in runs[0].message


def test_a_goal_that_is_only_approached_gets_no_final_time():
    assert attempt(MODEL, 16, "ssn", system(-1, 1, 0, 1)).status == "infeasible"
    assert attempt(MODEL, 16, "casadi", system(-1, 1, 0, 1)).status != "converged"


def test_a_start_on_the_switching_curve_needs_no_switch():
    run = solved(MODEL, 64, "ssn", system(CHAIN, [0, 1], [-0.5, 1], [0, 0]))
    assert run.objective == pytest.approx(1)
    assert run.problem.switching_times(run.result.fields)[0].size == 0


def test_too_few_steps_for_a_long_swing_are_named_as_the_cause():
    data = system([[0, 1], [-1, 0]], [0, 1], [30, 0], [0, 0])
    assert "a larger n" in attempt(MODEL, 8, "ssn", data).message
    assert solved(MODEL, 2048, "ssn", data).objective == pytest.approx(15 * np.pi, rel=1e-3)


@pytest.mark.parametrize("point", [[0, 0], [1, 2]])
def test_the_start_as_goal_takes_no_time(point):
    runs = assert_agree(MODEL, 64, ALL, {"start": point, "goal": point})
    assert [run.scalars["tau"] for run in runs] == [0] * 4
    assert runs[0].problem.pictures(runs[0].result)


def test_the_step_limit_is_reported():
    run = attempt("coupled-masses", 64, "ssn", {"options.ssn.max_iterations": 5})
    assert (run.status, run.result.iterations) == ("max-iterations", 5)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("A", [[0, 1, 0], [0, 0, 1]]),
        ("A", [0, 1]),
        ("A", []),
        ("A", [[0, 1], [0]]),
        ("A", None),
        ("B", [[0, 1]]),
        ("B", [[], []]),
        ("B", [0, float("nan")]),
        ("start", [1, 2, 3]),
        ("goal", 0),
    ],
)
def test_bad_data_are_refused_by_name(key, value):
    with pytest.raises(InputError, match=rf"data\.{key}: "):
        attempt(MODEL, 16, "ssn", {key: value})


@pytest.mark.parametrize("field", ["tau", "state", "control", "adjoint"])
def test_the_judge_rejects_a_perturbed_answer(field):
    run = solved("coupled-masses", 64)
    fields = run.result.fields | {field: (1 - 1e-4) * run.result.fields[field]}
    assert judge(run.problem, replace(run.result, fields=fields), 0).status == "inaccurate"


def test_the_judge_rejects_a_feasible_but_slower_control():
    problem = solved("double-integrator", 64).problem
    weaker = solved("double-integrator", 64, "ssn", {"B": [0, 0.999]}).result
    weaker.fields["control"] *= 0.999
    parts = problem.residual(weaker.fields)
    assert parts["state equation"] < 1e-9
    assert parts["maximum principle"] > 1e-4


def test_pictures_show_controls_switches_states_and_the_phase_plane():
    run = solved(MODEL, 256)
    controls, states, plane = run.problem.pictures(run.result)
    assert np.diff(controls.marks) == pytest.approx([np.pi / np.sqrt(0.99)] * 2, abs=0.03)
    assert list(states.lines) == ["x1", "x2"]
    assert np.transpose(plane.lines["trajectory"])[0] == pytest.approx([5, 3])
    for line in TimeOptimal.latex:
        MathTextParser("path").parse(f"${line}$")
