"""A user's answer to a statement is accepted if it is right, and only then."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from stated_support import attempt, claimed, example, solved, string

from ssncompare import L1, Ball, Bounds, Control, Energy, GroupNorm
from ssncompare.linalg.direct import LU, Cholesky

NODES, K, M = string(24)
LUMPED, PAIRS, LEFT = M.sum(axis=1), np.arange(24) // 2, sparse.diags_array(1.0 * (NODES < 0.5))
SLOPES = 25 * (sparse.eye_array(25, 24) - sparse.eye_array(25, 24, k=-1))
WAVE, MEANS = np.sin(2 * np.pi * NODES), sparse.kron(sparse.eye_array(3), np.full((1, 8), 1 / 8))


def control(**changes):
    given = {"operator": K, "control": M, "target": WAVE / 10, "tracking": M, "weights": LUMPED}
    return Control(**given | {"alpha": 1e-4, "terms": [Bounds(-3, 3)]} | changes)


def energy(*terms, level=0.0):
    return Energy(K, M @ (40 * WAVE) + K @ np.full(24, level), terms, weights=M)


STATEMENTS = {
    "obstacle": energy(Bounds(upper=0.5)),
    "offset": energy(Bounds(upper=1e4 + 0.5), level=1e4),
    "bounded slopes": energy(Ball(3, np.arange(25), of=SLOPES)),
    "total variation": energy(L1(0.05, of=SLOPES), Bounds(lower=-0.3)),
    "bounded control": control(),
    "consistent mass": control(weights=M, terms=[Bounds(-3, 3), L1(1e-4 * LUMPED)]),
    "groups": control(terms=[GroupNorm(1e-5, PAIRS), Bounds(-3, 3)]),
    "state bound": control(terms=[Bounds(upper=0.05, of="state")]),
    "partly observed": control(tracking=LEFT @ M @ LEFT, alpha=1e-7),
    "three means": control(tracking=MEANS.T @ MEANS, alpha=1e-6),
    "state with an offset": control(load=K @ np.full(24, 300), target=300 + WAVE / 10),
    "in time": control(mass=M, steps=4, terms=[Bounds(upper=0.05, of="state"), Bounds(-3, 3)]),
    "no cost": control(alpha=0),
    "no cost, partly observed": control(alpha=0, tracking=LEFT @ M @ LEFT),
    "no cost, three means": control(alpha=0, tracking=MEANS.T @ MEANS, terms=[Bounds(-1, 2)]),
    "no cost, sparse": control(alpha=0, terms=[L1(3e-4 * LUMPED), Bounds(-30, 30)]),
    "no cost, in a ball": control(alpha=0, terms=[Ball(4, PAIRS)]),
}


def primal(run):
    name = run.problem.primal_name
    return name, run.result.fields[name]


@pytest.mark.parametrize("name", STATEMENTS)
def test_one_field_is_accepted_if_it_is_right_and_rejected_if_it_is_off(name):
    run = solved(statement := STATEMENTS[name])
    key, right = primal(run)
    alone = claimed(statement, **{key: right})
    assert alone.status == "converged" and alone.error_bound <= 1e-5
    assert alone.objective == pytest.approx(run.objective, rel=1e-9)
    spike = 1.0 * (np.arange(24) == 5)
    for change in (-right + right.mean(), np.ones(24), np.cos(np.pi * np.arange(24)), spike):
        effect = run.problem.compared({key: right + change}).distance(run.sample)
        wrong = right + 1e-4 * run.scale.size / effect * change
        assert claimed(statement, **{key: wrong}).status == "inaccurate"
        assert claimed(statement, **run.result.fields | {key: wrong}).status == "inaccurate"


@pytest.mark.parametrize("name", STATEMENTS)
def test_the_solution_of_another_problem_is_rejected_with_all_its_fields(name):
    statement = STATEMENTS[name]
    if isinstance(statement, Control):
        other = replace(statement, control=1.01 * M)
    else:
        other = replace(statement, load=statement.load + M @ NODES)
    assert claimed(statement, **solved(other).result.fields).status == "inaccurate"


@pytest.mark.parametrize("field", ["state", "adjoint"])
def test_a_wrong_field_beside_the_right_control_is_rejected(field):
    fields = solved(control()).result.fields
    run = claimed(control(), **fields | {field: 1.0001 * fields[field]})
    assert run.status == "inaccurate" and f"{field} equation" in run.message


HIDDEN = 1.0 * (np.arange(24) == 20)
"""Under the operator 1, the tracking term on the left half cannot see this control."""


@pytest.mark.parametrize(
    "terms",
    [
        [Bounds(-1, 1), Bounds(upper=0.5, of="state")],
        [Bounds(-1, 0.5)],
        [Bounds(-1, 1), Ball(0.5, PAIRS)],
        [Bounds(-1, 1), Bounds(upper=0.5, of=sparse.eye_array(24) + sparse.eye_array(24, k=1))],
        [Bounds(-1, 1), L1(1e-3 * LUMPED)],
    ],
)
def test_without_a_cost_a_fault_that_the_tracking_term_cannot_see_is_rejected(terms):
    statement = control(operator=np.ones(24), control=1, tracking=LEFT, alpha=0, terms=terms)
    right = solved(statement).result.fields["control"]
    assert claimed(statement, control=right).status == "converged"
    assert claimed(statement, control=right + 0.501 * HIDDEN).status == "inaccurate"


def test_without_a_cost_a_huge_hidden_control_does_not_excuse_a_violation():
    terms = [Bounds(upper=0.5, of="state"), Bounds(upper=0.6)]
    statement = control(operator=np.ones(24), control=1, tracking=LEFT, alpha=0, terms=terms)
    right, huge = solved(statement).result.fields["control"], -1e7 * np.roll(HIDDEN, 2)
    for violation in (0.55, 0.7):
        assert claimed(statement, control=right + violation * HIDDEN + huge).status == "inaccurate"


@pytest.mark.parametrize(
    ("statement", "level"),
    [
        (energy(L1(100 * LUMPED)), 0.0),
        (energy(L1(1.0, of=SLOPES)), 0.0),
        (energy(Bounds(lower=7)), 7.0),
        (control(terms=[L1(LUMPED)]), 0.0),
        (control(terms=[Bounds(lower=50)]), 50.0),
        (control(terms=[Ball(0, PAIRS, of="state")]), 0.0),
    ],
)
def test_a_constant_solution_is_accepted_and_a_ripple_on_it_is_not(statement, level):
    if level == 7:
        statement = replace(statement, load=-M @ (1 + NODES))
    key = primal(solved(statement))[0]
    run = claimed(statement, **{key: np.full(24, level)})
    assert run.status == "converged" and "constant" in run.message
    ripple = 1e-5 * (1 + WAVE)
    assert claimed(statement, **{key: level + ripple}).status == "inaccurate"


def test_a_control_that_total_variation_holds_rigid_is_proved_constant_and_no_other():
    target = sparse.linalg.spsolve(K, M @ (1 + WAVE))
    given = {"target": target, "alpha": 1e-6, "terms": [L1(1.0, of=SLOPES.tocsr()[1:-1])]}
    run = solved(control(**given))
    fields = run.result.fields
    response = sparse.linalg.spsolve(K, M @ np.ones(24))
    level = response @ M @ target / (response @ M @ response + 1e-6 * LUMPED.sum())
    assert fields["control"] == pytest.approx(level, rel=1e-8) and "constant" in run.message
    # Just below the largest multiplier, the solution has a small jump.
    weight = (1 - 1e-9) * np.abs(fields["multiplier_0"]).max()
    barely = control(**given | {"terms": [L1(weight, of=SLOPES.tocsr()[1:-1])]})
    assert claimed(barely, control=np.full(24, level)).status == "inaccurate"


def test_zero_is_rejected_where_the_solution_is_merely_small():
    threshold = np.abs(M @ sparse.linalg.spsolve(K, M @ WAVE / 10) / LUMPED).max()
    statement = control(terms=[L1((1 - 1e-6) * threshold * LUMPED)])
    assert claimed(statement, control=np.zeros(24)).status == "inaccurate"


@pytest.mark.parametrize("scale", [1e-9, 1e-12])
def test_a_tiny_violation_with_a_huge_multiplier_is_rejected(scale):
    """The first row is far from its bound, and the second is in much smaller units."""
    rows = sparse.diags_array([1, scale]) @ MEANS.tocsr()[[2, 0]]
    free = solved(energy()).result.fields["x"]
    statement = energy(Bounds(upper=[1, 0.9 * (rows @ free)[1]], of=rows))
    assert claimed(statement, x=free).status == "inaccurate"


def test_a_solver_cannot_change_the_problem_that_it_is_judged_by():
    def tampers(problem):
        problem.target *= 2
        return solved(replace(problem)).result

    assert attempt(control(), solver=tampers).status == "inaccurate"


def with_a_state_bound(n):
    stated = example("poisson_control")["build"](n)
    return replace(stated, terms=[*stated.terms, Bounds(upper=0.9, of="state")])


@pytest.mark.parametrize(
    ("build", "n"),
    [
        (example("poisson_control")["build"], 16),
        (example("elastoplastic_torsion")["build"], 16),
        (with_a_state_bound, 16),
    ],
)
def test_judging_a_right_answer_takes_a_few_factorisations(build, n, monkeypatch):
    (key, right), statement, made = primal(solved(build, n)), build(n), []

    def counted(original):
        return lambda *arguments, **options: made.append(1) or original(*arguments, **options)

    monkeypatch.setattr(Cholesky, "factorise", counted(Cholesky.factorise))
    monkeypatch.setattr(LU, "__init__", counted(LU.__init__))
    assert claimed(statement, **{key: right}).status == "converged"
    assert 1 <= len(made) <= 8
