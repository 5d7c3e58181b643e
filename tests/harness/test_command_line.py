import shutil
import subprocess
import sys

import meshio
import numpy as np
import pandas as pd
import pytest
from processes import ROOT, cli

import ssncompare
from ssncompare.cli.options import selection
from ssncompare.model.document import catalogue
from ssncompare.problems.registry import PROBLEMS
from ssncompare.study.plan.fingerprint import digest
from ssncompare.study.plan.runs import plan_cases


def test_list_and_help_import_no_numerical_library(tmp_path):
    for command in ("list", "--help"):
        arguments = [sys.executable, "-X", "importtime", "-m", "ssncompare", command]
        done = subprocess.run(arguments, capture_output=True, text=True, check=True, cwd=tmp_path)
        assert "sparse-control" in done.stdout and "numpy" not in done.stderr


def test_the_catalogue_has_every_problem_on_both_sides():
    cases = plan_cases([])
    assert {case.problem for case in cases} == set(PROBLEMS)
    assert {case.name for case in cases} == set(catalogue())
    for case in cases:
        assert {"ssn", "casadi", "pyomo"} <= {name for name, sizes in case.sizes.items() if sizes}


def test_every_catalogue_model_loads_from_a_copy(tmp_path):
    copies = [shutil.copy(path, tmp_path) for path in catalogue().values()]
    originals = [digest(case.definition) for case in plan_cases([])]
    assert [digest(case.definition) for case in plan_cases(copies)] == originals


def test_among_several_models_each_takes_the_solvers_that_apply():
    cases = plan_cases(["torsion", "sparse-control", "pendulum"], solvers=["al", "pdas"])
    assert [(case.name, len(case.solvers)) for case in cases] == [("torsion", 2)]


def test_a_shown_model_can_be_copied_and_solved(tmp_path):
    (tmp_path / "bar.toml").write_text(cli("show", "torsion", cwd=tmp_path).stdout)
    printed = cli("solve", "bar.toml", "-n", 21, cwd=tmp_path).stdout
    assert "residual" in printed and "objective -0.41611" in printed
    arrays = np.load(tmp_path / "results/bar-ssn-n21.npz")
    mesh = meshio.read(tmp_path / "results/bar-ssn-n21.vtu")
    np.testing.assert_array_equal(mesh.point_data["state"], arrays["state"])
    np.testing.assert_array_equal(mesh.points[:, :2], arrays["points"])
    assert (tmp_path / "results/bar-ssn-n21-1.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run tosion", "did you mean 'torsion'"),
        ("run torsion --sizes 16,x", "--sizes: 'x'"),
        ("run torsion --set sorce=1", "torsion: data: unknown key 'sorce'"),
        ("run torsion --sizes 16,100000", "cannot fit in memory"),
        ("run torsion --jobs 0", "jobs"),
        ("run torsion --ipopt other", "cyipopt or casadi"),
        ("run absent.py", "no such file"),
        ("report nowhere", "not a results folder"),
    ],
)
def test_bad_input_exits_with_two_and_writes_nothing(tmp_path, arguments, message):
    assert message in cli(*arguments.split(), cwd=tmp_path, expect=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_failed_solve_exits_with_one(tmp_path):
    limit = "options.ssn.max_iterations=2"
    assert (
        "max-iterations" in cli("solve", "torsion", "--set", limit, cwd=tmp_path, expect=1).stderr
    )


def test_sweep_values_split_outside_brackets_only():
    parsed = selection(None, None, ["upper="], ["source=min(x, y),2,[1,2]"])
    assert parsed["sweep"] == {"source": ["min(x, y)", 2, [1, 2]]}
    assert parsed["set"] == {"upper": None}


def test_quick_reproduction(tmp_path):
    cli("reproduce", "--quick", "--out", ".", cwd=tmp_path)
    table = pd.read_csv(tmp_path / "reproduction.csv")
    assert list(table)[:6] == ["source", "quantity", "published", "computed", "tolerance", "ok"]
    assert table["ok"].equals((table["published"] - table["computed"]).abs() <= table["tolerance"])
    assert table.loc[~table["ok"], "published"].tolist() == [91.2]


@pytest.mark.parametrize("name", ["boundary_control", "elastic_foundation"])
def test_examples_are_mesh_independent_and_agree_with_ipopt(name):
    path = ROOT / "examples" / f"{name}.py"
    study = ssncompare.run(path)
    assert study.ok and study.runs["agrees"].all()
    assert study.summary["verdict"][0] == "independent"
    assert len(path.read_text().splitlines()) <= 100


def test_a_users_solver_for_a_built_in_problem():
    study = ssncompare.run(ROOT / "examples/projected_sor.py", solvers=["sor", "casadi"])
    assert study.runs["agrees"].all()
    assert study.summary["exponent"][0] == pytest.approx(1, abs=0.2)


def test_a_script_without_a_guard_and_with_classes_that_have_no_file(tmp_path):
    source = (ROOT / "examples/elastic_foundation.py").read_text()
    script = source + "print(ssncompare.run(model, sizes=[16], out='out').runs['seconds'].sum())"
    runs = [
        subprocess.run([sys.executable], input=script, capture_output=True, text=True, cwd=tmp_path)
        for _ in range(2)
    ]
    assert float(runs[0].stdout) == float(runs[1].stdout) > 0, "the second call must resume"
