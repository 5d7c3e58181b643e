"""A user's own judge and solver with one fault at a time, and what the tool makes of each."""

import casadi
import numpy as np
import pytest
from matplotlib.figure import Figure
from processes import cli, runs_in
from scipy import sparse

import ssncompare
from ssncompare import InputError, Model, Result, Sample, Step


class Projection(ssncompare.Problem):
    """Minimise ½‖u − z‖² + α/2‖u‖² with u ≤ ¼. The multiplier is z − (1 + α) u."""

    def __init__(self, n, fault=""):
        self.h, self.unknowns, self.fault = 1 / n, n, fault
        self.x = np.arange(n) / n
        self.z, self.alpha = np.sin(3 * self.x), 2.0 if fault == "alpha" else 1.0

    def objective(self, fields):
        return self.h * np.sum((fields["u"] - self.z) ** 2 + fields["u"] ** 2) / 2

    def residual(self, fields):
        u, multiplier = fields["u"], fields["multiplier"] * (-1 if self.fault == "judge" else 1)
        return {
            "balance": np.abs((1 + self.alpha) * u - self.z + multiplier).max(),
            "complementarity": np.abs(np.minimum(fields["multiplier"], 0.25 - u)).max(),
        }

    def compared(self, fields):
        mass = sparse.diags_array(
            [1, 4, 1], offsets=[-1, 0, 1], shape=(len(self.x),) * 2, dtype=float
        )
        return Sample(fields["u"], mass * self.h / 6, self.x)


def formula(problem):
    u = np.minimum(problem.z / (1 + problem.alpha), 0.25)
    history = [Step(k, 10.0 ** -(2**k)) for k in range(4)]
    fields = {"u": u, "multiplier": problem.z - (1 + problem.alpha) * u}
    return Result(fields, 1 if problem.fault == "count" else 3, history=history)


def nlp(problem):
    built, sign = ssncompare.CasadiNlp(), -1 if problem.fault == "sign" else 1
    u = built.variable(problem.unknowns, upper=0.25)
    built.objective = (casadi.sumsqr(u - problem.z) + casadi.sumsqr(u)) / 2
    built.fields = lambda s: {"u": s.value(u), "multiplier": sign * s.bound_multipliers(u)}
    return built


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    model = Model(Projection, sizes=[9], solvers={"mine": formula}, nlps={"ipopt": nlp})
    path = tmp_path_factory.mktemp("faults")
    ssncompare.run(model, sweep={"fault": ["none", "alpha", "judge", "sign", "count"]}, out=path)
    return path


def rows(folder, fault):
    runs = ssncompare.load(folder).runs
    return runs[runs["fault"] == fault].to_dict("records")


def test_a_mass_matrix_serves_as_weights(folder):
    assert [row["agrees"] for row in rows(folder, "none")] == [True, True]


def test_a_rejected_answer_with_the_lower_objective_is_pointed_out(folder):
    mine, ipopt = rows(folder, "alpha")
    assert (mine["status"], ipopt["status"]) == ("converged", "inaccurate")
    assert ipopt["difference"] == mine["difference"] > 0.1 and ipopt["agrees"] is None
    assert "feasible and has the lower objective; suspect `residual` and mine" in ipopt["message"]
    assert f"{mine['objective']:.9g}" in ipopt["message"]


def test_sides_that_agree_cast_doubt_on_the_residual(folder):
    for row in rows(folder, "judge"):
        assert row["status"] == "inaccurate" and row["difference"] < 1e-6
        assert row["message"].endswith("the sides agree; suspect `residual`")
    assert "the sides agree; suspect" in (folder / "report.html").read_text(encoding="utf-8")


def test_the_field_that_differs_is_named_placed_and_drawn(folder):
    message = rows(folder, "sign")[1]["message"]
    assert "multiplier differs most" in message and "entry 5 (x = 0.555556)" in message
    assert "balance" in message and "complementarity" in message and "suspect" not in message
    figure = ssncompare.load(folder).plot("difference", parameters="fault=sign")
    assert figure.axes[0].get_title().startswith("multiplier")
    assert list(folder.glob("figures/*sign*-difference-*.png"))


def test_a_count_below_its_history_is_an_error(folder):
    mine, _ = rows(folder, "count")
    assert mine["status"] == "crashed" and "count is 1, but its history has 3" in mine["message"]


@pytest.mark.parametrize("weights", [[1, 0, 1], [1, -1e-19, 1], [1, 1e-19, 1], np.ones(2)])
def test_weights_that_would_hide_values_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        Sample(np.ones(3), weights)


def test_a_notebook_gets_tables_and_pictures(folder):
    study = ssncompare.load(folder)
    assert not study.ok and isinstance(study.plot("counts", parameters="fault=none"), Figure)
    with pytest.raises(InputError, match="choose one case"):
        study.plot("counts")
    with pytest.raises(InputError, match="did you mean 'history'"):
        study.plot("histories")
    for shown in (study, ssncompare.solve("torsion", 8)):
        assert "<table>" in (page := shown._repr_html_()) and "data:image/png" in page


SCRIPT = """import ssncompare

def build(n, level={level}):
    return level

def solver(level):
    import helper
    return ssncompare.Result({{"x": [helper.root(level)]}}, 1)

def nlp(level):
    built = ssncompare.CasadiNlp()
    built.objective = (built.variable(name="x") - level) ** 2
    return built

model = ssncompare.Model(build, sizes=[1], solvers={{"mine": solver}}, nlps={{"ipopt": nlp}})
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "own.py").write_text(SCRIPT.format(level=2))
    helper = "def root(level):\n    return level * float(open(__file__ + '.txt').read())\n"
    (tmp_path / "code" / "helper.py").write_text(helper)
    (tmp_path / "code" / "helper.py.txt").write_text("1")
    return tmp_path


def test_an_exception_names_the_line_in_the_users_file(project):
    (project / "code" / "helper.py").write_text("import numpy\nroot = numpy.linalg.inv\n")
    (project / "code" / "own.py").write_text(SCRIPT.format(level=2).replace("root(", "root(0, "))
    cli("run", "code/own.py", cwd=project, expect=1)
    assert runs_in(project / "results")["message"].iloc[0].endswith("(own.py, line 8)")


def test_check_solves_again_and_notices_a_changed_default(project):
    check = "check", "code/own.py", "--out", "kept"
    cli(*check, "--update", cwd=project)
    (project / "code" / "helper.py.txt").write_text("1.1")
    assert "newly failing" in cli(*check, cwd=project, expect=1).stdout
    (project / "code" / "helper.py.txt").write_text("1")
    (project / "code" / "own.py").write_text(SCRIPT.format(level=3))
    assert "not comparable" in cli(*check, cwd=project, expect=1).stdout


def test_prune_drops_the_rows_of_a_model_that_is_gone(project):
    cli("check", "code/own.py", "--update", cwd=project)
    other = "check", "torsion", "--sizes", "4", "--solvers", "ssn", "--update"
    for flags, kept in (((), True), (("--prune",), False)):
        cli(*other, *flags, cwd=project)
        assert ("\nown," in (project / "baseline.csv").read_text()) == kept
