"""Elliptic control with state bounds or α = 0, which go through the multiplier methods."""

import numpy as np
import pytest
from scipy.optimize import linprog
from stress.trial import run_trials
from support import assert_agree, attempt, distance_between, solved, true_error

from ssncompare.newton import method_of_multipliers, state_bounds
from ssncompare.newton.loop import Outcome
from ssncompare.newton.sparse_step import SparseStep
from ssncompare.result import Result, Status
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import judge

MODEL = "state-constrained-control"
NEWTON = ("ssn", "ssn-nested", "al")
SEMILINEAR = {"nonlinearity": "s + 50*s^3"}
NO_STATE_BOUNDS = {"state_lower": None, "state_upper": None}


def order(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        ("bang-off-bang", 256, {}),
        ("radial-bang-off-bang", 16, {}),
        ("reachable-target", 12, {}),
        (MODEL, 16, {}),
        (MODEL, 12, SEMILINEAR),
        (MODEL, 12, SEMILINEAR | {"alpha": 0, "beta": 1e-3}),
        (MODEL, 12, NO_STATE_BOUNDS | {"alpha": 0, "beta": 1e-3}),
        (MODEL, 12, {"alpha": 10, "state_lower": "0.05 * sin(pi*x) * sin(pi*y)"}),
        (MODEL, 12, {"lower": None, "upper": None, "region": "x > 0.4"}),
        (MODEL, 12, {"operator": {"diffusion": "1 + x", "convection": [5, -2], "reaction": 1}}),
        (MODEL, 6, {"domain.bounds": [[0, 1]] * 3}),
        (MODEL, 8, {"state_lower": 0, "state_upper": 0}),
        (MODEL, 8, {"target": 0, "alpha": 0}),
        (MODEL, 12, {"alpha": 0, "state_lower": -1e-3, "state_upper": 1e-3}),
    ],
)
def test_all_solvers_agree(model, n, settings):
    assert_agree(model, n, (*NEWTON, "pyomo", "casadi"), settings)


@pytest.mark.parametrize("model", [MODEL, "reachable-target"])
def test_casadis_own_ipopt_passes_too(model):
    assert distance_between(solved(model, 16, "casadi", engine="casadi"), solved(model, 16)).agrees


@pytest.mark.parametrize("seed", range(8))
def test_random_data(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform(1, 7, 2)
    scale = 10.0 ** random.integers(-3, 4)
    settings = {
        "domain": {"shape": "l-shape", "grading": 1.5} if seed % 2 else {},
        "target": f"{scale} * sin({a}*x + {b}*y)",
        "alpha": 0 if seed % 4 < 2 else 10 ** random.uniform(-8, -2),
        "beta": scale * 10 ** random.uniform(-4, -2),
        "lower": -scale * random.uniform(1, 50),
        "upper": scale * random.uniform(1, 50),
        "state_lower": -scale * random.uniform(0.02, 0.5),
        "state_upper": scale * random.uniform(0.02, 0.5),
    }
    assert_agree(MODEL, 16, ("ssn", "ssn-nested", "casadi"), settings)


def test_no_stage_of_al_wanders_where_state_and_control_are_both_on_a_bound():
    """With the plain Newton matrix, two stages on this grid take hundreds of steps."""
    result = solved("bang-off-bang", 16388, "al").result
    assert result.iterations <= 6 * result.outer_iterations


def test_bang_off_bang_converges_to_its_solution():
    """A switching point is placed to within h, which leaves the control with the order ½."""
    sizes = [256, 1024, 4096, 16384]
    runs = [solved("bang-off-bang", n, "al") for n in sizes]
    assert order(sizes, [run.errors["state"] for run in runs]) >= 1.5
    assert order(sizes, [run.errors["control"] for run in runs]) >= 0.5
    assert runs[-1].scalars["sparsity"] == pytest.approx(1 / 3, abs=1e-3)
    for result in (run.result for run in runs):
        assert result.iterations <= 6 * result.outer_iterations
        kinds = [count for name, count in result.counts.items() if name.endswith("_steps")]
        assert len(kinds) == 3 and sum(kinds) == result.outer_iterations and min(kinds) > 0


def test_radial_example_converges_to_its_solution():
    sizes = [16, 32, 64, 128]
    errors = [solved("radial-bang-off-bang", n, "ssn-nested").errors for n in sizes]
    assert order(sizes, [error["state"] for error in errors]) >= 1.7
    assert order(sizes, [error["control"] for error in errors]) >= 0.5


def test_error_of_the_control_falls_with_alpha():
    run = solved("bang-off-bang", 4096, "al")
    curves = run.problem.pictures(run.result)[-1]
    ((alphas, errors),) = curves.lines.values()
    # p crosses ±β with a slope, so the control is wrong on a set of measure O(α): order ½.
    resolved = alphas > 0.02
    assert -order(alphas[resolved], errors[resolved]) >= 0.5
    assert errors[-1] == pytest.approx(run.errors["control"])


def test_target_is_reached_without_the_state_bound_only():
    free = solved("reachable-target", 16, settings={"state_upper": None})
    assert free.problem.space.norm(free.result.fields["state"] - free.problem.target) < 1e-8
    bounded = solved("reachable-target", 16)
    assert bounded.result.fields["state"].max() == pytest.approx(0.04, rel=1e-9)


def test_sparsity_grows_with_beta():
    shares = [
        solved("sparsity-sweep", 16, settings={"beta": beta}).scalars["sparsity"]
        for beta in (0, 1e-3, 3e-3, 1)
    ]
    assert (np.diff(shares) > 0).all()
    assert shares[-1] == 1


@pytest.mark.parametrize("solver", [*NEWTON, "casadi", "pyomo"])
@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        ("bang-off-bang", 64, {"state_upper": 0.3}),
        (MODEL, 10, {"state_upper": -0.19, "lower": -1.5}),
        (MODEL, 10, {"state_upper": -0.19, "lower": -1.5} | SEMILINEAR),
        (MODEL, 10, {"state_upper": -0.1, "lower": 0, "upper": None}),
    ],
)
def test_impossible_bound_is_infeasible(model, n, settings, solver):
    run = attempt(model, n, solver, settings)
    assert run.status == "infeasible"
    assert run.result.iterations < 200


