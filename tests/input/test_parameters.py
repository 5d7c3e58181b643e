"""Named numbers, and the functions that formulas know."""

import math
import pickle

import casadi
import numpy as np
import pytest
import sympy
from support import assert_agree, studied

from ssncompare import InputError
from ssncompare.model.derivatives import expression, vectorised
from ssncompare.model.formula import Formula
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import check_runs, plan_runs

MODEL = """
problem = "elliptic-control"
sizes = [16, 32]
solvers = ["ssn"]
[parameters]
lambda = "(k*pi)^2"
k = 1
[domain]
bounds = [[0, 1]]
[data]
alpha = 1e-2
target = "(1 + alpha*lambda²) * sin(k*pi*x)"
[exact]
state = "sin(k*pi*x)"
control = "lambda * sin(k*pi*x)"
adjoint = "alpha * lambda * sin(k*pi*x) + beta"
"""


@pytest.fixture
def model(tmp_path):
    (path := tmp_path / "wave.toml").write_text(MODEL, encoding="utf-8")
    return path


def test_a_manufactured_solution_can_be_swept(model):
    errors = studied(model, sweep={"alpha": [1, 1e-3], "parameters.k": [1, 2]}).errors
    orders = errors.query("norm == 'L2' and n == 32").groupby(["alpha", "k", "field"])["order"]
    assert orders.first().tolist() == pytest.approx([2] * 12, abs=0.1)


def test_a_formula_takes_its_numbers_to_another_process(model):
    case = load_model_file(model, {"k": -2, "parameters.K": 3, "source": "k^2 - K + 0*x"})
    source = pickle.loads(pickle.dumps(case.build(4).data.source))
    assert source.formula(x=0.0) == 1


def test_the_definition_changes_with_a_parameter(model):
    assert load_model_file(model).definition != load_model_file(model, {"k": 2}).definition


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": "lambda"}, "lambda → k → lambda"),
        ({"alpha": "2*alpha"}, "defined by itself"),
        ({"k": "x"}, "parameters.*uses 'x', but it must be constant"),
        ({"k": math.inf}, "not finite"),
        ({"k": [1]}, "expected a number"),
        ({"parameters.t": 1}, "already has a meaning"),
        ({"parameters.beta": 1}, r"also a key of \[data\]"),
        ({"parameters.a b": 1}, "only letters"),
        ({"source": "lamda*x"}, "did you mean 'lambda'"),
        ({"source": "target"}, "data.target is not a number"),
    ],
)
def test_bad_parameters_are_refused(model, settings, message):
    with pytest.raises(InputError, match=message):
        load_model_file(model, settings).build(4)


def test_an_unused_parameter_gets_a_warning(model):
    with pytest.warns(UserWarning, match="parameters.idle: this key has no effect"):
        load_model_file(model, {"parameters.idle": 1})


@pytest.mark.parametrize(
    ("text", "value", "slope"),
    [
        ("atan(s)", math.atan(0.6), 1 / 1.36),
        ("np.arcsin(s)", math.asin(0.6), 1.25),
        ("acos(s)", math.acos(0.6), -1.25),
        ("atan2(s, -0.8)", math.atan2(0.6, -0.8), -0.8),
        ("log10(s)", math.log10(0.6), 1 / (0.6 * math.log(10))),
        ("pow(-s, 3)", -0.216, -1.08),
        ("erf(s)", math.erf(0.6), 2 * math.exp(-0.36) / math.sqrt(math.pi)),
    ],
)
def test_each_library_gives_the_value_and_the_derivative(text, value, slope):
    formula, s, x = Formula(text), sympy.Symbol("s"), casadi.SX.sym("s")
    assert formula(s=[0.6, 0.6]) == pytest.approx([value] * 2)
    term = expression(formula, [s])
    table = vectorised([term, term.diff(s)], [s])([0.6, 0.6])
    assert table == pytest.approx(np.array([[value, slope]] * 2))
    term = formula.symbolic(casadi, s=x)
    both = casadi.Function("f", [x], [term, casadi.jacobian(term, x)])(0.6)
    assert list(map(float, both)) == pytest.approx([value, slope])


def test_both_sides_solve_with_the_new_functions_and_a_parameter(model):
    text = "k*atan(s) + asin(s/9) - acos(s/9) + log10(9 + s) + pow(s, 3)"
    assert_agree(model, 8, ("ssn", "casadi", "pyomo"), {"nonlinearity": text})


def test_a_function_that_pyomo_lacks_is_refused_before_any_run(model):
    settings = {"nonlinearity": "erf(s) + atan2(s, 2)"}
    assert_agree(model, 8, settings=settings)
    with pytest.raises(InputError, match=r"Pyomo has no function 'erf', which data.nonlinearity"):
        check_runs(plan_runs([load_model_file(model, settings, solvers=["pyomo"])], None))
