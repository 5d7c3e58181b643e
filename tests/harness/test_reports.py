import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from processes import cli

import ssncompare
from ssncompare.report.markup import latex, markdown, slug
from ssncompare.study.store.baseline import read_baseline
from ssncompare.study.store.folder import read_tables

NAME = "=cmd|../../<b>x</b>_$"
TITLE = r"<script>alert(1)</script> $\frac$ [a](b) 50% & \input{x} α"
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    model = ssncompare.Model("hemisphere", name=NAME, title=TITLE, sizes=[4, 8, 16])
    study = ssncompare.run(model, solvers=["ssn", "casadi"])
    return study.report(tmp_path_factory.mktemp("outer") / "results").parent


def test_the_page_is_self_contained_and_opens_with_the_answers(folder):
    page = (folder / "report.html").read_text()
    assert all(
        url.startswith(("data:", "#")) for url in re.findall(r'(?:src|href)="([^"]*)"', page)
    )
    assert page.index("The two sides agree in all 6") < page.index("<section")
    stems = {path.stem.removeprefix(slug(NAME) + "-") for path in folder.glob("figures/*.pdf")}
    assert stems == {"counts", "history", "error", "time", "solution-1", "solution-2"}
    for link in re.findall(r"\]\((figures/.*?)\)", (folder / "report.md").read_text()):
        assert (folder / link).is_file()


def test_users_text_stays_text(folder):
    for name in ("report.html", "report.md"):
        text = (folder / name).read_text()
        assert "<script>" not in text and "<b>x" not in text and "&lt;script&gt;" in text
    assert set(pd.read_csv(folder / "runs.csv")["model"]) == {"'" + NAME}
    assert set(read_tables(folder).runs["model"]) == {NAME}
    assert [path.name for path in folder.parent.iterdir()] == ["results"]
    assert r"\textless{}b\textgreater{}x" in (folder / "tables/overview.tex").read_text()


def test_escapes():
    assert latex(r"\input{x} 50% α 中") == r"\textbackslash{}input\{x\} 50\% $\alpha$ U+4E2D"
    assert latex("1.5e-07") == r"$1.5\cdot10^{-7}$"
    assert markdown("[a](b) | *c*\n# d") == r"\[a\](b) \| \*c\* \# d"
    assert slug("a/b") != slug("a-b") == "a-b"


def test_report_rebuilds_the_same_from_the_stored_tables(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns("report.*"))
    cli("report", copy, cwd=tmp_path)
    assert (copy / "report.md").read_text() == (folder / "report.md").read_text()


def test_a_sweep_has_a_column_and_a_table_by_parameter(tmp_path):
    flags = "--sizes", "4,8", "--solvers", "ssn", "--sweep", "alpha=1e-2,1e-4"
    printed = cli("run", "sparse-control", *flags, "--set", "beta=0", cwd=tmp_path).stdout
    assert re.search(r"ssn +alpha=0.0001 +\d+ +\d+", printed)
    for table in ("runs", "iterations", "summary"):
        assert set(pd.read_csv(tmp_path / f"results/{table}.csv")["alpha"]) == {1e-2, 1e-4}


def test_files_of_format_one_open_whole(tmp_path):
    folder = shutil.copytree(SAVED / "format-1/results", tmp_path / "results")
    tables = read_tables(folder)
    assert (
        tables.runs["iterations"].tolist()
        == pd.read_csv(folder / "runs.csv")["iterations"].tolist()
    )
    assert len(tables.iterations) == (tables.runs["iterations"] + 1).sum()
    assert [len(pictures) for pictures in tables.pictures.values()] == [2]
    assert [row.n for row in read_baseline(SAVED / "format-1/baseline.csv")] == [4, 8, 4, 8]


@pytest.mark.parametrize("with_records", [True, False])
def test_a_folder_without_error_bounds_gets_its_report(tmp_path, with_records):
    folder = shutil.copytree(SAVED / "format-1/results", tmp_path / "results")
    if not with_records:
        shutil.rmtree(folder / "records")
    runs = read_tables(folder).runs
    assert runs["error_bound"].isna().all() and runs["agrees"].all()
    cli("report", str(folder), cwd=tmp_path)
    page = (folder / "report.md").read_text(encoding="utf-8")
    assert "agree in all 4" in page and "A separate check" not in page


def test_a_baseline_of_format_one_stays_comparable():
    study = ssncompare.run("torsion", sizes=[4, 8], solvers=["ssn"])
    ssncompare.assert_baseline(study, SAVED / "format-1/baseline.csv", newton_slack=100)


def test_a_folder_of_a_later_format_is_refused(folder, tmp_path):
    text = (folder / "manifest.json").read_text()
    (tmp_path / "manifest.json").write_text(text.replace('"format": 3', '"format": 4'))
    with pytest.raises(ssncompare.InputError, match="upgrade"):
        read_tables(tmp_path)
