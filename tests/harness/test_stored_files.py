"""Nothing that a user has stored is lost, and the files of every format open."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from processes import ROOT, cli, runs_in

import ssncompare
from ssncompare import InputError
from ssncompare.study.environment import machine_memory
from ssncompare.study.plan.fingerprint import source_digest
from ssncompare.study.run.executors import _run_on_worker
from ssncompare.study.store.baseline import read_baseline

SAVED = ROOT / "tests" / "saved"
BOTH = {"sizes": [4, 8], "solvers": ["ssn", "casadi"]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    ssncompare.run("torsion", **BOTH, out=(folder := tmp_path_factory.mktemp("results")))
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "results")


def narrower(folder):
    return ssncompare.run("torsion", sizes=[4], solvers=["ssn"], out=folder)


def test_a_users_own_and_edited_files_stay(tmp_path):
    own = [tmp_path / name for name in ("tables/overview.tex", "figures/torsion-history.png")]
    for path in own:
        path.parent.mkdir()
        path.write_text("mine")
    with pytest.warns(UserWarning, match="so it stays"):
        narrower(tmp_path)
    assert "figures/torsion-history.new.png" in (tmp_path / "report.md").read_text("utf-8")
    (edited := tmp_path / "tables/torsion-counts.tex").write_text(edited.read_text() + "mine")
    assert "torsion-counts.new.tex" in cli("report", ".", cwd=tmp_path).stderr
    assert all(path.read_text().endswith("mine") for path in (*own, edited))
    assert len(list(tmp_path.glob("*/*.new.*"))) == 3


@pytest.mark.filterwarnings("error::UserWarning")
def test_our_files_are_known_without_a_ledger(folder):
    (folder / ".written.json").unlink()
    narrower(folder)
    assert not list(folder.glob("*/*.new.*"))


def test_rows_outlive_their_records(folder):
    before, steps = runs_in(folder), (folder / "iterations.csv").read_text()
    shutil.rmtree(folder / "records")
    narrower(folder)
    pd.testing.assert_frame_equal(runs_in(folder)[1:], before[1:], check_dtype=False)
    assert (folder / "iterations.csv").read_text() == steps
    assert ssncompare.run("torsion", **BOTH, out=folder).runs["agrees"].tolist() == [True] * 4


def test_a_table_that_cannot_be_read_is_set_aside(folder):
    (folder / "runs.csv").write_text(text := (folder / "runs.csv").read_text().replace(",", ";"))
    narrower(folder)
    assert (folder / "superseded/1/runs-as-found.csv").read_text() == text


@pytest.mark.parametrize("table", ["runs.csv", "iterations.csv"])
@pytest.mark.parametrize("solver", ["ssn", "casadi"])
def test_a_report_without_a_solvers_rows(folder, table, solver):
    frame = pd.read_csv(folder / table)
    frame[frame["solver"] != solver].to_csv(folder / table, index=False)
    cli("report", ".", cwd=folder)
    listed = f"**{solver}**" in (folder / "report.md").read_text("utf-8")
    assert listed == (table != "runs.csv")


def test_a_sweep_goes_on_while_its_table_is_held(folder, monkeypatch):
    replace, before = Path.replace, (folder / "runs.csv").read_text()

    def as_on_windows(source, target):
        if target.name == "runs.csv":
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match=r"go to runs\.new\.csv"):
        patch.setattr(Path, "replace", as_on_windows)
        assert ssncompare.run("torsion", sizes=[6], solvers=["ssn"], out=folder).ok
    assert (folder / "runs.csv").read_text() == before
    assert len(ssncompare.load(folder).runs) == 5
    narrower(folder)
    assert len(runs_in(folder)) == 5 and not (folder / "runs.new.csv").exists()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_saved_folder_opens_and_takes_further_rows(tmp_path, version):
    folder = shutil.copytree(SAVED / f"format-{version}" / "results", tmp_path / "results")
    before = runs_in(folder)
    assert ssncompare.load(folder).runs["objective"].tolist() == pytest.approx(before["objective"])
    ssncompare.run("hemisphere", sizes=[4], solvers=["ssn"], out=folder)
    after = runs_in(folder)
    assert json.loads((folder / "manifest.json").read_text())["format"] == 3
    columns = ["model", "solver", "n", "status", "iterations", "objective", "agrees", "seconds"]
    pd.testing.assert_frame_equal(after[columns][:-1], before[columns], check_dtype=False)
    assert after["error_bound"].notna().tolist() == [version > 1] * 4 + [True]


ODD = {
    "two-sweeps": ("torsion", {"source": [4, 5], "operator.reaction": [0, 1]}),
    "bar": ("a|b.toml", None),
    "hash": ("#1.toml", None),
}


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("kind", ODD)
def test_baselines_with_odd_names_open_and_are_updated_whole(tmp_path, kind, version):
    model, sweep = ODD[kind]
    if model.endswith(".toml"):
        model = shutil.copy(ROOT / "models/torsion.toml", tmp_path / model)
    study = ssncompare.run(model, sizes=[4], solvers=["pdas"], sweep=sweep)
    path = Path(shutil.copy(SAVED / f"format-{version}" / f"baseline-{kind}.csv", tmp_path))
    keys = [row.key for row in read_baseline(path)]
    assert sorted(keys) == sorted(
        study.runs[["model", "parameters", "solver", "n"]].itertuples(False, None)
    )
    ssncompare.assert_baseline(study, path)
    ssncompare.assert_baseline(study, path, update=True)
    assert [row.key for row in read_baseline(path)] == keys and "format 3" in path.read_text()


def test_a_worker_on_another_python_is_refused_by_name():
    with pytest.raises(
        InputError, match=r"a worker runs CPython 3\.\d+, and this machine PyPy 3.9"
    ):
        _run_on_worker(None, source_digest(), "PyPy 3.9")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/", "memory.max"),
    ],
)
def test_the_memory_limit_is_that_of_the_own_control_group(tmp_path, line, file):
    for name, text in {
        "proc/self/cgroup": f"2:cpu:/\n{line}\n",
        f"sys/fs/cgroup/{file}": "4096\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert machine_memory(tmp_path) == 4096


def test_solve_keeps_a_users_image_and_replaces_its_own(tmp_path):
    (own := tmp_path / "denoised.png").write_bytes(b"mine")
    solution = ssncompare.solve("denoising", 4)
    for _ in range(2):
        with pytest.warns(UserWarning, match="so it stays"):
            assert solution.save(tmp_path)[-1].name == "denoised.new.png"
    assert own.read_bytes() == b"mine"


def test_an_update_says_which_rows_of_a_changed_model_it_drops(finished, tmp_path):
    ssncompare.assert_baseline(ssncompare.load(finished), path := tmp_path / "b.csv", update=True)
    changed = ssncompare.run("torsion", sizes=[4], solvers=["ssn"], set={"source": 9})
    with pytest.warns(UserWarning, match=r"3 row\(s\) that were not run again"):
        ssncompare.assert_baseline(changed, path, update=True)
