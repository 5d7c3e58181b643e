"""The judge of a model without a Problem class, on NLPs whose minimisers are known."""

import casadi
import numpy as np
import pytest
from scipy import sparse

import ssncompare
from ssncompare import InputError, Model, Result, SolveError, casadi_matrix
from ssncompare.nlp import engines, minimiser
from ssncompare.nlp.ipopt import solve_nlp


def nlp_of(size, objective, constraints=lambda x: []):
    def build(_=None):
        opti = casadi.Opti()
        x = opti.variable(size)
        opti.minimize(objective(x))
        for constraint in constraints(x):
            opti.subject_to(constraint)
        return opti, {"x": x}

    return build


def judged(nlp, **fields):
    """The accepted answer, which is IPOPT's own if no fields are given."""
    answer = Result({name: np.array(values, dtype=float) for name, values in fields.items()}, 1)
    model = Model(lambda n: None, sizes=[4], solvers={"mine": lambda _: answer}, nlps={"nlp": nlp})
    return ssncompare.solve(model, solver="mine" if fields else "nlp")


def assert_rejected(nlp, words="stationarity", **fields):
    with pytest.raises(SolveError, match=words):
        judged(nlp, **fields)


def second_difference(n):
    stencil = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    return casadi_matrix(n**2 * stencil)


def test_a_beam_at_the_limit_of_double_precision():
    """The Hessian's condition number is 7e14, and the load is that of the lowest mode."""
    n = 8192
    mode, eigenvalue = np.sin(np.pi * np.arange(1, n) / n), (2 * n * np.sin(np.pi / 2 / n)) ** 2
    bend = second_difference(n)
    beam = nlp_of(
        n - 1, lambda x: casadi.sumsqr(bend @ x) / 2 - eigenvalue**2 * casadi.dot(mode, x)
    )
    assert judged(beam, x=mode).residual < 1e-8
    # A sine's norm is 2.3 times its variation.
    assert_rejected(beam, r"differs by 2\.3e\+00", x=2 * mode)
    assert_rejected(beam, r"differs by 2\.3e-04", x=0.9999 * mode)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e6])
def test_a_sparse_control_vanishes_from_the_critical_cost_on(unit):
    """For the target sin πt, u = 0 is optimal if β ≥ 1/λ, with the eigenvalue λ ≈ π²."""
    n = 20
    target, zero = unit * np.sin(np.pi * np.arange(1, n) / n), np.zeros(n - 1)

    def sparse_control(beta):
        def build(_):
            nlp = ssncompare.CasadiNlp()
            y, u = (nlp.variable(n - 1, name=name) for name in "yu")
            bound = nlp.variable(n - 1)
            nlp.objective = casadi.sumsqr(y - target) / 2 + 1e-3 * casadi.sumsqr(u)
            nlp.objective += unit * beta * casadi.sum1(bound)
            nlp.constrain(second_difference(n) @ y - u)
            nlp.constrain(casadi.vertcat(bound - u, bound + u), upper=np.inf)
            return nlp

        return build

    assert "the solution is 0" in judged(sparse_control(0.11), u=zero, y=zero).message
    assert_rejected(sparse_control(0.11), u=1e-3 * target)
    assert_rejected(sparse_control(0.10), u=zero, y=zero)


