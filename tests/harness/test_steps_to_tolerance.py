"""The column iterations_to_tolerance, and IPOPT's stop where it only stirs rounding errors."""

import itertools
import time
from contextlib import closing

import casadi
import numpy as np
import pytest
import stated_support
from scipy import sparse
from support import attempt, solved, studied, true_error

import ssncompare
from ssncompare.linalg import iterates as kept
from ssncompare.linalg.kernels import solver_clock
from ssncompare.linalg.work import count_factorisation
from ssncompare.nlp.engines import cyipopt
from ssncompare.nlp.ipopt import solve_nlp
from ssncompare.nlp.stagnation import Stagnation
from ssncompare.study.plan.runs import plan_cases
from ssncompare.study.run.solving import solve_and_judge

ENGINES = ["casadi", *(["cyipopt"] if cyipopt and cyipopt.IPOPT_VERSION >= (3, 14) else [])]


def run_of(model, name, engine=None):
    (case,) = plan_cases([model], solvers=[name])
    return solve_and_judge(case, case.solvers[0], model.sizes[0], engine)


@pytest.mark.parametrize(
    ("model", "n", "solver", "engine"),
    [
        ("torsion", 12, "al", None),
        ("bingham-duct", 8, "ssn", None),
        ("sparse-control", 16, "ssn", None),
        ("state-constrained-control", 8, "ssn", None),
        ("dirichlet-control", 6, "ssn", None),
        ("minimum-effort", 8, "ssn", None),
        ("l1-deconvolution", 32, "ssn", None),
        *((m, 8, "casadi", e) for m in ("sparse-control", "denoising") for e in ENGINES),
    ],
)
def test_a_solver_cut_off_at_that_step_is_within_the_limit_and_not_before(model, n, solver, engine):
    run = solved(model, n, solver, engine=engine)
    key = "options.ipopt.max_iter" if engine else "options.ssn.max_iterations"
    steps = run.iterations_to_tolerance
    before, at = (attempt(model, n, solver, {key: k}, engine) for k in (steps - 1, steps))
    assert true_error(before, run) > 1e-5 >= true_error(at, run)


@pytest.mark.parametrize(
    ("model", "n", "solver"),
    [
        ("torsion", 32, "ssn-nested"),
        ("torsion", 8, "pdas"),
        ("bingham-duct", 4, "uzawa"),
        ("sparse-control", 6, "al"),
        ("semilinear-control", 6, "ssn"),
        ("mixed-constraint", 6, "ssn"),
        ("measure-control", 8, "ssn"),
        ("minimum-effort", 6, "ssn-paper"),
        ("minimal-invasion", 16, "ssn"),
        ("l1-deconvolution", 32, "ssn-paper"),
        ("double-integrator", 16, "ssn"),
        ("fuel-and-time", 16, "ssn"),
        ("denoising", 4, "pyomo"),
    ],
)
def test_the_other_methods_have_the_count(model, n, solver):
    run = solved(model, n, solver)
    assert 0 < run.iterations_to_tolerance <= run.result.iterations


def test_the_summary_has_a_verdict_on_it():
    study = studied("sparse-control", sizes=[8, 16, 32], solvers=["ssn"])
    counts = study.runs["iterations_to_tolerance"].tolist()
    expected = ssncompare.verdict([8, 16, 32], counts).name
    assert study.summary["verdict_to_tolerance"].tolist() == [expected]


def squares(n):
    return np.linspace(1, 4, n)


def roots_nlp(a):
    opti = casadi.Opti()
    x = opti.variable(len(a))
    opti.minimize(casadi.sum1(x**3 / 3 - a * x))
    opti.subject_to(x >= 0.5)
    opti.set_initial(x, 3)
    return opti, {"x": x}


def heron(a, name="x"):
    return ssncompare.semismooth_newton(
        lambda u: {name: u[name] ** 2 - a},
        lambda u: {(name, name): sparse.diags_array(2 * u[name])},
        {name: np.ones(len(a))},
        tolerance=1e-14,
    )


def with_solver(solver):
    return ssncompare.Model(squares, sizes=[5], solvers={"mine": solver}, nlps={"nlp": roots_nlp})


def test_a_solver_on_our_loop_has_it():
    """From 1, Heron's errors for √4 are 0.5, 0.05, 6e-4, 9e-8 and 2e-15."""
    run = run_of(with_solver(heron), "mine")
    assert (run.iterations_to_tolerance, run.result.iterations) == (4, 5)


def test_it_is_empty_where_the_unknowns_are_not_the_answer():
    def renamed(a):
        result = heron(a, "y")
        return ssncompare.Result({"x": result.fields["y"]}, result.iterations)

    run = run_of(with_solver(renamed), "mine")
    assert run.status == "converged"
    assert run.iterations_to_tolerance is None


@pytest.mark.parametrize(
    ("errors", "expected"),
    [([1, 1e-3, 1e-7, 0], 2), ([1, 0, 1e-3, 0], 3), ([0, 0, 0, 0], 0), ([], None)],
)
def test_iterates_that_a_solver_hands_over_must_stay_within_the_limit(errors, expected):
    def solver(a):
        iterates = [{"x": np.sqrt(a) + error} for error in errors]
        return ssncompare.Result({"x": np.sqrt(a)}, 3, iterates=iterates)

    assert run_of(with_solver(solver), "mine").iterations_to_tolerance == expected


