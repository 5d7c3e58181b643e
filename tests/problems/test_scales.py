"""Data that inflate every natural size, constant solutions, and claims of infeasibility."""

import numpy as np
import pytest
from support import assert_agree, attempt, distance_between, solved

import ssncompare
from ssncompare import Result, Status
from ssncompare.report.markup import at_most
from ssncompare.study.run.judge import judge

ALL = ("ssn", "ssn-nested", "pyomo", "casadi")
PICTURE = "((x - 0.5)^2 + (y - 0.4)^2 < 0.08) + 0.2*sin(57*x*y + 31*x)*cos(43*y)"


@pytest.mark.parametrize(
    ("model", "n", "key", "plain", "inflated", "others"),
    [
        (
            "denoising",
            24,
            "image",
            PICTURE,
            f"101325 + {PICTURE}",
            {"tv_weight": 0.01, "smoothing": 0},
        ),
        (
            "torsion",
            32,
            "source",
            "where(x < 0.5, -100, 1)",
            "where(x < 0.5, -1e10, 1)",
            {"lower": 0, "upper": None},
        ),
        (
            "bingham-duct",
            24,
            "viscosity",
            1,
            "where(y < 0.5, 1e-9, 1)",
            {"yield_stress": "where(y < 0.5, 50, 0.5)"},
        ),
    ],
    ids=["offset", "absorbed load", "viscosity in a plug"],
)
def test_data_without_effect_leave_the_objective(model, n, key, plain, inflated, others):
    reference = solved(model, n, "casadi", others | {key: plain})
    for run in assert_agree(model, n, ("ssn", "ssn-nested", "casadi"), others | {key: inflated}):
        assert run.objective == pytest.approx(reference.objective, rel=1e-8)
        assert run.scale.size == pytest.approx(reference.scale.size, rel=1e-4)


@pytest.mark.parametrize("source", [1e7, 1e16])
def test_a_huge_load_puts_the_bar_on_its_obstacle(source):
    run = solved("torsion", 16, settings={"source": source})
    assert run.result.fields["state"] == pytest.approx(run.problem.upper)
    assert judge(run.problem, Result({"state": np.zeros(225)}, 1), 0).status == "inaccurate"


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (
            "bingham-duct",
            {"viscosity": "where(y < 0.5, 1e-16, 1)", "yield_stress": "where(y < 0.5, 50, 0.5)"},
        ),
        ("minimum-effort", {"operator": {"diffusion": 1e15}}),
        ("sparse-control", {"target": "1e16 * sin(7*x)", "alpha": 0}),
    ],
)
def test_a_tiny_solution_is_not_taken_for_zero(model, settings):
    run = attempt(model, 12, "ssn", settings)
    zero = {name: 0 * values for name, values in run.result.fields.items()}
    assert not run.scale.floor
    for fields in (zero, run.result.fields | {"state": zero["state"]}):
        assert judge(run.problem, Result(fields, 1), 0).status == "inaccurate"


@pytest.mark.parametrize(
    ("model", "settings", "level"),
    [
        ("torsion", {"source": 0, "lower": "-0.1 - x", "upper": None}, 0),
        ("torsion", {"source": -1e10, "lower": 300, "upper": None, "boundary": 300}, 300),
        ("bingham-duct", {"yield_stress": 4}, 0),
        ("denoising", {"image": "1e4 + x", "tv_weight": 10}, 1e4 + 0.5),
        ("measure-control", {"alpha": 1}, 0),
        (
            "l1-deconvolution",
            {"kernel": 1, "truth": None, "noise": None, "observations": "x", "alpha": 2},
            0.25,
        ),
    ],
)
def test_a_constant_solution_is_accepted_by_a_floor(model, settings, level):
    for run in assert_agree(model, 16, ALL, settings):
        assert run.sample.values == pytest.approx(level, abs=1e-7)
        assert run.record().row["absolute_floor"] and "absolute floor" in run.message
    moved = run.result.fields | {"state": run.result.fields["state"] + 1e-5}
    assert judge(run.problem, Result(moved, 1), 0).status == "inaccurate"


def test_an_offset_beyond_double_precision_is_named():
    run = attempt("torsion", 16, settings={"boundary": 1e13, "lower": None, "upper": None})
    assert run.status == "inaccurate"
    assert "double precision cannot certify" in run.message and "offset" in run.message


def test_answers_that_differ_beneath_an_offset_disagree():
    settings = {"boundary": 1e6, "lower": None, "upper": None}
    first, second = (solved("torsion", 16, "ssn", settings | {"source": f}) for f in (5, 5.001))
    # The deflection is proportional to the load, and its norm exceeds its variation.
    assert 2e-4 < distance_between(first, second).field < 5e-4


