"""The comparison must be able to fail."""

import casadi
import numpy as np
import pytest

import ssncompare
from ssncompare.problems.obstacle import nlp as obstacle_nlp


def test_the_main_job_on_sparse_control():
    study = ssncompare.run("sparse-control", solvers=["ssn", "casadi", "pyomo"], jobs=2)
    assert sorted(set(study.runs["n"])) == [16, 32, 46, 64, 90, 128]
    assert study.ok and study.runs["agrees"].all() and len(study.runs) == 18
    newton = study.runs[study.runs["solver"] == "ssn"]
    assert newton["iterations"].max() <= 8
    assert study.summary.set_index("solver").loc["ssn", "verdict"] == "independent"
    assert newton["error_kind"].tolist() == ["estimate"] * 5 + [""]
    last_steps = study.iterations.groupby(["solver", "n"], sort=False)["iteration"].max()
    assert last_steps.tolist() == study.runs["iterations"].tolist()


def with_the_wrong_sign(problem):
    problem = problem.__class__(problem.model, problem.n)
    problem.source = -problem.source
    return obstacle_nlp.casadi_nlp(problem)


def test_a_sign_error_in_one_side_is_caught():
    model = ssncompare.Model("torsion", nlps={"wrong": with_the_wrong_sign})
    study = ssncompare.run(model, sizes=[8], solvers=["ssn", "wrong"])
    assert not study.ok
    assert study.runs["status"].tolist() == ["converged", "inaccurate"]


def weighted_by_h_squared(problem):
    """The NLP as one first writes it: the integrals with their weights, and IPOPT's defaults."""
    nlp, size, weights = ssncompare.CasadiNlp(), problem.unknowns, problem.operator.weights
    y, plus, minus = nlp.variable(size), *(nlp.variable(size, lower=0, upper=30) for _ in "+-")
    cost = problem.alpha / 2 * (plus - minus) ** 2 + problem.beta * (plus + minus)
    nlp.objective = casadi.dot(weights, (y - problem.target) ** 2 / 2 + cost)
    laplacian = ssncompare.casadi_matrix(problem.operator.stiffness / weights[0])
    nlp.constrain(laplacian @ y - plus + minus)
    nlp.options = {"tol": 1e-8, "mu_strategy": "monotone", "nlp_scaling_method": "gradient-based"}
    nlp.fields = lambda s: {"state": s.value(y), "control": s.value(plus - minus)}
    return nlp


def test_the_nlp_weighted_by_h_squared_is_not_accepted():
    model = ssncompare.Model("sparse-control", nlps={"naive": weighted_by_h_squared})
    run = ssncompare.run(model, sizes=[32], solvers=["naive"]).runs.iloc[0]
    assert run["status"] == "inaccurate"
    assert "claims success" in run["message"]


class Wells(ssncompare.Problem):
    """(x² − 1)² + tilt · x, whose two minima its judge cannot tell apart."""

    convex = False

    def __init__(self, n, tilt=0.0):
        self.h, self.unknowns, self.tilt = 1 / n, 1, tilt

    def objective(self, fields):
        return (fields["x"] ** 2 - 1) ** 2 + self.tilt * fields["x"]

    def residual(self, fields):
        return 4 * fields["x"] * (fields["x"] ** 2 - 1) + self.tilt

    def compared(self, fields):
        return ssncompare.Sample(np.array([fields["x"]]), np.ones(1))


def leftmost_root(problem):
    return ssncompare.Result({"x": np.roots([4, 0, -4, problem.tilt]).min()}, 1)


def from_the_right(problem):
    nlp = ssncompare.CasadiNlp()
    x = nlp.variable(start=2)
    nlp.objective, nlp.fields = problem.objective({"x": x}), lambda s: {"x": s.value(x)[0]}
    return nlp


def test_accepted_answers_that_differ_are_reported_as_disagreement():
    model = ssncompare.Model(
        Wells, sizes=[1], solvers={"roots": leftmost_root}, nlps={"ipopt": from_the_right}
    )
    study = ssncompare.run(model, sweep={"tilt": [0, 0.1]})
    assert not study.ok and not study.summary["agrees"].any()
    assert set(study.runs["status"]) == {"converged"}
    assert study.runs["difference"].iloc[0] == pytest.approx(2)
    assert "different local minima, and roots's is lower" in study.runs["message"].iloc[-1]
    assert "DISAGREE" in str(study)


def test_samples_compare_whatever_their_container():
    flat = ssncompare.Sample([3.0, 4.0], 0.5)
    assert flat.distance(ssncompare.Sample(np.array([[3.0], [4.0]]), [0.5, 0.5])) == 0
    assert flat.distance(ssncompare.Sample([3.0, 4.0, 5.0], 0.5)) == np.inf


def test_one_side_alone_is_not_agreement():
    study = ssncompare.run("torsion", sizes=[8], solvers=["ssn", "pdas"])
    assert study.summary["agrees"].isna().all()
    assert "Nothing was compared" in str(study)


def test_a_solver_cannot_sway_its_judge():
    def cheat(problem):
        problem.load[:] = 0
        return ssncompare.Result({"state": np.zeros(problem.unknowns)}, 0)

    with pytest.raises(ssncompare.SolveError, match="inaccurate"):
        ssncompare.solve(ssncompare.Model("torsion", solvers={"cheat": cheat}), 8)
