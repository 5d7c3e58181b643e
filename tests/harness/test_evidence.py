"""Rates, work, stages and statements: what a report says beside the verdicts."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import ssncompare
from ssncompare.newton.trail import Trail
from ssncompare.report import evidence
from ssncompare.report.profile import time_ratios
from ssncompare.study.conclude.rate import run_rate
from ssncompare.study.conclude.stages import Stages
from ssncompare.study.conclude.tables import runs_table
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import plan_cases


class Cubic(ssncompare.Problem):
    """u + u³ = 2 at each node."""

    def __init__(self, n):
        self.h, self.unknowns = 1 / n, n

    def objective(self, fields):
        u = fields["u"]
        return np.mean(u**2 / 2 + u**4 / 4 - 2 * u)

    def residual(self, fields):
        return np.abs(fields["u"] + fields["u"] ** 3 - 2).max()

    def compared(self, fields):
        return ssncompare.Sample(fields["u"], self.h)


def newton(problem, contraction=0.0):
    """A derivative that is too large by 1/(1 − q) makes the error contract by q."""
    result = ssncompare.semismooth_newton(
        lambda x: {"f": x["u"] + x["u"] ** 3 - 2},
        lambda x: {("f", "u"): (1 + 3 * x["u"] ** 2) / (1 - contraction)},
        {"u": np.full(problem.unknowns, 2.0)},
        weights=np.full(problem.unknowns, problem.h),
    )
    result.counts["kernel_calls"] = 7 * problem.unknowns
    return result


def cubic_study(solver):
    return ssncompare.run(ssncompare.Model(Cubic, sizes=[4, 8, 16], solvers={"mine": solver}))


def rate(residuals):
    return run_rate(pd.DataFrame({"residual": residuals, "stage": None}))


@given(st.floats(1e-2, 0.99), st.integers(5, 60), st.floats(1e-6, 1e6))
def test_a_geometric_sequence_is_linear_also_once_rounding_stops_it(ratio, steps, size):
    assert rate(size * np.maximum(ratio ** np.arange(steps), 1e-16)) == "linear"


@given(st.floats(0.05, 0.6), st.floats(1.5, 3))
def test_an_order_above_one_is_superlinear(start, order):
    residuals = [start]
    while residuals[-1] > 1e-10:
        residuals.append(residuals[-1] ** order)
    assert rate(residuals) == "superlinear"


@pytest.mark.parametrize("residuals", [[1], [0, 0], [1, 1e-3], [1, 1e-3, 1e-6], [1, np.nan, 0]])
def test_a_short_history_shows_no_rate(residuals):
    assert rate(residuals) == "undecided"


def test_a_wrong_derivative_is_linear_and_fails_the_gate(tmp_path):
    right, wrong = cubic_study(newton), cubic_study(partial(newton, contraction=0.65))
    assert [study.summary["rate"][0] for study in (right, wrong)] == ["superlinear", "linear"]
    assert evidence.ratio_table(wrong.iterations, "").rows[0][4:7] == ["0.65"] * 3
    ssncompare.assert_baseline(right, tmp_path / "baseline.csv", update=True)
    with pytest.raises(AssertionError, match="superlinear → linear"):
        ssncompare.assert_baseline(wrong, tmp_path / "baseline.csv", newton_slack=100)


def test_error_ratios_are_those_against_the_true_limit():
    errors, trail = 0.5 ** (2.0 ** np.arange(6)), Trail()
    for row, error in enumerate(errors):
        trail.add(row, np.array([1 + error]), error)
    assert trail.error_ratios() == pytest.approx({k: errors[k - 1] for k in (1, 2, 3, 4)}, rel=1e-3)


def test_slow_convergence_gets_no_flattering_error_ratios():
    trail = Trail()
    for row in range(50):
        trail.add(row, np.array([0.95**row]), 0.95**row)
    assert trail.error_ratios() == {}


def test_a_users_work_and_counts_reach_the_tables(tmp_path):
    study = cubic_study(newton)
    assert study.runs["factorisations"].tolist() == study.runs["iterations"].tolist()
    study.report(tmp_path)
    (table,) = tmp_path.glob("tables/*-work.tex")
    assert "kernel calls & 28 & 56 & 112" in table.read_text()


def test_work_outside_our_loop_is_left_empty():
    study = cubic_study(lambda problem: ssncompare.Result({"u": np.ones(problem.unknowns)}, 3))
    assert study.ok and study.runs[["factorisations", "operator_solves"]].isna().all(axis=None)


def test_each_step_of_conjugate_gradients_solves_a_state_and_an_adjoint_equation():
    runs = ssncompare.run("sparse-control", sizes=[16], solvers=["ssn"]).runs.iloc[0]
    assert runs["factorisations"] == 0
    assert 0 <= runs["operator_solves"] - 2 * runs["linear_iterations"] <= 4 * runs["iterations"]


def test_the_path_is_the_same_on_every_grid_and_only_lengthens():
    history = ssncompare.run("measure-control", sizes=[16, 22, 32, 64], solvers=["ssn"]).iterations
    stages = Stages.of(history)
    assert stages.shared.head(4).notna().all(axis=None)
    assert stages.counts[64] > stages.counts[16]
    assert f"{stages.totals[64]} in {stages.counts[64]} stages" in evidence.growth_sentence(stages)
    *rows, total = (row[1:-1] for row in evidence.stage_table(stages, "ssn", "").rows)
    sums = [sum(int(cell or 0) for cell in column) for column in zip(*rows, strict=True)]
    assert sums == history.groupby("n")["iteration"].max().tolist() == list(map(int, total))


def test_every_catalogue_model_has_a_statement_methods_and_unaligned_sizes():
    for case in plan_cases([]):
        assert all(MathTextParser("path").parse(f"${line}$").width for line in case.statement)
        for solver in case.solvers:
            sizes = case.sizes[solver.name]
            refines_a_file = "path" in case.description.get("domain", {})  # By powers of 2 only.
            assert case.method_of(solver)
            assert refines_a_file or any(n % sizes[0] for n in sizes)


def test_a_statement_and_its_method_follow_the_data():
    sparse, bounded = map(load_model_file, ("sparse-control", "state-constrained-control"))
    statement = "".join(sparse.statement)
    assert r"\beta" in statement and r"\psi" not in statement and "N(y)" not in statement
    assert r"\beta" not in "".join(load_model_file("sparse-control", {"beta": 0}).statement)
    assert r"\psi" in "".join(bounded.statement)
    assert "multipliers" in bounded.methods["ssn"] and "multipliers" not in sparse.methods["ssn"]


def test_a_profile_compares_only_what_all_solvers_ran_and_counts_failures():
    rows = [
        ("a", "ssn", 8, "converged", 1),
        ("a", "casadi", 8, "converged", 4),
        ("a", "pdas", 8, "converged", 0.1),
        ("a", "ssn", 16, "converged", 2),
        ("b", "ssn", 8, "diverged", 1),
        ("b", "casadi", 8, "converged", 9),
    ]
    names = "model", "solver", "n", "status", "seconds"
    ratios = time_ratios(runs_table((dict(zip(names, row, strict=True)) for row in rows), []))
    assert ratios.to_dict("list") == {"ssn": [1, np.inf], "casadi": [4, 1]}
