import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssncompare.study.conclude.verdict import observed_order, verdict


def of(counts):
    return verdict([16 * 2**k for k in range(len(counts))], counts)


@pytest.mark.parametrize(
    ("counts", "name"),
    [
        ([4, 4, 5, 5], "independent"),
        ([16, 31, 51, 49, 50], "independent"),
        ([0, 0, 0], "independent"),
        ([30, 20, 12], "independent"),
        ([27, 34, 41, 48], "logarithmic"),
        ([3, 4, 5, 6, 7], "logarithmic"),
        ([9, 11, 14], "logarithmic"),
        ([5, 8, 13], "growing"),
        ([5, 8, 13, 24, 42], "growing"),
        ([5, 5, 5, 10, 20], "growing"),
        ([5, 5], "undecided"),
    ],
)
def test_rule(counts, name):
    assert of(counts).name == name


def test_sizes_that_are_close_together_decide_nothing():
    assert verdict([16, 17, 18], [5, 5, 5]).name == "undecided"


@given(st.floats(0.4, 2), st.integers(20, 500))
def test_a_power_law_is_growing_with_its_exponent(exponent, first):
    found = of([round(first * 2 ** (exponent * k)) for k in range(4)])
    assert found == ("growing", pytest.approx(exponent, abs=0.02))


@given(st.floats(0.5, 4), st.floats(1e-6, 1e3))
def test_order_is_recovered_from_exact_and_from_estimated_errors(order, constant):
    h = 0.5 ** np.arange(3, 7)
    errors = constant * h**order
    assert observed_order(h, errors) == pytest.approx(order)
    assert observed_order(h[:-1], errors[:-1] - errors[-1], h[-1]) == pytest.approx(order, abs=1e-3)
