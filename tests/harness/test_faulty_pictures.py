"""A fault in a picture costs that picture, and never the answer."""

import numpy as np
import pytest

import ssncompare
from ssncompare.errors import PictureWarning
from ssncompare.problems.obstacle.problem import Obstacle
from ssncompare.space.panels import Curves

LINE = np.arange(3.0)
GOOD = Curves("good", "x", {"line": (LINE, LINE)})
FAULTS = {
    "raises": (lambda: 1 / 0, "ZeroDivisionError"),
    "is no panel": (lambda: ["a picture"], "must return a list"),
    "cannot be stored": (lambda: [Curves("bad", "x", {"y": (LINE, np.full(3, None))})], "Object"),
    "cannot be drawn": (lambda: [Curves("bad", "x", {"y": (LINE, LINE[1:])}), GOOD], "dimension"),
}


def model_with(pictures):
    class Parabola(ssncompare.Problem):
        """Minimise 1 + (x − 2)²."""

        def __init__(self, n):
            self.h, self.unknowns = 1 / n, 1

        def objective(self, fields):
            return 1 + (fields["x"][0] - 2) ** 2

        def residual(self, fields):
            return abs(fields["x"][0] - 2)

        def compared(self, fields):
            return ssncompare.Sample(fields["x"], np.ones(1))

        def pictures(self, result):
            return pictures()

    solvers = {"exact": lambda _: ssncompare.Result({"x": np.array([2.0])}, 1)}
    return ssncompare.Model(Parabola, sizes=[4], solvers=solvers, name="parabola")


@pytest.mark.parametrize("fault", ["raises", "cannot be drawn"])
def test_a_run_keeps_its_row_and_its_report(fault, tmp_path):
    pictures, words = FAULTS[fault]
    with pytest.warns(PictureWarning, match=f"parabola.*{words}"):
        study = ssncompare.run(model_with(pictures), out=tmp_path)
    (row,) = ssncompare.load(tmp_path).runs.itertuples()
    assert study.ok and (row.status, row.objective) == ("converged", 1)
    assert (words in row.message) == (fault == "raises")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("good, from exact" in report) == (fault == "cannot be drawn")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_solution_is_saved_and_shown(fault, tmp_path):
    pictures, words = FAULTS[fault]
    solution = ssncompare.solve(model_with(pictures))
    with pytest.warns(PictureWarning, match=words):
        paths = solution.save(tmp_path)
    assert np.load(paths[0])["x"] == [2]
    assert sum(path.suffix == ".png" for path in paths) == (fault == "cannot be drawn")
    with pytest.warns(PictureWarning, match=words):
        assert "converged" in solution._repr_html_()


def test_a_built_in_problem_is_protected_too(monkeypatch, tmp_path):
    monkeypatch.setattr(Obstacle, "pictures", lambda *_: [][0])
    with pytest.warns(PictureWarning, match="torsion.*IndexError"):
        paths = ssncompare.solve("torsion", 8).save(tmp_path)
    assert [path.suffix for path in paths] == [".npz", ".vtu", ".csv"]
