"""The bridges to IPOPT change no model silently, and a user's options have the last word."""

import time
from functools import cache

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from support import attempt, solved

from ssncompare import CasadiNlp, InputError, PyomoNlp
from ssncompare.linalg import kernels
from ssncompare.nlp.ipopt import check_options, solve_nlp

ENGINES = ["cyipopt", "casadi"]


def test_matrix_bounds_keep_their_places():
    nlp, bounds = CasadiNlp(), np.array([[1.0, 2, 3], [4, 5, 6]])
    x = casadi.reshape(nlp.variable(6), 2, 3)
    nlp.objective = casadi.sumsqr(x)
    nlp.constrain(x, lower=bounds, upper=np.inf)
    nlp.fields = lambda s: {"x": s.value(x)}
    assert solve_nlp(lambda: nlp, {}).fields["x"] == pytest.approx(bounds)
    with pytest.raises(InputError, match="shape"):
        nlp.constrain(x, lower=bounds.T)


def parabola(sense=pyo.minimize):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(2), initialize=1)
    model.cost = pyo.Objective(expr=int(sense) * (model.x[0] ** 2 + model.x[1] ** 2), sense=sense)
    return model


def read(model, fields, engine=None):
    return solve_nlp(lambda: PyomoNlp(model, fields), {}, engine).fields


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_make_the_lagrangian_stationary(sense, engine):
    model = parabola(sense)
    model.level = pyo.Var(initialize=2)
    model.level.fix()
    model.floor = pyo.Constraint(expr=model.x[0] >= model.level)
    model.x[1].setub(-3)
    found = read(
        model,
        lambda s: {"row": s.multipliers(model.floor), "bound": s.bound_multipliers(model.x[1])},
        engine,
    )
    assert found == pytest.approx({"row": -4 * int(sense), "bound": 6 * int(sense)})


def test_values_are_never_made_up():
    model = parabola()
    model.idle = pyo.Var(bounds=(2, 3))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.x[0]] = 10
    found = read(model, lambda s: {"idle": s.value(model.idle), "first": s.value(model.x[0] + 1)})
    assert found == pytest.approx({"idle": 2, "first": 1})
    assert model.scaling_factor.active
    model.broken = pyo.Expression(expr=pyo.sqrt(model.x[0] - 1))
    with pytest.raises(ValueError, match="domain"):
        read(model, lambda s: {"broken": s.value(model.broken)})


def constrained(expression):
    return lambda m: m.add_component("row", pyo.Constraint(expr=expression(m.x[0]) <= 5))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: setattr(m.x[1], "domain", pyo.Integers), r"'x\[1\]' is integer"),
        (lambda m: m.add_component("more", pyo.Objective(expr=m.x[0])), "has cost, more"),
        (lambda m: m.cost.deactivate(), "objective, and has none"),
        (lambda m: m.add_component("t", dae.ContinuousSet(bounds=(0, 1))), "'t' is not discret"),
        (lambda m: m.x[0].set_value(np.nan, skip_validation=True), r"'x\[0\]' starts at nan"),
        (constrained(pyo.asinh), "asinh"),
        (constrained(pyo.acosh), "acosh"),
        (constrained(pyo.atanh), "atanh"),
        (constrained(lambda x: pyo.Expr_if(x >= 0, x, -x)), "Expr_if"),
    ],
)
def test_what_cannot_cross_is_refused_by_name(change, words):
    change(model := parabola())
    with pytest.raises(InputError, match=words):
        solve_nlp(lambda: model, {})


def test_an_opti_with_integers_is_refused():
    opti = casadi.Opti()
    x = opti.variable()
    opti.set_domain(x, "integer")
    opti.minimize((x - 0.5) ** 2)
    with pytest.raises(InputError, match="integer"):
        solve_nlp(lambda: (opti, {"x": x}), {})


@pytest.mark.parametrize(
    "model",
    [
        *("torsion", "sparse-control", "measure-control", "minimum-effort"),
        *("dirichlet-control", "l1-deconvolution"),
    ],
)
def test_a_monotone_barrier_overrides_our_choice_of_algorithm(model):
    solved(model, 8, "casadi", {"options.ipopt.mu_strategy": "monotone"})


def test_a_users_tolerance_is_not_overruled():
    loose = attempt("sparse-control", 16, "casadi", {"options.ipopt.tol": 1e-3}).result
    assert loose.converged and loose.history[-1].residual > 1e-9
    assert loose.iterations < solved("sparse-control", 16, "casadi").result.iterations


@pytest.mark.parametrize("engine", ENGINES)
def test_both_engines_take_and_refuse_the_same_values(engine):
    check_options({"max_iter": 50.0, "tol": 1, "mehrotra_algorithm": "yes"}, engine)
    for name, value in [("max_iter", 10.5), ("tol", "1e-8"), ("mu_strategy", 1), ("sb", True)]:
        with pytest.raises(InputError, match=f"options.ipopt.{name}"):
            check_options({name: value}, engine)
    with pytest.raises(InputError, match="together"):
        check_options({"mehrotra_algorithm": "yes", "mu_strategy": "monotone"}, engine)


def test_loading_numba_is_no_part_of_the_build_time(monkeypatch):
    """The harness leaves it out of `seconds`, from which the build time is subtracted."""
    clock, delays = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(delays))
    monkeypatch.setattr(kernels, "import_module", lambda _: delays.append(1e6))
    monkeypatch.setattr(kernels, "_load", cache(kernels._load.__wrapped__))

    def build():
        kernels.compiled()
        opti = casadi.Opti()
        opti.minimize(((x := opti.variable()) - 1) ** 2)
        return opti, {"x": x}

    assert 0 < solve_nlp(build, {}).build_seconds < 1e6
    assert delays