@pytest.mark.parametrize(
    ("model", "settings", "status", "words"),
    [
        ("torsion", {}, "diverged", "can always be met"),
        ("state-constrained-control", {}, "diverged", "found a control"),
        (
            "state-constrained-control",
            {"state_upper": -0.19, "lower": -1.5},
            "infeasible",
            "certificate",
        ),
        ("minimal-invasion", {"beta1": 0, "psi1": 0.3}, "diverged", "found rates"),
        ("minimal-invasion", {"beta1": 0, "psi1": 1e-3}, "infeasible", "certificate"),
        ("semilinear-control", {"state_upper": 1}, "infeasible", "local search"),
        ("double-integrator", {"B": [1, 0], "goal": [0, 1]}, "infeasible", "certificate"),
        ("double-integrator", {}, "infeasible", "local search"),
        ("pendulum", {}, "infeasible", "local search"),
    ],
)
def test_a_bare_claim_of_infeasibility_is_checked(model, settings, status, words):
    problem = attempt(model, 16, "ssn", settings).problem
    judged = judge(problem, Result({}, 1, Status.INFEASIBLE), 0)
    assert judged.status == status and words in judged.message


def test_the_report_opens_with_the_worst_bound(tmp_path):
    study = ssncompare.run("bingham-duct", sizes=[8, 12], solvers=["ssn", "casadi"])
    study.report(tmp_path)
    worst = study.runs["error_bound"].max()
    assert 0 < study.runs["difference"].max() <= 2 * worst <= 2e-5
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert f"every converged answer within a relative distance of {at_most(worst)}" in report


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize("margin", [1e-4, 1e-7, 1e-9])
def test_the_bound_holds_where_an_image_is_about_to_go_flat(solver, margin):
    settings = {"domain.bounds": [[0, 1]], "image": "x > 0.5", "smoothing": 0}
    run = solved("denoising", 101, solver, settings | {"tv_weight": 0.25 - margin})
    # Each half moves by g over its length, which leaves a step of 4 margins.
    exact = 0.5 + 2 * margin * np.sign(run.problem.image - 0.5)
    assert run.problem.space.norm(run.sample.values - exact) <= run.error_bound * 2 * margin


def test_heavy_smoothing_keeps_the_mean_of_an_image():
    settings = {"image": "sin(3*x)*cos(4*y)", "tv_weight": 0.01, "smoothing": 2e4}
    run = solved("denoising", 10, settings=settings)
    drift = np.average(run.sample.values - run.problem.image, weights=run.problem.weights)
    assert abs(drift) <= run.error_bound * run.scale.size


def test_a_switch_that_rounding_decides_is_not_certified():
    # By symmetry p vanishes on the interface, and y is 1e-13 of the target.
    thin = {"domain.bounds": [[0, 1], [0, 0.01]], "operator": {"diffusion": "1 + 1e4*(x > 0.5)"}}
    for solver in ("ssn", "casadi"):
        run = attempt("minimum-effort", 8, solver, thin | {"target": "x - 0.5", "alpha": 2})
        assert run.status == "inaccurate" and "double precision cannot certify" in run.message


@pytest.mark.parametrize("source", [0, 5])
def test_a_control_that_holds_the_state_at_zero_is_constant(source):
    settings = {"target": 1, "alpha": 1e-3, "state_lower": None, "state_upper": 0, "source": source}
    for run in assert_agree("state-constrained-control", 10, ("al", *ALL), settings):
        assert run.scale.floor and run.result.fields["control"] == pytest.approx(-source, abs=1e-5)


def test_a_body_that_slides_far_is_judged_by_its_deformation():
    settings = {"source": 1, "friction": 0.1, "operator.reaction": 1e-6}
    run, _ = assert_agree("friction", 10, settings=settings)
    assert np.average(run.sample.values, weights=run.problem.weights) == pytest.approx(0.6e6)
    assert run.scale.size < 0.1


@pytest.mark.parametrize(
    ("model", "n", "solver", "settings"),
    [
        ("state-constrained-control", 10, "al", {"target": 1, "alpha": 1, "state_upper": 1}),
        (
            "measure-control",
            200,
            "ssn",
            {"domain.bounds": [[0, 1]], "target": "1 + 1e-4*x", "alpha": 2e-7},
        ),
        (
            "sparse-control",
            200,
            "ssn-nested",
            {
                "domain.bounds": [[0, 1]],
                "operator.diffusion": 0.03,
                "target": "sin(7*x)",
                "alpha": 2e-9,
                "beta": 0,
                "lower": 0,
                "upper": None,
            },
        ),
        (
            "minimal-invasion",
            40,
            "ssn",
            {
                "domain.bounds": [[0, 1]],
                "operator": {"reaction": 5000},
                "source": "sin(7*x)",
                "alpha": 0.1,
                "beta2": 1,
                "wells": ["x < 0.35"],
                "observed": "x > 0.4",
            },
        ),
    ],
    ids=["no regularisation to remove", "flat target", "large first residual", "weak well"],
)
def test_extreme_data_agree(model, n, solver, settings):
    assert_agree(model, n, (solver, "casadi"), settings)
