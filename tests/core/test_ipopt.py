import pyomo.environ as pyo
import pytest
from support import attempt, distance_between, solved

from ssncompare import CasadiNlp, InputError, PyomoNlp
from ssncompare.nlp import engines
from ssncompare.nlp.ipopt import check_options, solve_nlp

ENGINES = ["cyipopt", "casadi"]


def in_casadi():
    nlp = CasadiNlp()
    x, y = nlp.variable(), nlp.variable(upper=0.25)
    nlp.objective = x**2 + y**2
    row = nlp.constrain(x + y - 1)
    nlp.fields = lambda s: {"x": s.value(x)[0], "multiplier": s.multipliers(row)[0]}
    return nlp


def in_pyomo():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var(bounds=(None, 0.25))
    model.cost = pyo.Objective(expr=model.x**2 + model.y**2)
    model.row = pyo.Constraint(expr=model.x + model.y == 1)
    return PyomoNlp(
        model, lambda s: {"x": s.value(model.x)[0], "multiplier": s.multipliers(model.row)[0]}
    )


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("build", [in_casadi, in_pyomo])
def test_every_route_signs_its_multipliers_alike(engine, build):
    result = solve_nlp(build, {}, engine)
    assert result.fields == pytest.approx({"x": 0.75, "multiplier": -1.5})
    assert result.engine == engine
    assert result.iterations == result.history[-1].iteration > 0


def test_the_engines_give_the_same_answer():
    first, second = (solved("sparse-control", 16, "casadi", engine=name) for name in ENGINES)
    assert distance_between(first, second).agrees


@pytest.mark.parametrize("engine", ENGINES)
def test_an_options_file_does_not_leak_in(engine, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    monkeypatch.chdir(tmp_path)
    assert solve_nlp(in_casadi, {}, engine).converged


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("level", "status"), [(1e-8, "converged"), (1e-1, "inaccurate")])
def test_the_judge_decides_on_an_acceptable_answer(engine, level, status):
    options = {"tol": 1e-30, "acceptable_iter": 1, "acceptable_tol": level}
    settings = {f"options.ipopt.{name}": value for name, value in options.items()}
    run = attempt("torsion", 8, "casadi", settings, engine)
    assert (run.result.status, run.status) == ("inaccurate", status)


@pytest.mark.parametrize("engine", ENGINES)
def test_options_are_checked_by_name_and_value(engine):
    check_options({"mu_init": 1, "max_iter": 0, "mu_strategy": "monotone"}, engine)
    for name, value in {"no_such_option": 1, "tol": -1.0, "mu_strategy": "fast"}.items():
        with pytest.raises(InputError, match=f"options.ipopt.{name}"):
            check_options({name: value}, engine)


def test_without_cyipopt_casadi_serves(monkeypatch):
    monkeypatch.setattr(engines, "cyipopt", None)
    assert solve_nlp(in_pyomo, {}).engine == "casadi"
    with pytest.raises(InputError, match="cyipopt is not installed"):
        solve_nlp(in_pyomo, {}, "cyipopt")
