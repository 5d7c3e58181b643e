"""A report puts a failure first, and each of its sentences is true of the numbers beside it."""

import casadi
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import solved

import ssncompare
from ssncompare import Result, Step
from ssncompare.report import findings
from ssncompare.report.headline import headline
from ssncompare.report.markup import at_most
from ssncompare.report.sentences import about_solver
from ssncompare.study.conclude.diagnosis import Contrast, difference_order
from ssncompare.study.conclude.summary import summary_table
from ssncompare.study.conclude.tables import Tables, runs_table, typed_iterations
from ssncompare.study.run.placing import placed_field


def target(n):
    """A row for each of n time steps, and three columns."""
    return np.outer(np.arange(1, n + 1) / n, [1.0, 3.0, 2.0])


def one_step_late(z):
    return Result({"u": np.vstack([0 * z[:1], z[:-1]]) + 0.1 * (z == z.max()) * -z[0]}, 1)


def halving(z):
    return Result({"u": z}, 30, history=[Step(k, 0.5**k) for k in range(31)])


def nlp(z):
    opti = casadi.Opti()
    u = opti.variable(*z.shape)
    opti.minimize(casadi.sumsqr(u - z))
    return opti, {"u": u}


def test_a_failure_comes_first_with_its_place_and_its_likely_cause(tmp_path):
    solvers = {"halving": halving, "late": one_step_late}
    model = ssncompare.Model(target, sizes=[4, 8, 16], solvers=solvers, nlps={"ipopt": nlp})
    study = ssncompare.run(model)
    lines = str(study).splitlines()
    assert lines[0] == lines[-1] == "3 of 9 runs FAILED."
    assert lines[1].startswith("The solver late failed for n = 4, 8 and 16.")
    assert "row 3, column 1 (counted from 0), where it is 2.175 against 3" in lines[1]
    assert "late and IPOPT falls like h^1.0" in lines[2] and "discretisations" in lines[2]
    assert (
        lines[3].startswith("The solver halving converges only linearly")
        and "check_derivative" in lines[3]
    )
    assert "sides agree" not in str(study)
    assert findings.overview(study._tables).rows[0][1] == "NO"
    assert study.plot("difference").axes[0].get_ylabel() == "row"


def test_a_field_in_time_and_space_is_placed_in_both():
    run = solved("dirichlet-control", 4)
    problem, state = run.problem, run.result.fields["state"]
    points = problem.space.points[problem.space.interior]
    wrong = state.copy()
    wrong[2, 5] += 1
    own, other = (placed_field(problem, each, {len(points): points}) for each in (wrong, state))
    contrast = Contrast("state", 0.5, own, other)
    time, (x, y) = problem.times[2], points[5]
    assert f"row 2, column 5 (t = {time:.6g}, x = {x:.6g}, y = {y:.6g})" in contrast.sentence()
    assert contrast.picture("mine", "ipopt").title.endswith(f"at t = {time:.6g}")
    assert run.record().sample.coordinates[:2] == ("t", "x")


def study_of(counts, histories=(), **columns):
    """The tables of one solver with these counts, on grids that double from n = 16."""
    run = {"model": "m", "parameters": "", "solver": "mine", "side": "newton"}
    rows = [
        run
        | {"n": 16 * 2**k, "h": 0.5**k / 16, "status": "converged", "iterations": count}
        | {name: values[k] for name, values in columns.items()}
        for k, count in enumerate(counts)
    ]
    steps = [
        run | {"n": 16 * 2**k} | vars(step)
        for k, history in enumerate(histories)
        for step in history
    ]
    runs, iterations = runs_table(rows, []), typed_iterations(pd.DataFrame(steps), [])
    return Tables(runs, iterations, summary_table(runs, iterations, []), {"models": []})


def words(tables):
    """The solver's sentences, and its row of the table of counts."""
    sentence = about_solver(next(tables.summary.itertuples()), tables.runs, tables.iterations, "")
    return sentence, findings.counts_table(tables.runs, tables.summary, "m").rows[0]


