import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssncompare
from ssncompare.study.conclude.order import observed_order, supported_order
from ssncompare.study.conclude.summary import summary_table
from ssncompare.study.conclude.tables import iterations_table, runs_table
from ssncompare.study.conclude.verdict import verdict


def of(counts):
    return verdict([16 * 2**k for k in range(len(counts))], counts)


@pytest.mark.parametrize(
    ("counts", "name"),
    [
        ([4, 5, 4, 5], "independent"),
        ([0, 0, 0], "independent"),
        ([30, 20, 12], "independent"),
        ([27, 34, 41, 48], "logarithmic"),
        ([3, 4, 5, 6, 7], "logarithmic"),
        ([9, 10, 11, 14], "logarithmic"),
        ([5, 8, 13, 24, 42], "growing"),
        ([5, 5, 5, 10, 20], "growing"),
        ([8, 9, 80], "growing"),
        ([5, 5], "undecided"),
        ([9, 10, 11], "undecided"),
        ([1, 2, 3], "undecided"),
        ([5, 50, 500, 6], "undecided"),
        ([20, 12, 9, 16], "undecided"),
        ([16, 31, 51, 49, 50], "undecided"),
        ([40, 20, 5, 7, 10], "undecided"),
    ],
)
def test_rule(counts, name):
    assert of(counts).name == name


def test_sizes_that_are_close_together_decide_nothing():
    assert verdict([16, 17, 18], [5, 5, 5]).name == "undecided"


@given(st.floats(0.4, 2), st.integers(20, 500))
def test_a_power_law_is_growing_with_its_exponent(exponent, first):
    found = of([round(first * 2 ** (exponent * k)) for k in range(4)])
    assert (found.name, found.exponent) == ("growing", pytest.approx(exponent, abs=0.02))


def test_one_stray_count_does_not_make_a_slow_rise_growing():
    assert verdict([16, 32, 46, 64, 90, 128], [14, 11, 14, 16, 17, 17]).name == "logarithmic"


def test_no_exponent_is_given_unless_a_power_fits():
    assert np.isnan(of([8, 9, 80]).exponent)


@given(st.integers(0, 50), st.integers(2, 30))
def test_the_rise_of_a_line_lies_within_its_bounds(first, rise):
    found = of([first + rise * k for k in range(5)])
    assert found.rise == pytest.approx(rise) and found.rise_low < rise < found.rise_high


def test_an_undecided_verdict_says_why_and_what_to_run():
    found = of([9, 10, 11])
    assert "margin" in found.reason and found.next_size == 128
    assert 64 < of([20, 12, 9, 16]).next_size < 128


def test_counts_from_any_code_may_come_in_any_order():
    shuffled = ssncompare.verdict(np.array([64, 16, 128, 32]), (41, 27, 48, 34))
    np.testing.assert_equal(vars(shuffled), vars(of([27, 34, 41, 48])))


@pytest.mark.parametrize(
    ("sizes", "counts", "clue"),
    [
        ([8, 16, 32], [1, 2], "a count for each size"),
        ([8, 8, 32], [1, 2, 3], "different whole numbers"),
        ([0.5, 0.25, 0.125], [1, 2, 3], "n = 1/h"),
        ([8, 16, 32], [1, None, 3], "failed runs"),
        ([8, 16, 32], "abc", "lists of numbers"),
    ],
)
def test_bad_counts_are_refused(sizes, counts, clue):
    with pytest.raises(ssncompare.InputError, match=clue):
        ssncompare.verdict(sizes, counts)


def test_refining_adds_sizes_until_the_verdict_is_decided(tmp_path):
    study = ssncompare.run("torsion", sizes=[8, 16], solvers=["pdas"], refine=60, out=tmp_path)
    assert study.summary["verdict"][0] in ("logarithmic", "growing")
    assert pd.read_csv(tmp_path / "runs.csv")["n"].tolist() == study.runs["n"].tolist()
    assert study.runs["n"].tolist()[:3] == [8, 16, 32]


def test_a_size_that_the_time_for_refining_cuts_short_is_no_failure():
    study = ssncompare.run("torsion", sizes=[128], solvers=["pdas"], refine=1e-3)
    assert study.ok and study.runs["n"].tolist() == [128]


def test_ipopt_on_fewer_grids_does_not_contradict_itself():
    counts = {"casadi": [10, 10, 10, 20, 40], "pyomo": [10, 10, 10]}
    rows = [
        {"solver": solver, "side": "ipopt", "n": 16 * 2**k, "h": 0.5**k, "iterations": count}
        for solver, series in counts.items()
        for k, count in enumerate(series)
    ]
    runs = runs_table((row | {"model": "m", "status": "converged"} for row in rows), [])
    summary = summary_table(runs, iterations_table([], []), [])
    assert summary["verdict"].tolist() == ["growing", "undecided"]
    assert "casadi" in summary["reason"][1] and summary["next_size"][1] == 128


@pytest.mark.parametrize(
    ("errors", "clue"),
    [
        ([1e-2, 2.5e-3], "three grids"),
        ([1e-2, 1e-4, 6e-5], "miss the best power"),
        ([1e-2, 1e-2, 1.1e-2], "do not fall"),
        ([1e-8, 2.5e-9, 6e-10], "tolerance"),
    ],
)
def test_errors_that_support_no_order_get_a_reason(errors, clue):
    rows = [
        {"n": 2**k, "h": 0.5**k, "error": e, "error_kind": "exact", "norm": 1}
        for k, e in enumerate(errors)
    ]
    order = supported_order(runs_table(rows, []))
    assert np.isnan(order.value) and clue in order.reason


@given(st.floats(0.5, 4), st.floats(1e-6, 1e3))
def test_order_is_recovered_from_exact_and_from_estimated_errors(order, constant):
    h = 0.5 ** np.arange(3, 7)
    errors = constant * h**order
    assert observed_order(h, errors) == pytest.approx(order)
    assert observed_order(h[:-1], errors[:-1] - errors[-1], h[-1]) == pytest.approx(order, abs=1e-3)
