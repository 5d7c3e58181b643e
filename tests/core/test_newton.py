from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import ssncompare
from ssncompare.newton.continuation import follow_path
from ssncompare.newton.line_search import convex_step
from ssncompare.newton.log import Log
from ssncompare.newton.loop import Outcome, Point
from ssncompare.newton.method_of_multipliers import method_of_multipliers
from ssncompare.problems.obstacle.ssn import first_penalty, lagrangian
from ssncompare.result import Status
from ssncompare.study.plan.model_file import load_model_file


def scalar_newton(function, derivative, start, **options):
    return ssncompare.semismooth_newton(
        lambda x: {"f": function(x["x"])},
        lambda x: {("f", "x"): derivative(x["x"])},
        {"x": [start]},
        weights=np.ones(1),
        **options,
    )


def test_history_has_a_row_a_step_and_shows_quadratic_convergence():
    result = scalar_newton(lambda x: x**2 - 2, lambda x: 2 * x, 1.0)
    assert result.fields["x"] == pytest.approx(np.sqrt(2))
    assert [step.iteration for step in result.history] == list(range(result.iterations + 1))
    assert [step.residual for step in result.history[:3]] == pytest.approx([1, 1 / 4, 1 / 144])


def test_a_cycle_is_detected():
    result = scalar_newton(lambda x: x**3 - 2 * x + 2, lambda x: 3 * x**2 - 2, 0.0)
    assert (result.status, result.iterations) == ("cycled", 2)


@pytest.mark.filterwarnings("ignore:overflow")
def test_line_search_rescues_a_diverging_iteration():
    arctangent = np.arctan, lambda x: 1 / (1 + x**2), 3.0
    assert scalar_newton(*arctangent).status != "converged"
    assert scalar_newton(*arctangent, line_search=True).fields["x"] == pytest.approx(0, abs=1e-8)


def test_the_cap_and_a_singular_matrix_end_honestly():
    assert scalar_newton(np.exp, np.exp, 0.0, max_iterations=5).status == "max-iterations"
    assert scalar_newton(lambda x: x**2 + 1, lambda x: 2 * x, 0.0).status == "diverged"


@given(st.floats(1e-6, 0.9), st.floats(1e2, 1e12))
def test_convex_step_descends_across_a_stiff_kink(kink, stiffness):
    length = convex_step(lambda t: t - 1 + stiffness * max(t - kink, 0))
    assert length**2 / 2 - length + stiffness / 2 * max(length - kink, 0) ** 2 < -0.4 * kink


def test_continuation_shortens_a_rejected_stage_and_counts_it():
    def solve(parameter, start):
        status = Status.CONVERGED if parameter / start.x[0] < 20 else Status.MAX_ITERATIONS
        return Outcome(Point(np.array([parameter]), 0.0), status, 1)

    log = Log(100)
    path = follow_path(solve, Point(np.ones(1), 0.0), log, first=1, last=1e3, factor=100)
    assert [parameter for parameter, _ in path] == pytest.approx([1, 10, 100, 1000])
    assert log.stages == 5


N = 200
LAPLACIAN = N**2 * sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
POINTS = {
    "on every kink": {"y": np.zeros(N), "p": np.zeros(N)},
    "smooth": {"y": np.sin(np.linspace(0, 6, N)), "p": np.cos(np.linspace(0, 6, N))},
}


def equations(x):
    y, p = x["y"], x["p"]
    return {
        "state": LAPLACIAN @ y + y**3 - np.maximum(0, p),
        "adjoint": LAPLACIAN @ p + np.exp(y) + np.abs(y) ** 1.5,
    }


def derivative(x):
    y, p = x["y"], x["p"]
    return {
        ("state", "y"): LAPLACIAN + sparse.diags_array(3 * y**2),
        ("state", "p"): -1.0 * (p > 0),
        ("adjoint", "y"): np.exp(y) + 1.5 * np.sign(y) * np.sqrt(np.abs(y)),
        ("adjoint", "p"): LAPLACIAN,
    }


