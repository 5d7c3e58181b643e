from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from processes import ROOT, cli

import ssncompare
from ssncompare.api.gate import Gate
from ssncompare.study.store.baseline import read_baseline

SIZES, SOLVERS = [8, 16, 32], ["pdas", "casadi"]


@pytest.fixture(scope="module")
def study():
    return ssncompare.run("torsion", sizes=SIZES, solvers=SOLVERS)


@pytest.fixture
def baseline(study, tmp_path):
    ssncompare.assert_baseline(study, tmp_path / "baseline.csv", update=True)
    return tmp_path / "baseline.csv"


def edit(path, solver, n=None, **changes):
    table = pd.read_csv(path, comment="#", dtype=object)
    table["iterations_to_tolerance"] = None  # IPOPT is then gated on `iterations`.
    rows = (table["solver"] == solver) & ((table["n"] == str(n)) | (n is None))
    for column, change in changes.items():
        table.loc[rows, column] = (
            table.loc[rows, column].map(change) if callable(change) else change
        )
    table.to_csv(path, index=False)


def fewer(steps):
    return lambda count: int(count) - steps


def test_a_baseline_is_sorted_versioned_and_passes_itself(study, baseline):
    lines = baseline.read_text().splitlines()
    assert lines[0] == "# ssncompare baseline format 3" and "numpy" in lines[4]
    assert lines[1].startswith("model,solver,n,status,iterations,objective")
    rows = read_baseline(baseline)
    assert [(row.solver, row.n) for row in rows] == [(s, n) for s in sorted(SOLVERS) for n in SIZES]
    ssncompare.assert_baseline(study, baseline)


@pytest.mark.parametrize(
    ("change", "passes", "outcome"),
    [
        ({"solver": "pdas", "n": 8, "iterations": fewer(1)}, False, "1 worse"),
        ({"solver": "pdas", "n": 8, "iterations": fewer(-1)}, True, "1 better"),
        ({"solver": "casadi", "iterations": fewer(3)}, True, "6 same"),
        ({"solver": "casadi", "n": 8, "iterations": fewer(4)}, False, "1 worse"),
        ({"solver": "casadi", "iterations": 1, "engine": "casadi"}, False, "3 not comparable"),
        ({"solver": "pdas", "n": 8, "status": "timeout"}, True, "1 better"),
        ({"solver": "pdas", "n": 8, "objective": "-0.4"}, False, "1 objective changed"),
        ({"solver": "pdas", "verdict": "independent"}, True, "6 same"),
        ({"solver": "pdas", "definition": "m0"}, True, "6 same"),
        ({"solver": "pdas", "definition": "m0", "norm": 1}, False, "3 not comparable"),
        ({"solver": "pdas", "model": "other"}, False, "3 missing"),
    ],
)
def test_outcomes(study, baseline, change, passes, outcome):
    edit(baseline, **change)
    passed, account = Gate(baseline, None, None, update=False).apply(study)
    assert passed == passes and outcome in account


def test_slack_is_configurable(study, baseline):
    edit(baseline, "pdas", 32, iterations=fewer(2))
    for slack in (2, "34%", "1,50%"):
        ssncompare.assert_baseline(study, baseline, newton_slack=slack)
    with pytest.raises(AssertionError, match="6 → 8 steps"):
        ssncompare.assert_baseline(study, baseline, newton_slack="1,10%")


def test_failures_and_changed_models_are_told_apart(baseline):
    def check(**settings):
        study = ssncompare.run("torsion", sizes=[8], solvers=["pdas"], set=settings)
        before = baseline.read_text()
        with pytest.raises(AssertionError) as failure:
            ssncompare.assert_baseline(study, baseline)
        if not study.ok:
            with pytest.raises(AssertionError, match="not updated"):
                ssncompare.assert_baseline(study, baseline, update=True)
        assert baseline.read_text() == before
        return str(failure.value)

    assert "1 newly failing" in check(**{"options.ssn.max_iterations": 1})
    assert "1 not comparable" in check(source=6)


def test_a_row_that_is_no_longer_run_is_missing_unless_left_out_on_purpose(baseline):
    study = ssncompare.run("torsion", sizes=SIZES[:2], solvers=["pdas"])
    gate = Gate(baseline, None, None, update=False)
    assert gate.apply(study)[0]
    assert "1 missing" in gate.apply(study, complete=["n"])[1]
    Gate(baseline, None, None, update=True).apply(study, complete=["n"])
    assert [row.n for row in read_baseline(baseline)] == [*SIZES, *SIZES[:2]]


def test_a_missing_baseline_never_passes(study, tmp_path):
    with pytest.raises(AssertionError, match="no baseline"):
        ssncompare.assert_baseline(study, tmp_path / "absent.csv")
    assert "--update" in cli("check", "torsion", cwd=tmp_path, expect=2).stderr


def test_a_baseline_survives_a_spreadsheet(study, baseline):
    text = baseline.read_text().replace(",", ";").replace("0.", "0,").replace("model;", " Model ;")
    baseline.write_text("Our baseline;;\n\n" + text.replace("\n", "\r\n"), encoding="utf-16")
    ssncompare.assert_baseline(study, baseline)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format 3", "format 4", "upgrade"),
        ("pdas,8,converged,4", "pdas,8,converged,four", "line 14: iterations"),
        ("pdas,8,", "pdas,16,", "listed twice"),
        ("iterations", "steps", "no column 'iterations'"),
    ],
)
def test_a_damaged_baseline_is_refused(baseline, old, new, message):
    baseline.write_text(baseline.read_text().replace(old, new))
    with pytest.raises(ssncompare.InputError, match=message):
        read_baseline(baseline)


def test_the_gate_fails_on_a_solver_with_damped_steps(tmp_path):
    source = (ROOT / "examples/elastic_foundation.py").read_text()
    (tmp_path / "mine.py").write_text(source)
    command = "check", "mine.py", "--sizes", "16,32", "--junit", "j.xml", "--markdown", "c.md"
    cli(*command, "--update", cwd=tmp_path)
    assert "Check passed: 4 same" in cli(*command, cwd=tmp_path).stdout
    (tmp_path / "mine.py").write_text(source.replace("u - spsolve", "u - 0.8 * spsolve"))
    assert "2 worse" in cli(*command, cwd=tmp_path, expect=1).stdout
    cases = ElementTree.parse(tmp_path / "j.xml").iter("testcase")
    failing = [case.find("failure") is not None for case in cases]
    np.testing.assert_array_equal(
        failing, [True, True, False, False, True]
    )  # The last is the rate.
    assert "| mine ssn n=16 | worse |" in (tmp_path / "c.md").read_text()


def test_a_verdict_can_worsen_within_the_slack(study, baseline):
    edit(baseline, "pdas", iterations=5)
    passed, account = Gate(baseline, 10, None, update=False).apply(study)
    assert not passed and "1 worse verdict" in account


@pytest.mark.parametrize(("with_rates", "passes"), [(False, True), (True, False)])
def test_only_a_baseline_of_release_1_may_lack_the_unaligned_sizes(baseline, with_rates, passes):
    if not with_rates:
        pd.read_csv(baseline, comment="#").drop(columns="rate").to_csv(baseline, index=False)
    study = ssncompare.run("torsion", sizes=[8, 16, 22, 32], solvers=["pdas"])
    passed, account = Gate(baseline, None, None, update=False).apply(study)
    assert passed == passes and ("1 new size" if passes else "1 missing") in account
