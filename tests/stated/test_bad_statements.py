"""Bad input to `Energy` and `Control` is refused by the argument's name."""

import re

import numpy as np
import pytest
from scipy import sparse
from stated_support import attempt, claimed, string

import ssncompare
from ssncompare import L1, Ball, Bounds, Control, Energy, GroupNorm, InputError

NODES, K, M = string(6)
PAIRS = np.arange(6) // 2
FLOATING = K - sparse.diags_array(K.sum(axis=1))
IN_TIME = {"mass": M, "steps": 3}


def energy(**changes):
    return Energy(**{"hessian": K, "load": M @ NODES, "weights": M} | changes)


def control(**changes):
    given = {"operator": K, "control": M, "target": NODES, "tracking": M, "weights": M}
    return Control(**given | {"alpha": 1e-3} | changes)


def with_entry(array, index, value):
    changed = array.toarray() if sparse.issparse(array) else np.array(array, dtype=float)
    changed[index] = value
    return changed


BAD_ENERGIES = [
    ({"hessian": K[:, :5]}, "hessian: .*square"),
    ({"hessian": sparse.csr_array(with_entry(K, (1, 2), np.nan))}, "hessian: .*NaN at entry 1, 2"),
    ({"hessian": with_entry(K, (1, 2), 0)}, "hessian: it is not symmetric"),
    ({"hessian": K - 20 * M}, "hessian: it is not positive definite"),
    ({"hessian": FLOATING}, "hessian: .*no minimiser"),
    ({"hessian": 1j * K}, "hessian: it is complex"),
    ({"hessian": "K"}, "hessian: expected numbers"),
    ({"load": np.ones(5)}, r"load: it has the shape \(5,\)"),
    ({"load": np.ones((2, 3))}, "load: it has the shape"),
    ({"load": with_entry(NODES, 3, np.inf)}, "load: it is infinite at entry 3"),
    ({"load": np.ma.masked_greater(NODES, 0.5)}, "load: it is NaN at entry 3"),
    ({"load": None}, "load: expected numbers"),
    ({"weights": np.ones(7)}, "weights: it has the shape"),
    ({"weights": with_entry(NODES, 0, 0)}, "weights: it must be positive definite"),
    ({"weights": K - 20 * M}, "weights: it is not positive definite"),
    ({"h": 0}, "h: it must be positive"),
    ({"points": np.ones((5, 2))}, "points: it has the shape"),
    ({"points": {"u": NODES}}, "points: there is no field 'u'"),
    ({"prolongation": np.ones((5, 2))}, "prolongation: it has the shape"),
    ({"terms": [(0, 1)]}, r"terms\[0\]: expected Bounds"),
    ({"terms": {"a": L1(1)}}, "terms: expected a list"),
    ({"terms": [Bounds()]}, "Bounds: give `lower`, `upper` or both"),
    ({"terms": [L1(1), Bounds(NODES, 0.5)]}, r"terms\[1\], Bounds: the bounds cross.*entry 3"),
    ({"terms": [Bounds(np.nan)]}, "lower: it is NaN"),
    ({"terms": [Bounds(upper=np.ones(5))]}, "upper: it has the shape"),
    ({"terms": [Bounds(lower=1), Bounds(upper=0)]}, r"terms\[\d\].*no minimiser"),
    ({"terms": [Bounds(lower=1), Ball(1, PAIRS)]}, r"terms\[\d\].*no minimiser"),
    ({"terms": [Bounds(lower=1, of=np.zeros((1, 6)))]}, "row 0 of `of` is zero"),
    ({"terms": [L1(-1)]}, "weight: it must not be negative"),
    ({"terms": [L1(np.inf)]}, "weight: it is infinite"),
    ({"terms": [L1(1, of=np.ones((2, 5)))]}, "of: it has the shape"),
    ({"terms": [L1(1, of="state")]}, "of: no term can act on 'state'"),
    ({"terms": [GroupNorm(NODES, PAIRS)]}, "weight: .*one for each group"),
    ({"terms": [GroupNorm(1, PAIRS + 1)]}, "groups: no entry has the number 0"),
    ({"terms": [GroupNorm(1, NODES)]}, "groups: expected whole numbers"),
    ({"terms": [Ball(1, PAIRS[:4])]}, "groups: it has the shape"),
    ({"terms": [Ball(-1, PAIRS)]}, "radius: it must not be negative"),
]
BAD_CONTROLS = [
    ({"operator": FLOATING}, "operator: it is singular"),
    ({"operator": with_entry(K, 2, 0)}, "operator: it is singular"),
    ({"control": M[:5]}, "control: it has the shape"),
    ({"target": np.ones((3, 6))}, "target: it has the shape"),
    ({"target": np.nan}, "target: it is NaN"),
    ({"tracking": -M}, "tracking: .*not convex"),
    ({"tracking": with_entry(M, (2, 2), 0)}, "tracking: .*not convex"),
    ({"tracking": sparse.triu(M)}, "tracking: it is not symmetric"),
    ({"alpha": -1}, "alpha: it must not be negative"),
    ({"alpha": NODES}, "alpha: expected one number"),
    ({"alpha": 0, "tracking": 0}, "alpha: .*nothing determines"),
    ({"control": M[:, :3]}, "weights: it has the shape"),
    ({"terms": [L1(1, of="adjoint")]}, "of: no term can act on 'adjoint'"),
    ({"terms": [L1(1, of={"state": 1, "control": M[:2]})]}, "of: its products cannot be added"),
    ({"mass": M}, "steps: a problem in time needs both"),
    ({"steps": 3}, "mass: a problem in time needs both"),
    ({"initial": 1}, "initial: it has no effect"),
    ({"horizon": 2}, "horizon: it has no effect"),
    (IN_TIME | {"steps": 2.5}, "steps: expected a whole number"),
    (IN_TIME | {"horizon": 0}, "horizon: it must be positive"),
    (IN_TIME | {"mass": M[:5]}, "mass: it has the shape"),
    (IN_TIME | {"mass": -K / 3}, "mass . τ · operator: it is singular"),
    (IN_TIME | {"initial": np.ones(5)}, "initial: it has the shape"),
    (IN_TIME | {"load": np.ones((4, 6))}, "load: .*a row for each step"),
    (IN_TIME | {"target": np.ones((6, 3))}, "target: .*a row for each step"),
]


