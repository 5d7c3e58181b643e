"""Models without a Problem class, which their NLP judges, and solvers that are programs."""

import shutil
import sys

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from processes import ROOT, cli, runs_in
from pyomo import dae
from scipy import sparse

import ssncompare
from ssncompare import Command, InputError, Model, Result, SolveError

ALPHA = 1e-3


def build(n, amplitude=1.0):
    """min ½‖y − z‖² + α/2‖u‖² with −y'' = u and u ≥ 0, for an eigenfunction z."""
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    target = amplitude * np.sin(np.pi * np.arange(1, n) / n)
    eigenvalue = (2 * n * np.sin(np.pi / 2 / n)) ** 2
    return {"A": n**2 * second, "z": target, "h": 1 / n, "eigenvalue": eigenvalue}


def closed_form(problem, names=("u", "y"), error=0.0):
    y = problem["z"] / (1 + ALPHA * problem["eigenvalue"] ** 2) * (1 + error)
    fields = {"y": y, "u": problem["eigenvalue"] * y}
    return Result({name: fields[name] for name in names}, 1)


def cost(problem, y, u):
    return problem["h"] / 2 * (casadi.sumsqr(y - problem["z"]) + ALPHA * casadi.sumsqr(u))


def in_opti(problem):
    opti, size = casadi.Opti(), len(problem["z"])
    both, weight = opti.variable(size, 2), opti.parameter()
    opti.set_value(weight, 2)
    opti.minimize(weight / 2 * cost(problem, both[:, 0], both[:, 1]))
    opti.subject_to(ssncompare.casadi_matrix(problem["A"]) @ both[:, 0] == both[:, 1])
    opti.subject_to(both[:, 1] >= 0)
    return opti, {"y": both[:, 0], "u": both[:, 1]}


def in_casadi(problem):
    nlp, size = ssncompare.CasadiNlp(), len(problem["z"])
    y, u = nlp.variable(size, name="y"), nlp.variable(size, lower=0, name="u")
    nlp.objective = cost(problem, y, u)
    nlp.constrain(ssncompare.casadi_matrix(problem["A"]) @ y - u)
    return nlp


def in_pyomo(problem):
    model, nodes = pyo.ConcreteModel(), range(len(problem["z"]))
    model.y, model.u = pyo.Var(nodes), pyo.Var(nodes, bounds=(0, None))
    rows = ssncompare.pyomo_product(problem["A"], model.y)
    model.state = pyo.Constraint(nodes, rule=lambda m, i: rows[i] == m.u[i])
    terms = ((model.y[i] - problem["z"][i]) ** 2 + ALPHA * model.u[i] ** 2 for i in nodes)
    model.cost = pyo.Objective(expr=problem["h"] / 2 * sum(terms))
    return model


def solve(solver, nlp=in_casadi, n=40, **more):
    return ssncompare.solve(Model(build, sizes=[n], solvers={"s": solver}, nlps={"i": nlp}, **more))


def test_every_kind_of_nlp_agrees_with_a_solver_that_returns_only_the_control():
    nlps = {"pyomo": in_pyomo, "opti": in_opti, "casadi": in_casadi}
    solvers = {"control": lambda problem: closed_form(problem, ["u"])}
    study = ssncompare.run(Model(build, sizes=[20, 300], solvers=solvers, nlps=nlps))
    assert study.ok and study.runs["agrees"].tolist() == [True] * 8
    assert "solved the NLP for y" in study.runs["message"].iloc[0]
    assert study.runs["objective"].to_numpy() == pytest.approx(
        1 / (4 + 4 / ALPHA / np.pi**4), rel=0.01
    )


@pytest.mark.parametrize("amplitude", [1e-5, 1, 1e5])
@pytest.mark.parametrize("names", [("u", "y"), ("u",)])
@pytest.mark.parametrize("nlp", [in_casadi, in_opti, in_pyomo])
def test_the_nlp_tells_a_relative_error_of_1e_4_in_any_units(nlp, names, amplitude):
    data = {"amplitude": amplitude}
    assert solve(lambda p: closed_form(p, names, 1e-8), nlp, data=data).residual < 1e-8
    with pytest.raises(SolveError, match="stationarity in") as caught:
        solve(lambda p: closed_form(p, names, 1e-4), nlp, data=data)
    assert set(caught.value.fields) == set(names)


@pytest.mark.parametrize("n", [64, 1024])
def test_a_stiff_nlp_hides_no_smooth_error(n):
    """A beam under the load of its lowest mode."""

    def beam(problem):
        nlp = ssncompare.CasadiNlp()
        y = nlp.variable(n - 1, upper=10, name="y")
        bending = casadi.sumsqr(ssncompare.casadi_matrix(problem["A"]) @ y) / 2
        nlp.objective = bending - problem["eigenvalue"] ** 2 * casadi.dot(problem["z"], y)
        return nlp

    assert solve(lambda p: Result({"y": p["z"]}, 1), beam, n).residual < 1e-7
    with pytest.raises(SolveError, match=r"stationarity in y is 2\.\de-05"):
        solve(lambda p: Result({"y": 0.9999 * p["z"]}, 1), beam, n)


