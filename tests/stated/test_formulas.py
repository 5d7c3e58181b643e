"""The statements mean what the manual prints, and a flipped sign in a term cannot hide.

The reference is a dense model of the printed formulas, which SciPy's SLSQP minimises.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from stated_support import attempt, solved, string

from ssncompare import L1, Ball, Bounds, Control, Energy, GroupNorm
from ssncompare.nlp import statements
from ssncompare.statement.terms.base import ProximalMap

NODES, *MATRICES = string(4)
K, M = (each.toarray() for each in MATRICES)
PAIRS, DIFFERENCES = np.array([0, 1, 0, 1]), np.eye(4) - np.eye(4, k=1)


def least(objective, size, slack):
    """The minimiser subject to slack(x) ≥ 0, and its value. Norms must be smooth there."""
    constraints, options = {"type": "ineq", "fun": slack}, {"ftol": 1e-13, "maxiter": 100}
    found = minimize(
        objective, np.full(size, 0.1), jac="3-point", constraints=constraints, options=options
    )
    assert np.abs(slack(found.x)).min() < 1e-9
    return found.x, found.fun


def lengths(v):
    return np.hypot(v[..., :2], v[..., 2:])


@pytest.mark.parametrize("solver", ["ssn", "casadi", "pyomo"])
def test_an_energy_with_all_terms(solver):
    load = np.array([9.0, -14.0, 3.0, 8.0])

    def objective(x):
        costs = NODES @ np.abs(x) + np.array([0.5, 0.2]) @ lengths(DIFFERENCES @ x)
        return x @ K @ x / 2 - load @ x + costs

    x, value = least(objective, 4, lambda x: np.r_[x + 0.3, 0.8 - lengths(x)])
    terms = [
        L1(NODES),
        GroupNorm([0.5, 0.2], PAIRS, of=DIFFERENCES),
        Bounds(-0.3),
        Ball(0.8, PAIRS),
    ]
    run = solved(Energy(K, load, terms, weights=M), solver=solver)
    assert run.objective == pytest.approx(value, rel=1e-6)
    assert run.result.fields["x"] == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize("solver", ["ssn", "casadi", "pyomo"])
@pytest.mark.parametrize("steps", [0, 3])
def test_a_control_problem_with_rows_for_each_step(steps, solver):
    random, rows = np.random.default_rng(1), steps or 1
    operator, control = K / 5 + np.eye(4, k=1) / 3, M + np.eye(4, k=-1) / 10
    target, load = 3 * random.normal(size=(rows, 4)), random.normal(size=(rows, 4)) / 5
    initial, upper, tau = random.normal(size=4), random.uniform(0.1, 0.4, (rows, 4)), 0.7 / rows
    tracking, mass = np.outer(NODES, NODES) + np.diag([1.0, 0, 0, 0.5]), 2 * M + np.diag(NODES)

    def states(u):
        found = [initial]
        for forcing in load + u @ control.T:
            inertia = mass / tau if steps else 0 * mass
            found.append(np.linalg.solve(inertia + operator, forcing + inertia @ found[-1]))
        return np.array(found[1:])

    def objective(flat):
        u = flat.reshape(rows, 4)
        misfit = states(u) - target
        total = np.sum(misfit @ tracking * misfit) / 2 + 0.1 * np.sum(u @ M * u) / 2
        total += 1e-3 * np.abs(u).sum() + 0.02 * lengths(states(u)).sum()
        return tau * total if steps else total

    def slack(flat):
        u = flat.reshape(rows, 4)
        return np.r_[np.ravel(upper - states(u) - 0.05 * u), np.ravel(6 - lengths(u))]

    u, value = least(objective, 4 * rows, slack)
    in_time = {"mass": mass, "steps": steps, "horizon": 0.7, "initial": initial} if steps else {}
    terms = [
        L1(1e-3),
        GroupNorm(0.02, PAIRS, of="state"),
        Bounds(upper=upper, of={"state": 1, "control": 0.05}),
        Ball(6, PAIRS),
    ]
    given = {"operator": operator, "control": control, "target": target, "tracking": tracking}
    statement = Control(**given, load=load, alpha=0.1, weights=M, terms=terms, **in_time)
    fields = (run := solved(statement, solver=solver)).result.fields
    assert run.objective == pytest.approx(value, rel=1e-6)
    assert fields["control"].ravel() == pytest.approx(u, abs=1e-3)
    assert fields["state"].ravel() == pytest.approx(states(u.reshape(rows, 4)).ravel(), abs=1e-3)


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize("steps", [None, 3])
def test_the_adjoint_and_the_multipliers_have_the_printed_signs(steps, solver):
    given = {"operator": K + np.eye(4, k=1), "control": M, "target": NODES, "tracking": M}
    in_time = {"mass": M, "steps": steps} if steps else {}
    terms = [Bounds(upper=0.2, of="state"), Bounds(upper=3)]
    statement = Control(**given, alpha=1e-3, weights=NODES, terms=terms, **in_time)
    fields = solved(statement, solver=solver).presented()[0]
    names = "state", "control", "adjoint", "multiplier_0", "multiplier_1"
    y, u, p, on_state, on_control = (np.atleast_2d(fields[name]) for name in names)
    tau, inertia = (1 / steps, M) if steps else (1, 0 * M)
    change = (p - np.vstack([p[1:], np.zeros(4)])) @ inertia
    adjoint = change + tau * p @ given["operator"] - tau * (NODES - y) @ M + on_state
    assert adjoint == pytest.approx(0 * p, abs=1e-7)
    assert tau * (1e-3 * NODES * u - p @ M) + on_control == pytest.approx(0 * p, abs=1e-7)
    assert min(on_state.max(), on_control.max()) > 1e-5


TERMS = {
    Bounds: Bounds(-0.3, 0.5, of=DIFFERENCES),
    L1: L1(2.0, of=DIFFERENCES),
    GroupNorm: GroupNorm(2.0, PAIRS, of=DIFFERENCES),
    Ball: Ball(0.5, PAIRS, of=DIFFERENCES),
}


def flipped(original):
    return lambda *arguments: -original(*arguments)


def run_with(kind, solver):
    statement = Energy(K, [9.0, -14.0, 3.0, 8.0], [replace(TERMS[kind])], weights=M)
    with np.errstate(all="ignore"):
        return attempt(statement, solver=solver, **{"options.ssn.max_iterations": 40})


@pytest.mark.parametrize("kind", TERMS)
def test_the_terms_for_the_flipped_signs_are_active(kind):
    for solver in ("ssn", "casadi"):
        run = run_with(kind, solver)
        assert run.status == "converged"
        assert np.abs(run.result.fields["multiplier_0"]).max() > 1


@pytest.mark.parametrize("kind", TERMS)
def test_a_flipped_sign_in_a_proximal_map_fails_a_run(kind, monkeypatch):
    """Newton's method reads the multiplier, for which a term may have a formula of its own."""
    name = "step" if kind.next_multiplier is ProximalMap.next_multiplier else "next_multiplier"
    monkeypatch.setattr(kind, name, flipped(getattr(kind, name)))
    assert run_with(kind, "ssn").status != "converged"


@pytest.mark.parametrize("kind", TERMS)
def test_a_flipped_sign_in_a_conjugate_fails_a_run(kind, monkeypatch):
    """A norm's conjugate is 0 or infinite, so there the sign of the weight is flipped."""
    original = kind.conjugate

    def of_negative_weight(self, multiplier):
        return original(replace(self, weight=-self.weight), multiplier)

    is_norm = kind in (L1, GroupNorm)
    monkeypatch.setattr(kind, "conjugate", of_negative_weight if is_norm else flipped(original))
    assert run_with(kind, "ssn").status != "converged"


@pytest.mark.parametrize("kind", TERMS)
def test_a_flipped_sign_in_a_reformulation_fails_a_run(kind, monkeypatch):
    """In the first entry of v, the first variable gets the wrong sign."""
    original = statements.reformulate

    def faulty(term, program, v):
        blocks = {x: block.copy() for x, block in v.blocks.items()}
        for block in blocks.values():
            block.data[0] *= -1
        return original(term, program, replace(v, blocks=blocks))

    monkeypatch.setattr(statements, "reformulate", faulty)
    assert run_with(kind, "casadi").status != "converged"