@pytest.mark.parametrize(
    ("make", "changes", "message"),
    [(energy, *case) for case in BAD_ENERGIES] + [(control, *case) for case in BAD_CONTROLS],
    ids=lambda value: re.sub(r"\W+", "-", value) if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_its_name(make, changes, message):
    with pytest.raises(InputError, match=message):
        make(**changes)


def test_a_study_refuses_it_before_any_solver_runs():
    calls = []
    model = ssncompare.Model(lambda n: energy(load=np.nan), sizes=[6], solvers={"a": calls.append})
    with pytest.raises(InputError, match="n = 6: Energy: load: it is NaN"):
        ssncompare.solve(model)
    assert calls == []


MEAN = np.full((1, 6), 1 / 6)
INFEASIBLE = {
    "mean": energy(terms=[Bounds(upper=0), Bounds(lower=0.1, of=MEAN)]),
    "slopes": energy(terms=[Bounds(lower=NODES), Ball(0.1, PAIRS, of=K / 7)]),
    "state": control(terms=[Bounds(-1, 1), Bounds(lower=0.5, of="state")]),
    "in time": control(terms=[Ball(1, PAIRS), Bounds(lower=0.5, of={"state": MEAN})], **IN_TIME),
}


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_constraints_that_exclude_each_other_end_with_a_checked_certificate(name, solver):
    run = attempt(INFEASIBLE[name], solver=solver)
    assert run.status == "infeasible"
    assert "terms[0] and terms[1]" in run.message and "has checked a certificate" in run.message


def test_a_false_claim_of_infeasibility_is_refuted():
    def gives_up(_):
        return ssncompare.Result({}, 1, ssncompare.Status.INFEASIBLE)

    run = attempt(energy(terms=[Bounds(upper=0.01, of=MEAN)]), solver=gives_up)
    assert run.status == "diverged" and "the judge has found the solution" in run.message


@pytest.mark.parametrize(
    ("fields", "message"),
    [({"u": NODES}, "must return the field 'control'"), ({"control": NODES[:5]}, "has the shape")],
)
def test_an_answer_in_the_wrong_form_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        claimed(control(), **fields)