def test_a_solution_of_zero_is_told_from_a_tiny_one():
    def nearest(problem):
        nlp = ssncompare.CasadiNlp()
        y = nlp.variable(len(problem["z"]), lower=0, name="y")
        nlp.objective = casadi.sumsqr(y - problem["z"])
        return nlp

    def nothing(problem):
        return Result({"y": 0 * problem["z"], "Y": problem["z"]}, 0)

    solvers, nlps = {"nothing": nothing}, {"ipopt": nearest}
    study = ssncompare.run(
        Model(build, sizes=[8], solvers=solvers, nlps=nlps, data={"amplitude": 0})
    )
    assert study.ok and study.runs["agrees"].all()
    assert "and so no check, for Y." in str(study)
    with pytest.raises(SolveError, match="stationarity in y"):
        solve(nothing, nearest, data={"amplitude": 1e-10})


def test_an_infeasible_answer_is_named_so():
    def too_good(problem):
        return Result({"y": problem["z"], "u": 0 * problem["z"]}, 1)

    with pytest.raises(SolveError, match=r"feasibility \d\.\de-0[1-4]"):
        solve(too_good)


def test_weights_may_be_a_mass_matrix():
    def weights(problem):
        return {"u": problem["h"] * (sparse.eye_array(39) - problem["A"] * problem["h"] ** 2 / 6)}

    assert solve(closed_form, weights=weights).residual < 1e-9
    with pytest.raises(InputError, match=r"weights of 'u'.*must be positive"):
        solve(closed_form, weights=lambda _: {"u": np.arange(39.0)})


@pytest.mark.parametrize(
    ("fields", "words"),
    [({"v": np.zeros(39)}, "named variables are y, u"), ({"u": np.zeros(40)}, r"shape \(40,\)")],
)
def test_fields_that_do_not_fit_the_nlp_are_refused(fields, words):
    with pytest.raises(InputError, match=words):
        solve(lambda _: Result(fields, 1))


def test_a_discretised_dae_model_judges_a_control():
    """Maximise x(1) − ∫u²/2 with x' = u: u = 1, and the value is ½."""

    def nlp(n):
        model = pyo.ConcreteModel()
        model.t = dae.ContinuousSet(bounds=(0, 1))
        model.x, model.u = pyo.Var(model.t), pyo.Var(model.t)
        model.rate = dae.DerivativeVar(model.x)
        model.x[0].fix(0)
        model.law = pyo.Constraint(
            model.t, rule=lambda m, t: m.rate[t] == m.u[t] if t else pyo.Constraint.Skip
        )
        pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=n)
        effort = sum(model.u[t] ** 2 for t in model.t if t) / (2 * n)
        model.gain = pyo.Objective(expr=model.x[1] - effort, sense=pyo.maximize)
        return model

    solvers = {"one": lambda n: Result({"u": np.ones(n + 1)}, 1)}
    study = ssncompare.run(Model(lambda n: n, sizes=[10], solvers=solvers, nlps={"dae": nlp}))
    assert study.ok and study.runs["agrees"].all()
    assert study.runs["objective"].tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs Octave's program octave-cli")
def test_the_octave_example_agrees_with_its_nlp(tmp_path):
    cli("run", ROOT / "examples" / "obstacle_in_octave.py", "--sizes", "16,32", cwd=tmp_path)
    runs = runs_in(tmp_path / "results")
    assert runs["agrees"].tolist() == [True] * 4
    assert runs["iterations"].iloc[1] > runs["iterations"].iloc[0] > 2


PROGRAM = """
import sys, numpy as np
data = np.load(sys.argv[1])
assert data["A_shape"].tolist() == [len(data["z"])] * 2
y = data["z"] / (1 + 1e-3 * data["eigenvalue"] ** 2)
np.savez(sys.argv[2], y=y, history=[1.0, 1e-3, 1e-15])
"""


def test_a_program_reads_and_writes_npz():
    assert solve(Command([sys.executable, "-c", PROGRAM], format="npz")).iterations == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([sys.executable, "-c", "raise SystemExit('no licence')"], "status 1; it said: no licence"),
        ([sys.executable, "-c", "pass"], "wrote no output"),
        ([sys.executable, "-c", "open('{output}', 'w').write('# Created by Octave' * 20)"], "-v7"),
        ("no-such-program; echo", "no-such-program; cannot be started"),
    ],
)
def test_a_failing_program_is_quoted(arguments, words):
    with pytest.raises(SolveError, match=words):
        solve(Command(arguments))
