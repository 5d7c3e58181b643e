"""Control problems in which little holds the state, or nothing limits the control."""

import numpy as np
import pytest
from scipy.optimize import nnls
from support import assert_agree, attempt

from ssncompare import Result
from ssncompare.study.run.judge import judge

INSULATED = {"boundary": {"all": {"flux": 0}}}
UNLIMITED = {"alpha": 0, "beta": 0, "lower": None, "upper": None}


def test_a_cubic_nonlinearity_alone_holds_the_state():
    """The data make y = p = cos πx and u = p / α exact, with A y = μ y on the grid."""
    n, alpha = 12, 0.1
    mu, y = (2 * n * np.sin(np.pi / (2 * n))) ** 2, "cos(pi*x)"
    settings = INSULATED | UNLIMITED
    settings |= {
        "alpha": alpha,
        "nonlinearity": "s^3",
        "source": f"({mu} - 1/{alpha}) * {y} + {y}^3",
        "target": f"({mu} + 1) * {y} + 3 * {y}^3",
    }
    for run in assert_agree("sparse-control", n, settings=settings):
        exact = np.cos(np.pi * run.problem.space.points[:, 0])
        assert run.result.fields["state"] == pytest.approx(exact, abs=1e-5)


def test_a_nearly_singular_operator_is_accepted_but_not_with_a_wrong_adjoint():
    settings = INSULATED | {"operator.reaction": 1e-4, "target": "x*y + sin(3*y)"}
    run, _ = assert_agree("measure-control", 16, settings=settings | {"alpha": 1e-3})
    fields = run.result.fields
    for shift in (-5e-4, 5e-4):
        shifted = Result(fields | {"adjoint": fields["adjoint"] + shift}, 1)
        assert judge(run.problem, shifted, 0.0).status == "inaccurate"


@pytest.mark.parametrize(
    ("sign", "settings"),
    [
        (1, {"lower": 0}),
        (-1, {"upper": 0, "region": "x < 0.7"}),
        (1, {"lower": 0, "control_on": "right", "boundary": {"right": {"flux": 0}}}),
    ],
)
def test_a_control_of_one_sign_solves_a_non_negative_least_squares_problem(sign, settings):
    settings = UNLIMITED | {"target": "sin(7*x) * y + 0.1"} | settings
    for run in assert_agree("sparse-control", 10, settings=settings):
        problem = run.problem
        root, loads = (
            np.sqrt(problem.operator.weights),
            problem.statement.equation.control.tocsr().toarray(),
        )
        responses = np.linalg.solve(problem.operator.stiffness.toarray(), loads)
        sizes = nnls(sign * root[:, None] * responses, root * problem.target, maxiter=10_000)[0]
        assert run.result.fields["state"] == pytest.approx(sign * responses @ sizes, abs=1e-5)
        halved = {name: run.result.fields[name] / 2 for name in ("state", "control", "adjoint")}
        assert judge(problem, Result(halved, 1), 0.0).status == "inaccurate"


def test_a_control_without_cost_or_bounds_meets_the_target():
    for run in assert_agree("sparse-control", 8, settings=UNLIMITED):
        assert run.result.fields["state"] == pytest.approx(run.problem.target, abs=1e-5)


def test_an_unlimited_control_that_cannot_be_certified_asks_for_bounds():
    run = attempt("sparse-control", 8, "ssn", UNLIMITED | {"lower": 0, "observed": "x > 0.5"})
    nearly = {name: (1 - 1e-10) * run.result.fields[name] for name in ("state", "control")}
    judged = judge(run.problem, Result(nearly, 1), 0.0)
    assert judged.status == "inaccurate" and "give both data.lower and data.upper" in judged.message
