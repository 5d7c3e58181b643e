"""Data that inflate every natural size, constant solutions, and claims of infeasibility."""

import numpy as np
import pytest
from support import assert_agree, attempt, distance_between, solved

import ssncompare
from ssncompare import Result, Status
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
    assert f"every answer by {worst:.1e}" in (tmp_path / "report.md").read_text(encoding="utf-8")