@pytest.mark.parametrize("where", POINTS)
@pytest.mark.parametrize("seed", range(3))
def test_checker_passes_a_newton_derivative(where, seed):
    check = ssncompare.check_derivative(equations, derivative, POINTS[where], seed=seed)
    assert check, str(check)


@pytest.mark.parametrize("where", POINTS)
@pytest.mark.parametrize(
    ("block", "planted"),
    [
        (("state", "p"), lambda x: -1.0 * (x["p"] < 0)),
        (("state", "p"), lambda x: 0),
        (("state", "y"), lambda x: LAPLACIAN + sparse.diags_array(2 * x["y"] ** 2)),
        (("adjoint", "p"), lambda x: 1.001 * LAPLACIAN),
        (("adjoint", "y"), lambda x: np.exp(x["y"])),
    ],
)
def test_checker_names_the_block_with_a_planted_error(where, block, planted):
    check = ssncompare.check_derivative(
        equations, lambda x: derivative(x) | {block: planted(x)}, POINTS[where]
    )
    assert check.wrong == [block]
    assert f"'{block[0]}' with respect to '{block[1]}'" in str(check)


def test_a_block_of_the_wrong_shape_is_named():
    with pytest.raises(ssncompare.InputError, match=r"'state' with respect to 'p' has the shape"):
        ssncompare.check_derivative(
            equations, lambda _: {("state", "p"): np.eye(3)}, POINTS["smooth"]
        )


def cubic_string(size=200):
    second = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    return (
        lambda x: size**2 * (second @ x) + x**3 - 10,
        lambda x: size**2 * second + sparse.diags_array(3 * x**2),
    )


@pytest.mark.parametrize("line_search", [False, True])
def test_a_start_that_is_nearly_a_solution_converges_at_once(line_search):
    solution = ssncompare.semismooth_newton(*cubic_string(), np.zeros(200)).fields["x"]
    for start in (solution, solution * (1 + 1e-9)):
        again = ssncompare.semismooth_newton(*cubic_string(), start, line_search=line_search)
        assert again.converged and again.iterations <= 2
        assert again.fields["x"] == pytest.approx(solution, rel=1e-8)


@pytest.mark.parametrize("matrix", [np.zeros((30, 30)), ssncompare.Box(29, [[0, 0.7]]).stiffness()])
def test_a_singular_newton_matrix_is_named(matrix):
    result = ssncompare.semismooth_newton(lambda x: matrix @ x - 1, lambda _: matrix, np.zeros(30))
    assert not result.converged and "matrix of step 1 is singular" in result.message


def test_a_mass_matrix_measures_the_residual():
    mass = sparse.csr_array([[2.0, 1], [1, 2]])
    result = ssncompare.semismooth_newton(
        lambda x: x**2 - [1, 9], lambda x: 2 * x, [2.0, 2.0], weights=mass
    )
    first, second = np.array([3, -5]), np.array([0.75, 1.25]) ** 2
    assert result.history[1].residual ** 2 == pytest.approx(
        second @ mass @ second / (first @ mass @ first)
    )


def test_check_derivative_takes_plain_arrays():
    equation, derivative = cubic_string(10)
    assert ssncompare.check_derivative(equation, derivative, np.ones(10))
    assert not ssncompare.check_derivative(equation, lambda x: derivative(0 * x), np.ones(10))


def test_a_stalled_method_of_multipliers_returns_its_best_answer():
    problem = load_model_file("torsion", None, [8], ["al"]).build(8)
    system, stages = lagrangian(problem, Log(1000)), count()
    # No answer satisfies this judge, and the twelfth comes closest.
    judge = SimpleNamespace(
        worst=lambda fields, _: 1.0 + abs(fields["stage"] - 12), infeasibility=lambda _: None
    )
    start = system.start(np.zeros(problem.unknowns))
    result = method_of_multipliers(
        judge,
        system,
        start,
        lambda _: {"stage": next(stages)},
        1e-8,
        penalty=first_penalty(problem),
    )
    assert result.status == Status.DIVERGED and "stalls" in result.message
    assert result.fields["stage"] == 12 < result.outer_iterations - 1