def history_of(ratios, error_ratios=None):
    residuals, errors = np.cumprod([1, *ratios]), [None, *(error_ratios or [None] * len(ratios))]
    return [Step(k, residuals[k], error_ratio=errors[k]) for k in range(len(residuals))]


@pytest.mark.parametrize(
    ("counts", "falling"),
    [([17, 10, 4, 4], True), ([30, 20, 12], True), ([17, 4, 4, 4], False), ([3, 3, 2], False)],
)
def test_a_count_that_still_falls_is_not_called_mesh_independent(counts, falling):
    sentence, row = words(tables := study_of(counts))
    assert tables.summary["falling"][0] == falling == ("falling" in row)
    assert ("is mesh independent on these grids" in sentence) == (not falling)


@pytest.mark.parametrize(
    ("history", "rate"),
    [
        (history_of([0.28, 0.49, 0.25, 1e-12]), "finite"),
        (history_of([0.3, 0.2, 1e-3, 1e-9], [0.28, 0.49, 0.25, None]), "finite"),
        (history_of([0.3, 0.2, 1e-3, 0.05], [0.28, 0.49, 0.25, None]), "undecided"),
        (history_of([0.1, 1e-2, 1e-4, 1e-9]), "superlinear"),
        (history_of([0.5, *[1 - 1e-9] * 6]), "undecided"),
    ],
)
def test_slow_steps_before_an_exact_one_are_not_called_superlinear(history, rate):
    sentence, row = words(study_of([4] * 3, [history] * 3))
    assert rate in row and ("superlinear" in sentence) == (rate == "superlinear")
    assert ("terminates" in sentence) == (rate == "finite")


def test_with_a_mesh_file_for_each_size_growth_is_stated_in_h():
    sentence, row = words(study_of([5, 10, 20, 40], own_mesh=[True] * 4))
    assert "like (1/h)^1.00" in sentence and "growing (1/h)^1.00" in row


def test_a_rate_is_claimed_only_for_the_grids_that_show_it():
    fast, slow = history_of([0.1, 1e-2, 1e-4]), history_of([0.28, 0.49, 0.25])
    sentence, _ = words(study_of([3] * 3, [fast, fast, slow]))
    assert "For n = 16 and 32 its last steps converge superlinearly" in sentence
    assert "0.1, 0.01, 1.0e-04" in sentence


@pytest.mark.parametrize(
    ("reached", "second", "clue"),
    [
        ([8, 8, 8, 8], "independent", "The two verdicts differ"),
        ([8, 8, 8, None], "independent", "8, 8, 8 steps for n = 16, 32, 64. The two"),
        ([8, 11, 14, 17], "logarithmic", "the same verdict"),
        ([None] * 4, "", ""),
    ],
)
def test_the_steps_to_a_common_accuracy_get_a_verdict_of_their_own(reached, second, clue):
    tables = study_of([9, 12, 15, 18], iterations_to_tolerance=reached)
    assert tables.summary["verdict"][0] == "logarithmic"
    assert tables.summary["verdict_to_tolerance"][0] == second
    sentence, _ = words(tables)
    assert clue in sentence and ("Its iterates" in sentence) == bool(second)


@given(st.floats(0.5, 3), st.floats(1e-2, 10))
def test_a_difference_that_falls_like_a_power_of_h_is_recognised(order, size):
    h = 0.5 ** np.arange(3)
    runs = pd.DataFrame({"n": 1 / h, "h": h, "difference": size * h**order, "regularised": False})
    assert difference_order(runs) == pytest.approx(order)


@pytest.mark.parametrize(
    "differences", [[0.3, 0.3, 0.3], [0.3, 0.29, 0.28], [4e-8, 2e-8, 1e-8], [0.3, 0.2, 1e-4]]
)
def test_other_differences_do_not_point_to_the_discretisation(differences):
    assert "discretisation" not in " ".join(headline(study_of([1] * 3, difference=differences)))


@given(st.floats(0, 1e3, allow_subnormal=False))
def test_a_bound_is_rounded_up(value):
    assert value <= float(at_most(value)) <= 1.1 * value
