"""Each term's proximal map, derivative and conjugate, against its definition and each other."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from ssncompare.judge.certificate import fenchel_gap
from ssncompare.linalg.operators import Identity
from ssncompare.newton.pieces import multiplier_piece
from ssncompare.statement.joint import JointTerms
from ssncompare.statement.part import Part
from ssncompare.statement.terms.base import ProximalMap
from ssncompare.statement.terms.maximum_norm import MaximumNorm
from ssncompare.statement.terms.piecewise import L1, Bounds, Multibang
from ssncompare.statement.terms.radial import Ball, GroupNorm

SIZE = 6
KINDS = ["bounds", "l1", "multibang", "group norm", "ball", "maximum norm"]
each_term = pytest.mark.parametrize(("kind", "seed"), [(k, s) for k in KINDS for s in range(5)])


def sizes(random, count):
    """Positive numbers, and some zeros."""
    return 10 ** random.uniform(-1, 0.5, count) * (random.random(count) > 0.2)


def draw_term(kind, random, size=SIZE):
    groups = random.permutation(np.arange(size) % (count := max(size // 2, 1)))
    if kind == "bounds":
        lower, upper = -sizes(random, size), sizes(random, size)
        lower[random.random(size) < 0.2], upper[random.random(size) < 0.2] = -np.inf, np.inf
        return Bounds(lower, upper)
    if kind == "l1":
        return L1(sizes(random, size))
    if kind == "multibang":
        return Multibang(sizes(random, size), [-1.5, -0.2, 0.0, 2.0])
    if kind == "maximum norm":
        return MaximumNorm(0.7, size)
    return (GroupNorm if kind == "group norm" else Ball)(sizes(random, count), groups)


def draw(kind, seed):
    """A term, v, a multiplier, a curvature and a direction."""
    random = np.random.default_rng([KINDS.index(kind), seed])
    term = draw_term(kind, random)
    curvature = term.partition.spread(
        10 ** random.uniform(-1, 1, SIZE)[: term.partition.count or SIZE]
    )
    v, multiplier, change = random.normal(0, 1.5, (3, SIZE))
    return term, v, multiplier, curvature, change


def least_value(function, start):
    """By a search that knows nothing of the terms' formulas but their values."""
    return minimize(function, start, method="Powell", options={"xtol": 1e-6, "maxfev": 200}).fun


@each_term
def test_no_point_beats_the_proximal_one(kind, seed):
    term, v, multiplier, curvature, change = draw(kind, seed)

    def objective(point):
        point = term.project(point)
        return term.value(point).sum() - multiplier @ point + curvature @ (point - v) ** 2 / 2

    best = term.prox(v, multiplier, curvature)
    assert term.project(best) == pytest.approx(best, abs=1e-14)
    assert objective(best) <= least_value(objective, best + 0.01 * change) + 1e-12
    assert term.step(v, multiplier, curvature) == pytest.approx(best - v, abs=1e-13)


@each_term
def test_moreaus_identity(kind, seed):
    """The next multiplier is λ + c (v − p), and it is the conjugate's proximal point."""
    term, v, multiplier, curvature, change = draw(kind, seed)
    best = term.next_multiplier(v, multiplier, curvature)
    expected = ProximalMap.next_multiplier(term, v, multiplier, curvature)
    assert best == pytest.approx(expected, abs=1e-13)

    def objective(other):
        other = term.project_multiplier(other)
        distance = (other - multiplier) ** 2 / (2 * curvature)
        return term.conjugate(other).sum() - other @ v + distance.sum()

    assert objective(best) <= least_value(objective, best + 0.01 * change) + 1e-12


@each_term
def test_fenchels_inequality_is_sharp_at_a_proximal_pair(kind, seed):
    term, v, multiplier, curvature, _ = draw(kind, seed)
    point, dual = term.project(v), term.project_multiplier(multiplier)
    expected = term.value(point).sum() + term.conjugate(dual).sum() - dual @ point
    assert -1e-14 <= expected < np.inf
    assert fenchel_gap(term, point, dual) == pytest.approx(expected, abs=1e-12)
    point = term.project(term.prox(v, multiplier, curvature))
    dual = term.project_multiplier(term.next_multiplier(v, multiplier, curvature))
    assert term.value(point).sum() + term.conjugate(dual).sum() == pytest.approx(dual @ point)