@pytest.mark.parametrize("solver", ["ssn", "al"])
def test_infeasibility_begins_where_a_linear_program_says(solver):
    settings = {"source": 20, "lower": -10, "region": "x > 0.3", "state_lower": None}
    problem = load_model_file(MODEL, settings, [10], ["ssn"]).build(10)
    size = problem.unknowns
    response = np.column_stack([problem.operator.solve(unit) for unit in np.eye(size)])
    least_peak = linprog(
        np.r_[np.zeros(size), 1],
        np.c_[response, -np.ones(size)],
        -response @ problem.source,
        bounds=[*zip(problem.lower, problem.upper, strict=True), (None, None)],
    ).fun
    for factor, status in ((1.001, "converged"), (0.999, "infeasible")):
        bound = {"state_upper": factor * least_peak}
        assert attempt(MODEL, 10, solver, settings | bound).status == status


@pytest.mark.parametrize("solver", NEWTON)
def test_an_unsolved_stage_never_passes(monkeypatch, solver):
    def idle(self, start, max_steps=None):
        return Outcome(start, Status.CONVERGED, 0)

    monkeypatch.setattr(state_bounds.StateBounds, "finish_stage", idle)
    assert attempt("bang-off-bang", 8, solver).status in ("max-iterations", "diverged")


def test_monotone_steps_take_over_from_active_set_steps(monkeypatch):
    reference = solved(MODEL, 16)
    monkeypatch.setattr(state_bounds, "_ACTIVE_SET_STEPS", 0)
    assert distance_between(solved(MODEL, 16, "al"), reference).agrees


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (MODEL, {"state_upper": 0.1 * (1 + 1e-5)}),
        (MODEL, {"state_upper": 0.1 * (1 - 1e-5)}),
        ("reachable-target", {"alpha": 1e-9}),
        ("reachable-target", {"beta": 1e-8}),
        ("reachable-target", {"state_upper": None}),
    ],
)
def test_judge_rejects_the_answer_to_a_nearby_problem(model, change):
    run, nearby = solved(model, 16), solved(model, 16, settings=change)
    judged = judge(run.problem, nearby.result, 0)
    assert judged.status == "inaccurate"
    assert true_error(judged, run) <= 10 * judged.residual


def test_judge_computes_the_adjoint_from_the_multiplier():
    run = solved(MODEL, 16)
    fields = {name: values for name, values in run.result.fields.items() if name != "adjoint"}
    assert judge(run.problem, Result(fields, 0), 0).status == "converged"


def test_al_refuses_a_problem_with_nothing_to_regularise():
    assert solved("sparse-control", 8).problem.refuse("al")
    assert solved(MODEL, 8).problem.refuse("al") is None


def test_a_dropped_stage_hands_on_what_it_has_gained(monkeypatch):
    reference = solved("state-constrained-control", 32, "casadi")
    monkeypatch.setattr(method_of_multipliers, "_STAGE_STEPS", 4)
    handing_on = solved("state-constrained-control", 32, "ssn-nested")
    monkeypatch.setattr(method_of_multipliers, "_WORTH_KEEPING", 0.0)
    forgetting = solved("state-constrained-control", 32, "ssn-nested")
    assert distance_between(handing_on, reference).agrees
    assert handing_on.result.iterations < forgetting.result.iterations / 2


@pytest.mark.parametrize(
    ("model", "settings"),
    [(MODEL, {}), (MODEL, {"region": "x > 0.3"}), ("heat-control", {"state_upper": 0.02})],
)
def test_the_fourth_order_solver_gives_the_sparse_step(model, settings, monkeypatch):
    fast, errors = state_bounds.StateBounds.direction, []

    def compared(system, point):
        step = fast(system, point)
        expected = SparseStep(system.form)(point, system.derivatives(point))
        errors.append(np.linalg.norm(step - expected) / np.linalg.norm(expected))
        return step

    monkeypatch.setattr(state_bounds.StateBounds, "direction", compared)
    solved(model, 7, "ssn", settings)
    assert len(errors) > 2 and max(errors) < 1e-6


def test_a_smoothing_width_that_underflows_does_not_stop_newton():
    (trial,) = run_trials(20261225, [("elliptic-control", 22)])
    assert trial.faults == []
