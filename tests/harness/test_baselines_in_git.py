"""Merging baselines, their formats, and the commands `compare` and `history`."""

import shutil
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_studies import Repository, check, made, update
from PIL import Image
from processes import ROOT
from typer.testing import CliRunner

from ssncompare import InputError
from ssncompare.api.compare import comparison, show_history
from ssncompare.cli.commands import app
from ssncompare.study.conclude.baseline_rows import BaselineRow
from ssncompare.study.store.baseline import read_baseline, write_baseline

SAVED = ROOT / "tests" / "saved"
STEPS = {8: 4, 16: 4, 32: 5}


@pytest.fixture
def repository(tmp_path):
    repository = Repository(tmp_path)
    repository.commit("Begin", made(STEPS))
    return repository


def merge(repository, ours, theirs, *options, expect=0):
    repository.git("checkout", "-b", "other")
    commit = repository.commit("Theirs", theirs)
    repository.git("checkout", "main")
    repository.commit("Ours", ours)
    repository.git(*options, "merge", "other", "--no-edit", expect=expect)
    return commit


def steps_in(path):
    return {row.n: row.iterations for row in read_baseline(path) if row.model == "bed"}


@pytest.mark.parametrize("size", [4, 12, 64])
def test_one_branch_adds_a_size_while_another_changes_every_count(repository, size):
    raised = {8: 5, 16: 9, 32: 20}
    merge(repository, made(STEPS | {size: 3}), made(raised))
    assert steps_in(repository.baseline) == raised | {size: 3}


def test_a_new_sweep_and_a_changed_count_merge(repository):
    merge(repository, made(STEPS, name="a", sweep={"gap": [0, -1]}, norm=7), made({8: 9}))
    assert steps_in(repository.baseline) == STEPS | {8: 9}
    assert len(read_baseline(repository.baseline)) == 9


@pytest.mark.parametrize("style", ["merge", "diff3"])
def test_a_conflict_is_named_and_an_update_repairs_it(repository, style):
    ours, theirs = made({8: 5, 16: 5, 64: 6}), made({8: 6, 16: 6})
    merge(repository, ours, theirs, "-c", f"merge.conflictstyle={style}", expect=1)
    with pytest.raises(InputError, match=r"line 5 is a conflict marker of git.*--update"):
        check(ours, repository.baseline)
    account = update(made({8: 7}), repository.baseline)
    assert "5 → 7 steps" in account and "so are dropped: bed ssn n=16." in account
    assert steps_in(repository.baseline) == {8: 7, 32: 5, 64: 6}


def test_an_update_repairs_a_conflict_between_two_formats(tmp_path):
    update(made(STEPS), path := tmp_path / "baseline.csv")
    old = (SAVED / "format-2/baseline-two-sweeps.csv").read_text()
    path.write_text(f"<<<<<<< HEAD\n{path.read_text()}=======\n{old}>>>>>>> other\n")
    update(made({8: 4}), path)
    assert len(read_baseline(path)) == 7


def test_an_update_repairs_a_row_that_is_listed_twice(repository):
    (repository.folder / ".gitattributes").write_text("baseline.csv merge=union\n")
    repository.commit("Keep both sides of a conflict")
    merge(repository, made({8: 5}), made({8: 6}))
    with pytest.raises(InputError, match="listed twice"):
        read_baseline(repository.baseline)
    update(made({8: 7}), repository.baseline)
    assert steps_in(repository.baseline) == STEPS | {8: 7}


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("*/baseline*.csv")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_saved_baseline_loses_nothing_in_the_present_format(tmp_path, path):
    rows = read_baseline(path)
    lines = [line for line in path.read_text().splitlines() if ",converged," in line]
    assert len(rows) == len(lines) and all("numpy 2.4.6" in row.environment for row in rows)
    write_baseline(tmp_path / "new.csv", rows)
    assert repr(read_baseline(tmp_path / "new.csv")) == repr(rows)


WORDS = st.text("ab =%,;|\"'#@-α\\", min_size=1, max_size=6)


@settings(max_examples=40)
@given(
    name=WORDS.filter(lambda text: text == text.strip()),
    counts=st.dictionaries(WORDS, st.integers(0, 10**7), max_size=2),
    data=st.dictionaries(WORDS, WORDS, max_size=2),
    objective=st.sampled_from([0.0, -1.234, 1e-300]),
)
def test_any_names_and_counts_are_read_as_written(tmp_path_factory, name, counts, data, objective):
    row = BaselineRow(
        name, "", name, 8, "converged", 0, objective, counts=counts, data=data, norm=0
    )
    rows = [row, replace(row, n=1024)]
    write_baseline(path := tmp_path_factory.getbasetemp() / "drawn.csv", rows)
    assert read_baseline(path) == rows


def test_compare_takes_baselines_and_revisions(repository, monkeypatch):
    shutil.copy(repository.baseline, repository.folder / "copy.csv")
    update(made({8: 4, 16: 8, 32: 12, 64: 16}), repository.baseline, complete=["n"])
    (repository.folder / "below").mkdir()
    monkeypatch.chdir(repository.folder / "below")
    printed = CliRunner().invoke(app, ["compare", "../copy.csv", "../baseline.csv"]).stdout
    for words in ("4 → 8 steps", "added, with 16 steps", "→ logarithmic", "3 of 4 runs differ"):
        assert words in printed
    for old in ("HEAD", "main:../baseline.csv"):
        assert comparison(old, "../baseline.csv") + "\n" == printed
    assert "8 → 4 steps" in comparison("../baseline.csv", "HEAD")
    with pytest.raises(InputError, match="nor a revision"):
        comparison("absent", "../baseline.csv")


def test_compare_takes_results_folders_of_every_format():
    old, new = (str(SAVED / f"format-{version}/results") for version in (1, 2))
    assert "now counts factorisations" in comparison(old, new)
    assert comparison(new, new).endswith("0 of 4 runs differ.")
    assert comparison(old, str(SAVED / "format-1/baseline.csv")).endswith("of 4 runs differ.")


def test_history_names_the_commit_through_merges_and_new_names(repository, tmp_path):
    on_branch = merge(repository, made({64: 5}), made({16: 6}))
    good = repository.baseline.read_text()
    repository.baseline.write_text(f"<<<<<<< HEAD\n{good}")
    repository.commit("Commit a marker")
    repository.baseline.write_text(good.replace("bed", "mat"))
    repository.commit("Rename the model")
    later = repository.commit("Gain a step", made({8: 3}, name="mat"))
    repository.git("mv", "baseline.csv", "counts.csv")
    repository.commit("Rename the file")
    update(made({32: 9}, name="mat"), path := tmp_path / "counts.csv")
    with pytest.warns(UserWarning, match="conflict marker"):
        table, figure = show_history(path, None, tmp_path / "out")
    moves = [line.split() for line in table.splitlines()[1:]]
    assert [(move[0], move[-1]) for move in moves[:2]] == [(on_branch, "Theirs"), (later, "step")]
    assert " ".join(moves[0][2:9]) == "mat ssn n=16 4 → 6 steps"
    assert " ".join(moves[2]) == "uncommitted mat ssn n=32 5 → 9 steps" and len(moves) == 3
    assert Image.open(figure.removeprefix("Wrote ")).format == "PNG"


def test_history_refuses_what_has_none(repository):
    with pytest.raises(InputError, match="no commit"):
        list(show_history(repository.folder / "other.csv", None, repository.folder))
    with pytest.raises(InputError, match="did you mean 'bed'"):
        list(show_history(repository.baseline, "bad", repository.folder))
