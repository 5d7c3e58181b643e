"""A sweep's tables and sentences, as a referee reads them."""

import re

import numpy as np
import pytest
from support import studied

import ssncompare

MODEL = """
problem = "elliptic-control"
sizes = [8]
solvers = ["ssn"]
sweep = { alpha = [1, 1e-2] }
domain.bounds = [[0, 1]]
data = { target = "sin(pi*x)", alpha = 1e-2 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("printed")
    (path / "rod.toml").write_text(MODEL)
    study = studied(path / "rod.toml")
    assert study.runs["sparsity"].tolist() == [0, 0]
    study.report(path / "out")
    return path / "out"


def test_a_scalar_of_the_solution_is_no_work_even_if_it_is_whole(folder):
    first, second = (file.read_text() for file in folder.glob("tables/*-work.tex"))
    assert "operator solves" in first and "sparsity" not in first + second


def test_the_table_of_agreement_has_the_parameter_as_a_heading(folder):
    table = (folder / "tables/rod-agreement.tex").read_text()
    assert r"solver & $\alpha$ & rate" in table and "10^{-2}" in table


def test_one_step_is_in_the_singular(folder):
    assert "took 1 step." in (folder / "report.md").read_text(encoding="utf-8")


def test_a_rejection_gives_one_figure_for_the_distance_to_the_solution():
    def build(n):
        return ssncompare.Energy(np.ones(n), np.arange(n), [ssncompare.Bounds(0)], weights=1 / n)

    def overshoot(problem):
        return ssncompare.Result({"x": 1.01 * np.arange(4)}, 1)

    model = ssncompare.Model(build, sizes=[4], solvers={"mine": overshoot})
    (message,) = studied(model, solvers=["mine"]).runs["message"]
    first, second = re.findall(r"distance to the solution (?:may be )?(\S+e-\d+)", message)
    assert first == second