@each_term
def test_the_derivative_matches_differences(kind, seed):
    term, v, multiplier, curvature, change = draw(kind, seed)
    ahead, behind = (term.prox(v + t * change, multiplier, curvature) for t in (1e-6, -1e-6))
    derivative = term.derivative(v, multiplier, curvature)
    assert derivative @ change == pytest.approx((ahead - behind) / 2e-6, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS[:5])
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("carry", [False, True])
def test_a_piece_predicts_the_multiplier_after_a_short_step(kind, seed, carry):
    term, v, multiplier, curvature, change = draw(kind, seed)
    piece = multiplier_piece(term, Identity(SIZE), curvature, 0.3).at(v, multiplier, 2.0)
    piece = piece.moved(np.zeros(SIZE), piece.multiplier)
    predicted = piece.predicted(piece.derivative(carry), 1e-6 * change)
    assert predicted == pytest.approx(piece.multiplier_after(1e-6 * change), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS[:5])
def test_only_a_constraint_has_an_infinite_gap(kind):
    term, _, multiplier, *_ = draw(kind, 0)
    gap = fenchel_gap(term, np.full(SIZE, 50.0), term.project_multiplier(multiplier))
    assert np.isinf(gap) == (kind in ("bounds", "multibang", "ball"))


def draw_sum(seed):
    """Piecewise linear terms and perhaps a radial one, each on a scaled selection of entries."""
    random = np.random.default_rng(seed)
    kinds = [*random.choice(KINDS[:3], random.integers(1, 4)), *KINDS[3:5][seed % 3 :][:1]]
    parts = []
    for kind in kinds:
        entries = random.permutation(SIZE)[: random.integers(2, SIZE + 1)]
        scale = random.choice([-1, 1], len(entries)) * 10 ** random.uniform(-0.5, 0.5, len(entries))
        matrix = sparse.csr_array(scale[:, None] * np.eye(SIZE)[entries])
        # Every term admits x = 0, so that the sum is finite somewhere.
        offset = random.normal(size=len(entries)) if kind == "l1" else 0.0
        parts.append(Part(draw_term(kind, random, len(entries)), {"x": matrix}, offset))
    v, tilt, change = random.normal(0, 1.5, (3, SIZE))
    return JointTerms(parts, "x", SIZE), v, tilt, 10 ** random.uniform(-1, 1, SIZE), change


@pytest.mark.parametrize("seed", range(30))
def test_a_joint_proximal_map_meets_the_optimality_condition_of_the_sum(seed):
    """c (p − v) − tilt + Σ Λᵢᵀλᵢ = 0 with λᵢ ∈ ∂gᵢ(Λᵢp + offsetᵢ), which proves p optimal."""
    joint, v, tilt, curvature, _ = draw_sum(seed)
    assert sorted(joint.indices) == list(range(len(joint.parts)))
    point, multipliers = joint.split(v, tilt, curvature)
    balance = curvature * (point - v) - tilt
    for index, part in enumerate(joint.parts):
        multiplier = part.term.project_multiplier(multipliers[index])
        balance += part.operators["x"].T @ multiplier
        assert fenchel_gap(part.term, part.argument({"x": point}), multiplier, 1e-12) < 1e-9
    assert balance == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_a_joint_derivative_matches_differences(seed):
    joint, v, tilt, curvature, change = draw_sum(seed)
    whole, roots = joint.proximal_map, np.sqrt(curvature)
    ahead, behind = (whole.prox(v, tilt + t * change, curvature) for t in (1e-6, -1e-6))
    predicted = whole.derivative(v, tilt, curvature) @ (change / roots) / roots
    assert predicted == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)
