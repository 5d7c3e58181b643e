"""Each term's proximal map, derivative and gap, held against its definition and each other."""

import numpy as np
import pytest
from scipy.optimize import minimize

from ssncompare.convex.terms import EuclideanNorm, MaximumNorm, box, control_cost, l1_norm

WEIGHTS = np.tile([0.5, 1.0, 2.0, 0.1], 2)
LOWER, UPPER = np.linspace(-2, 0.5, 8), np.linspace(0, 3, 8)
# Each term, and its conjugate on the admissible multipliers.
TERMS = {
    "box": (box(WEIGHTS, LOWER, UPPER), lambda m: WEIGHTS @ np.maximum(LOWER * m, UPPER * m)),
    "l1": (l1_norm(WEIGHTS, LOWER), lambda m: WEIGHTS @ (LOWER * m)),
    "cost": (
        control_cost(WEIGHTS, 0.3, 0.4, LOWER, UPPER),
        lambda u: WEIGHTS @ (0.15 * u**2 + 0.4 * abs(u)),
    ),
    "bang-bang": (
        control_cost(WEIGHTS, 0.0, 0.4, LOWER, UPPER),
        lambda u: WEIGHTS @ (0.4 * abs(u)),
    ),
    "euclidean": (EuclideanNorm(WEIGHTS, 2, LOWER), lambda m: WEIGHTS @ (LOWER * m)),
    "maximum": (MaximumNorm(WEIGHTS, 0.7), lambda u: 0.35 * abs(u).max() ** 2),
}

pytestmark = [pytest.mark.parametrize("name", TERMS), pytest.mark.parametrize("seed", range(4))]


def draw(seed):
    random = np.random.default_rng(seed)
    return 10 ** random.uniform(-1, 1), *random.normal(0, 1.5, (3, 8))


def test_the_gap_is_fenchels(name, seed):
    (term, conjugate), (_, z, multiplier, _) = TERMS[name], draw(seed)
    z, multiplier = np.clip(z, LOWER, UPPER), term.admissible(multiplier)
    expected = term.value(z) + conjugate(multiplier) - WEIGHTS @ (z * multiplier)
    assert term.gap(z, multiplier) == pytest.approx(expected)
    assert expected >= 0


def test_the_proximal_map_closes_the_gap(name, seed):
    (term, _), (penalty, trial, *_) = TERMS[name], draw(seed)
    multiplier = term.prox(trial, penalty)
    assert term.gap(trial - multiplier / penalty, multiplier, 1e-14) == pytest.approx(0, abs=1e-12)


def test_no_multiplier_beats_the_proximal_one(name, seed):
    (term, conjugate), (penalty, trial, *_) = TERMS[name], draw(seed)

    def objective(multiplier):
        multiplier = term.admissible(multiplier)
        return conjugate(multiplier) + WEIGHTS @ (multiplier * (multiplier / (2 * penalty) - trial))

    best = term.prox(trial, penalty)
    assert objective(best) <= minimize(objective, best + 0.01, method="Powell").fun + 1e-12


def test_the_derivative_predicts_a_short_step(name, seed):
    (term, _), (penalty, trial, change, _) = TERMS[name], draw(seed)
    multiplier = term.prox(trial, penalty)
    for carried in (None, multiplier):
        derivative = term.derivative(trial, penalty, multiplier, carried)
        predicted = term.predict(multiplier, derivative, 1e-6 * change)
        assert predicted == pytest.approx(term.prox(trial + 1e-6 * change, penalty), abs=1e-10)


def test_a_shifted_term_is_the_same_function(name, seed):
    (term, _), (penalty, trial, offset, _) = TERMS[name], draw(seed)
    assert term.shifted(offset).prox(trial, penalty) == pytest.approx(
        term.prox(offset + trial, penalty)
    )


def test_only_a_box_has_an_infinite_gap(name, seed):
    (term, _), (_, z, multiplier, _) = TERMS[name], draw(seed)
    assert np.isinf(term.gap(UPPER + 1 + abs(z), term.admissible(multiplier))) == (name == "box")
