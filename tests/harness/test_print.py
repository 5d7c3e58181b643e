"""The tables and figures for a paper, and the fields behind them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from pdflatex import compile_latex

import ssncompare
from ssncompare import InputError
from ssncompare.report import paper
from ssncompare.report.markup import Math, Table
from ssncompare.report.study_report import write_report
from ssncompare.report.tex import latex_table

MODEL = """
problem = "elliptic-control"
sizes = [8, 16, 32]
solvers = ["ssn", "casadi"]
domain = { shape = "box", bounds = [[0, 1]] }
data = { alpha = 1, target = "(1 + alpha*pi^4) * sin(pi*x)", upper = 100 }
exact = { state = "sin(pi*x)", control = "pi^2 * sin(pi*x)" }
"""
ALPHAS = [1e-1, 1e-3]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("model") / "bar.toml").write_text(MODEL)
    return ssncompare.run(path, sweep={"alpha": ALPHAS})


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    return study.report(tmp_path_factory.mktemp("results")).parent


def compile_tables(folder, names, size=10):
    body = "\n\n".join(rf"\input{{{name}}}" for name in names)
    (file := folder / "all.tex").write_text(
        rf"\documentclass[{size}pt]{{article}}\usepackage{{booktabs}}"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    compile_latex(file)


def test_every_table_of_a_report_fits_the_page_and_has_its_headings(folder):
    files = sorted(folder.glob("tables/*.tex"))
    assert {"counts", "errors", "work", "ratios", "runs"} < {f.stem.split("-")[-1] for f in files}
    for file in files:
        for headings in re.findall(r"([^\n]*) \\\\\n\\midrule", file.read_text()):
            assert all(heading.strip() for heading in headings.split("&")), file.name
    counts = (folder / "tables/bar-counts.tex").read_text()
    assert r"solver & $\alpha$ & 1/8 & 1/16 & 1/32 & verdict" in counts and "$10^{-3}$" in counts
    compile_tables(folder, [f"tables/{file.name}" for file in files])


@pytest.mark.parametrize("size", [10, 11, 12])
def test_tables_of_any_shape_and_text_fit_the_page(size, tmp_path):
    random = np.random.default_rng(size)
    letters = [*"WMmw_%&#$\\{}[]*^~<|αΩé中 .,-0189aeil", " "]

    def cell():
        kinds = [
            "".join(random.choice(letters, random.choice([0, 3, 9, 9, 60]))),
            f"{random.normal() * 10.0 ** random.integers(-120, 9):.2e}",
            str(random.integers(1000)),
            Math("n=1024", "$n=1024$"),
            "independent",
        ]
        return kinds[random.integers(len(kinds))]

    for index in range(12):
        width, height = random.choice([3, 4, 6, 15]), random.choice([1, 4, 45])
        header, *rows = ([cell() for _ in range(width)] for _ in range(height + 1))
        groups = [""] * 2 + [paper.NORMS["max" if k // 2 % 2 else "L2"] for k in range(width - 2)]
        table = Table(cell(), header, rows, groups=groups * (index % 2), key_columns=1 + index % 2)
        (tmp_path / f"{index}.tex").write_text(latex_table(table), encoding="utf-8")
    compile_tables(tmp_path, range(12), size)


def test_a_split_table_keeps_every_cell_beside_its_key():
    rows = [[f"r{row}", *(f"x{row}y{column}z" for column in range(20))] for row in range(50)]
    text = latex_table(Table("", [f"c{column}" for column in range(21)], rows))
    assert text.count(r"\begin{tabular}") > 2
    for key, *cells in rows:
        own = " ".join(re.findall(rf"^{key} & (.*) \\\\$", text, re.M))
        assert own.replace("& ", "").split() == cells


def test_a_sweep_gets_one_table_of_each_kind_and_one_figure(folder):
    page = (folder / "report.md").read_text(encoding="utf-8")
    assert page.count("Iteration counts for") == page.count("Errors of ssn") == 1
    assert "against the exact solution" in page and "nodal order" in page
    shown = re.findall(r"\]\(figures/(.*?)\.png\)", page)
    assert [name for name in shown if "-solution-" not in name] == ["bar-sweep"]
    assert len(list(folder.glob("figures/bar-alpha-*-counts.pdf"))) == len(ALPHAS)


def test_the_report_says_when_the_reference_is_the_finest_grid(study, tmp_path):
    tables = study._tables.of("bar", "alpha=0.1")
    tables = replace(tables, errors=tables.errors.assign(reference="finest grid"))
    page = write_report(tables, tmp_path, illustrated=["none"]).read_text(encoding="utf-8")
    assert "against the solution on the finest grid" in page and "against the exact" not in page


def test_a_table_has_the_chosen_rows_and_columns(study):
    table = study.table("counts", rows="alpha", columns="h", solver="casadi")
    assert table.index.tolist() == ALPHAS and table.columns.tolist() == [1 / 8, 1 / 16, 1 / 32]
    for run in study.runs[study.runs["solver"] == "casadi"].itertuples():
        assert table.loc[run.alpha, run.h] == run.iterations
    assert study.table(rows="alpha", columns="h").index.names == ["solver", "alpha"]
    assert study.table().shape == (4, 3)


def test_a_table_of_errors_has_the_orders_of_linear_elements(study):
    table = study.table("errors", rows="h", solver="ssn", alpha=0.1)
    assert table.loc[1 / 32, ("state", "L2", "order")] == pytest.approx(2, abs=0.02)
    assert table.loc[1 / 32, ("state", "H1", "order")] == pytest.approx(1, abs=0.02)


def test_a_failed_run_has_no_count(study):
    runs = study.runs.assign(status=study.runs["status"].mask(study.runs["n"] == 16, "cycled"))
    failed = ssncompare.Study(study._results, replace(study._tables, runs=runs))
    assert failed.table().isna().all().to_dict() == {8: False, 16: True, 32: False}


@pytest.mark.parametrize(
    ("call", "clue"),
    [
        (lambda s: s.table("count"), "did you mean 'counts'"),
        (lambda s: s.table(rows="alpah"), "did you mean 'alpha'"),
        (lambda s: s.table(rows="n", columns="n"), "named twice"),
        (lambda s: s.table(alpha=5), "there are 0.1, 0.001"),
        (lambda s: s.plot("counts", alpha=0.1, norm="L2"), "only the kind 'error'"),
        (lambda s: s.plot("error", alpha=0.1, field="stat"), "did you mean 'state'"),
        (lambda s: s.plot("sweep", alpha=0.1), "two values"),
        (lambda s: s.plot("solution", alpha=0.1, n=8), "only from ssn at n = 32"),
        (lambda s: s.plot("sweep", ax=Figure()), "one Matplotlib Axes"),
        (lambda s: s.fields(n=8), "choose one case"),
    ],
)
def test_a_bad_choice_is_refused(study, call, clue):
    with pytest.raises(InputError, match=clue):
        call(study)


@pytest.mark.parametrize("kind", ["counts", "error", "time", "history", "solution", "sweep"])
def test_a_plot_goes_into_the_callers_axes(study, kind):
    left, right = (figure := Figure()).subplots(1, 2)
    assert study.plot(kind, ax=right, alpha=None if kind == "sweep" else 0.1) is figure
    assert right.lines and right.get_xlabel() and not left.lines and not figure.legends


def test_an_error_plot_has_labels_plain_ticks_and_true_slopes(study):
    (axes,) = study.plot("error", alpha=0.1, field="state").axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("mesh size h", "error")
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1/32", "1/16", "1/8"]
    triangles = [np.log(line.get_xydata()) for line in axes.lines[2:]]
    slopes = [np.ptp(corners[:, 1]) / np.ptp(corners[:, 0]) for corners in triangles]
    assert slopes == pytest.approx([2, 1])
    assert [text.get_text() for text in axes.texts] == ["$h^{2}$", "$h$"]


def test_a_stored_study_gives_a_runs_fields(folder):
    fields = ssncompare.load(folder).fields(solver="casadi", alpha=0.1, n=16)
    assert fields["points"].shape == (17, 1)
    assert fields["state"] == pytest.approx(np.sin(np.pi * fields["points"][:, 0]), abs=1e-2)


def test_a_solution_draws_the_picture_that_is_asked_for():
    solution, axes = ssncompare.solve("sparse-control", 8), Figure().subplots()
    solution.plot("state", ax=axes)
    assert "state" in axes.get_title() and "control" in solution.plot().axes[0].get_title()
    with pytest.raises(InputError, match="no picture of 'pressure'"):
        solution.plot("pressure")