SMALL = {
    "saddle": (lambda x: (x[0] - 1) ** 2 + casadi.cos(x[1]), lambda x: [], [1, np.pi], [1, 0]),
    "weak saddle": (
        lambda x: (x[0] - 1) ** 2 + 1e-9 * casadi.cos(x[1]),
        lambda x: [],
        [1, np.pi],
        [1, 0],
    ),
    "rising inflection": (
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 3,
        lambda x: [x >= 0],
        [1, 0],
        [1, 2],
    ),
    "falling inflection": (
        lambda x: (x[0] - 1) ** 2 - (x[1] - 2) ** 3,
        lambda x: [x <= 3],
        [1, 3],
        [1, 2],
    ),
    "tiny curvature": (
        lambda x: (x[0] - 1) ** 2 + 1e-16 * (x[1] - 2) ** 2,
        lambda x: [],
        [1, 2],
        [1, 5],
    ),
    "maximum on a circle": (lambda x: x[0], lambda x: [casadi.sumsqr(x) == 1], [-1, 0], [1, 0]),
    "face of minimisers": (casadi.sum1, lambda x: [x >= 0, x[0] + x[1] >= 3], [1, 2], [1, 2.001]),
    "tilted face": (
        lambda x: x[0] + (1 + 1e-7) * x[1],
        lambda x: [x >= 0, x[0] + x[1] >= 3],
        [3, 0],
        [1, 2],
    ),
    "circle of minimisers": (lambda x: (casadi.sumsqr(x) - 25) ** 2, lambda x: [], [3, 4], [0, 0]),
}


@pytest.mark.parametrize(("unit", "cost"), [(1e-6, 1e8), (1e4, 1e-10)])
@pytest.mark.parametrize("name", SMALL)
def test_only_a_minimiser_is_accepted(name, unit, cost):
    objective, constraints, right, wrong = SMALL[name]
    nlp = nlp_of(2, lambda x: cost * objective(x / unit), lambda x: constraints(x / unit))
    assert ("not unique" in judged(nlp, x=unit * np.array(right)).message) == ("minimisers" in name)
    assert_rejected(nlp, x=unit * np.array(wrong))


def test_ipopt_is_not_believed_when_it_starts_at_a_maximum():
    assert_rejected(nlp_of(3, lambda x: casadi.sum1(casadi.cos(x))), "local maximum or a saddle")


def test_a_null_space_does_not_hide_a_smooth_error():
    """A free beam may be moved and turned, but not bent."""
    n = 400
    t = np.linspace(0, 1, n)
    bend = n**2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    beam = nlp_of(n, lambda x: casadi.sumsqr(casadi_matrix(bend) @ x - bend @ t**4))
    assert "not unique" in judged(beam, x=t**4 - t + 2).message
    assert_rejected(beam, x=1.001 * t**4)


@pytest.mark.parametrize("seed", range(6))
def test_seeded_quadratic_programs_in_any_units(seed):
    """The solution is drawn first, with multipliers that are 0, small or large at its zeros."""
    random, size = np.random.default_rng(seed), 12
    modes = np.linalg.qr(random.normal(size=(size, size)))[0]
    root = np.logspace(0, -random.uniform(0, 4), size)[:, None] * modes
    unit, cost = 10.0 ** random.uniform(-8, 8, 2)
    solution = np.maximum(random.normal(size=size), 0)
    forces = (solution == 0) * random.choice([0, 1e-4, 1, 1e4], size)
    nlp = nlp_of(
        size,
        lambda x: (
            cost * (casadi.sumsqr(root @ (x / unit - solution)) + casadi.dot(forces, x / unit))
        ),
        lambda x: [x >= 0],
    )
    assert judged(nlp, x=unit * solution).residual < 1e-7
    assert_rejected(nlp, x=unit * (solution + 1e-3 * modes[-1] * (solution > 0)))
    assert judged(nlp).fields["x"] / unit == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_any_minimiser_of_a_singular_quadratic_program_is_accepted(seed):
    random = np.random.default_rng(seed)
    root, solution = random.normal(size=(4, 9)), np.maximum(random.normal(1, size=9), 0)
    hessian = root.T @ root
    nlp = nlp_of(
        9,
        lambda x: casadi.dot(x, hessian @ x) / 2 - casadi.dot(hessian @ solution, x),
        lambda x: [x >= 0],
    )
    assert "not unique" in judged(nlp, x=solution).message
    assert_rejected(nlp, x=solution + 1e-3 * np.abs(root[0]))