@pytest.mark.parametrize(
    ("iterates", "words"), [([{}], "returns 1 iterates"), ([np.ones(5)] * 2, "dict of fields")]
)
def test_iterates_of_the_wrong_number_or_kind_are_refused(iterates, words):
    model = with_solver(lambda a: ssncompare.Result({"x": np.sqrt(a)}, 1, iterates=iterates))
    run = run_of(model, "mine")
    assert run.status == "crashed"
    assert words in run.message


@pytest.mark.parametrize("engine", ENGINES)
def test_ipopt_has_it_on_a_users_nlp(engine):
    run = run_of(with_solver(heron), "nlp", engine)
    assert 0 < run.iterations_to_tolerance < run.result.iterations


def test_keeping_an_iterate_costs_the_solver_neither_time_nor_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr("ssncompare.linalg.kernels._stopped_seconds", 0.0)

    def costly():
        now[0] += 100
        count_factorisation()
        return {"x": 1}

    with closing(kept.Iterates()) as iterates, kept.keeping(iterates) as work:
        began = solver_clock()
        kept.keep_iterate(costly)
        assert solver_clock() - began == pytest.approx(0, abs=1e-9)
        assert work.factorisations == 0
        assert list(iterates.backwards()) == [(0, {"x": 1})]


def test_the_count_is_empty_if_the_kept_iterates_do_not_reach_back(monkeypatch):
    monkeypatch.setattr(kept, "_FILE_BYTES", 1)  # Two iterates are kept.
    assert solved("torsion", 8, "pdas").iterations_to_tolerance > 0  # Its last step is exact.
    assert solved("bingham-duct", 4, "uzawa").iterations_to_tolerance is None


def test_a_full_disk_does_not_cost_the_answer(monkeypatch):
    def full():
        raise OSError("no space left")

    monkeypatch.setattr(kept.tempfile, "TemporaryFile", full)
    assert solved("torsion", 8).iterations_to_tolerance is None


def test_only_short_steps_that_do_not_shrink_are_stagnation():
    def stops(changes):
        watch, points = Stagnation(), itertools.accumulate([1.0, *changes])
        return [k for k, x in enumerate(points) if watch.reached(np.array([x]))]

    assert stops([1e-9] * 10) == [3, 9]
    assert stops([1e-8 * 0.3**k for k in range(10)]) == []
    assert stops([1e-9, 1e-9, 1e-3] * 4) == []


def noisy_nlp():
    """Rounding keeps the gradient far above this tolerance."""
    random, nlp = np.random.default_rng(0), ssncompare.CasadiNlp()
    matrix = random.normal(size=(30, 30)) * np.logspace(0, 3, 30)
    x = nlp.variable(30, name="x")
    nlp.objective = casadi.sumsqr(matrix @ x - matrix @ np.linspace(1, 2, 30) + 1e-3)
    nlp.options = {"tol": 1e-20, "tiny_step_tol": 0.0, "max_iter": 40}
    nlp.options |= {"accept_every_trial_step": "yes"}
    return nlp


@pytest.mark.parametrize("engine", ENGINES)
def test_ipopt_stops_stirring_rounding_errors_only_at_an_accepted_answer(engine):
    accepted = solve_nlp(noisy_nlp, {}, engine, lambda _: 0.0, ours=True)
    assert accepted.converged
    assert accepted.iterations < 10
    assert "no longer changed" in accepted.message
    rejected = solve_nlp(noisy_nlp, {}, engine, lambda _: 1.0, ours=True)
    assert rejected.status == "max-iterations"
    assert accepted.fields["x"] == pytest.approx(rejected.fields["x"], rel=1e-9)
    told = solve_nlp(noisy_nlp, {"max_iter": 20}, engine, lambda _: 0.0, ours=True)
    assert told.iterations == 20


def stated(kind):
    x, stiffness, mass = stated_support.string(15)
    weights, wave = mass.sum(axis=1), np.sin(7 * x)
    if kind == "energy":
        terms = [ssncompare.Bounds(lower=-0.05)]
        return ssncompare.Energy(hessian=stiffness, load=9 * mass @ wave, weights=mass, terms=terms)
    return ssncompare.Control(
        operator=stiffness,
        control=weights,
        target=wave,
        tracking=weights,
        alpha=0 if kind == "bang-bang" else 1e-3,
        weights=mass if kind == "mass matrix" else weights,
        terms=[ssncompare.Bounds(lower=-5, upper=5)],
    )


@pytest.mark.parametrize("kind", ["energy", "control", "mass matrix", "bang-bang"])
def test_users_statements_have_it_on_both_sides(kind):
    assert stated_support.solved(stated(kind), 1, "casadi").iterations_to_tolerance > 0
    run = stated_support.solved(stated(kind))
    steps, key = run.iterations_to_tolerance, "options.ssn.max_iterations"
    before, at = (stated_support.attempt(stated(kind), **{key: k}) for k in (steps - 1, steps))
    assert true_error(before, run) > 1e-5 >= true_error(at, run)
