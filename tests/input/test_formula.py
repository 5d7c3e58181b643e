import casadi
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from ssncompare import InputError
from ssncompare.model.derivatives import expression, vectorised
from ssncompare.model.formula import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x^-1 + 2**x", 4.5),
        ("x.^2 .* 3 ./ 4", 3),
        ("2.^x", 4),
        ("np.sin(π/2) + ln(exp(x)) − 1", 2),
        ("1.0D-3 * x + 2d1", 20.002),
        ("x² × 3", 12),
        ("min(x, 5, 1) + MAX(x, 3)", 4),
        ("(1 < x < 3) + (1 < x < 2)", 1),
        ("x > 1 & x < 3", 1),
        ("(x < 1) | (x ≥ 2)", 1),
        ("not x > 1 or x ~= 2", 0),
        ("where(x > 5, sqrt(-x), 7)", 7),
        ("x > 5 and log(x - 5) < 0", 0),
        ("1 +\n x", 3),
        ("+".join(["x"] * 900), 1800),
    ],
)
def test_values(text, value):
    assert Formula(text)(x=2.0) == pytest.approx(value)


def test_an_undefined_comparison_is_not_false():
    assert np.isnan(Formula("sqrt(-x) > 0")(x=1.0))


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x][0]",
        "(lambda: 1)()",
        "'text'",
        "x if x else 1",
        "sin(x, x)",
        "sin(x=1)",
        "min(x)",
        "2 x",
        "0,5",
        "x % 2",
        "1j",
        "x # + 1",
        "x²³",
        "",
        "(" * 101 + "x" + ")" * 101,
        "-" * 9000 + "x",
        "x" + " " * 10_000,
    ],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        Formula(text)


def test_a_tower_of_powers_overflows_at_once():
    assert Formula("9^9^9^9")() == np.inf
    with pytest.raises(InputError, match="not finite"):
        Formula("s * 9^9^9^9").require_smooth()


@pytest.mark.parametrize(
    "text", ["abs(s)", "max(s, 0)", "s * (s > 0)", "sign(s)", "where(s, 1, 2)"]
)
def test_a_formula_that_gets_differentiated_must_be_smooth(text):
    with pytest.raises(InputError, match="must be smooth"):
        Formula(text).require_smooth()


def _binary(operands):
    (a, f), (b, g), sign = operands
    operation = {"+": np.add, "-": np.subtract, "*": np.multiply}[sign]
    return f"({a} {sign} {b})", lambda x: operation(f(x), g(x))


def _call(operands):
    (text, f), name = operands
    return f"{name}({text})", lambda x: getattr(np, name)(f(x))


# A formula's text, beside the function that it should mean.
TREES = st.recursive(
    st.just(("x", lambda x: x)) | st.floats(-3, 3).map(lambda c: (f"({c!r})", lambda x: c)),
    lambda trees: (
        st.tuples(trees, trees, st.sampled_from("+-*")).map(_binary)
        | st.tuples(trees, st.sampled_from(["sin", "cos", "tanh"])).map(_call)
        | trees.map(lambda tree: (f"({tree[0]}^2)", lambda x: tree[1](x) ** 2))
    ),
    max_leaves=6,
)


@given(TREES, st.floats(-1, 1))
def test_numpy_casadi_and_sympy_agree_on_random_formulas(tree, x):
    formula, symbol, mx = Formula(tree[0]), sympy.Symbol("x"), casadi.SX.sym("x")
    in_casadi = casadi.SX(formula.symbolic(casadi, x=mx))
    expected = casadi.Function("f", [mx], [in_casadi, casadi.gradient(in_casadi, mx)])(x)
    in_sympy = expression(formula, [symbol])
    found = vectorised([in_sympy, in_sympy.diff(symbol)], [symbol])(x)
    assert formula(x=x) == pytest.approx(tree[1](x), abs=1e-9)
    assert found == pytest.approx([tree[1](x), float(expected[1])], abs=1e-7)


@given(st.text("xy019.e+-*/^(),<>=&|_'[]: sinπ²\\\0", max_size=25) | st.text(max_size=10))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        formula = Formula(text)
        formula.require_variables(["x", "y"])
    except InputError:
        return
    assert formula(x=np.ones(3), y=0.5).shape == (3,)