def test_groups_that_vanish_at_the_tip_of_a_cone():
    """The proximal map of a sum of norms shrinks each row. No multiplier exists at a row of 0."""
    points = np.array([[3.0, 4.0], [0.3, -0.1], [0.0, -2.0], [0.0, 0.0]])
    shrunk = np.array([[2.4, 3.2], [0, 0], [0, -1], [0, 0]])

    def nlp(_):
        opti = casadi.Opti()
        x, bound = opti.variable(4, 2), opti.variable(4)
        opti.minimize(casadi.sumsqr(x - points) / 2 + casadi.sum1(bound))
        opti.subject_to([casadi.sum2(x**2) <= bound**2, bound >= 0])
        opti.set_initial(bound, 1)
        return opti, {"x": x}

    assert judged(nlp, x=shrunk).residual < 1e-7
    assert judged(nlp).fields["x"] == pytest.approx(shrunk, abs=1e-5)
    assert_rejected(nlp, x=1.0001 * shrunk)


def test_an_answer_next_to_the_singularity_of_a_logarithm():
    solution = np.array([1 - 1e-6, 0.5, -1 + 1e-6])
    force = 2 * solution / (1 - solution**2)
    nlp = nlp_of(3, lambda x: -casadi.sum1(casadi.log(1 - x**2)) - casadi.dot(force, x))
    assert judged(nlp, x=solution).residual < 1e-8
    assert_rejected(nlp, x=solution - [0, 1e-3, 0])


def test_the_nlps_own_start_serves_if_ipopt_cannot_start_at_the_answer(monkeypatch):
    def nlp(_):
        opti = casadi.Opti()
        x, hidden = opti.variable(2), opti.variable()
        opti.minimize(casadi.sumsqr(x - casadi.DM([1, 2])) + hidden - casadi.log(hidden))
        opti.set_initial(hidden, 3)
        return opti, {"x": x}

    monkeypatch.setattr(minimiser, "completed", lambda _, x, given: np.where(given, x, -1.0))
    assert judged(nlp, x=[1, 2]).objective == pytest.approx(1)
    assert_rejected(nlp, "undecided", x=[1, 2.1])


def test_ipopt_continues_until_its_objective_agrees_too():
    """With no gradient at the start, nothing shows that the objective is small."""
    floor = np.linspace(-1, 1, 30)
    for cost in (1e-6, 1e-30):
        nlp = nlp_of(30, lambda x, cost=cost: cost * casadi.sumsqr(x), lambda x: [x >= floor])
        least = cost * np.sum(np.maximum(floor, 0) ** 2)
        assert judged(nlp).objective == pytest.approx(least, rel=5e-7, abs=0)


def test_an_unbounded_nlp_leaves_the_answer_undecided():
    assert_rejected(nlp_of(2, lambda x: x[0] ** 2 - (x[1] - 1) ** 2), "undecided", x=[0, 1])


@pytest.mark.parametrize("engine", ["cyipopt", "casadi"])
def test_a_nan_in_a_derivative_is_named(engine, monkeypatch):
    if engine == "casadi":
        monkeypatch.setattr(engines, "cyipopt", None)
    words = "a NaN .* usual cause is a norm"
    in_a_ball = nlp_of(3, lambda x: casadi.sum1(x), lambda x: [casadi.norm_2(x) <= 1])
    assert_rejected(in_a_ball, f"IPOPT: {words}")
    assert judged(in_a_ball, x=np.full(3, -(3**-0.5))).residual < 1e-8
    # Here the derivative is NaN all around the answer, so the judge's own runs meet it.
    kinked = nlp_of(2, casadi.sumsqr, lambda x: [casadi.sqrt(casadi.fmax(x, 0)) <= 1])
    assert_rejected(kinked, f"undecided.*{words}", x=[-1, -2])


def test_an_opti_variable_may_be_made_from_a_named_symbol():
    opti = casadi.Opti()
    u = opti.variable(casadi.MX.sym("u", 2))
    opti.minimize(casadi.sumsqr(u - casadi.DM([0.5, 2])))
    assert solve_nlp(lambda: opti, {}).fields["u"] == pytest.approx([0.5, 2])
    opti.set_domain(u, "integer")
    with pytest.raises(InputError, match="integer variables"):
        solve_nlp(lambda: opti, {})
