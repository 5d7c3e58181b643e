"""The order of convergence on grids that are not nested, and for errors in small numbers."""

import numpy as np
import pytest

import ssncompare
from ssncompare.space.between_grids import distance_to_finer
from ssncompare.space.sample import Sample, norm
from ssncompare.study.conclude.order import supported_order
from ssncompare.study.conclude.tables import runs_table


def sample(function, n, dimension, *, error=0.0, scattered=False):
    rng = np.random.default_rng(n)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * dimension), -1)
    points = rng.permutation(points.reshape(-1, dimension))
    if scattered:
        points += points * (1 - points) * rng.uniform(-1, 1, points.shape) / n
    return Sample(function(points) + error, 1 / len(points), points)


def smooth(points):
    return np.exp(points[:, 0]) * np.cos(2 * points[:, -1])


def kinked(points):
    return np.minimum(smooth(points), 0.6)


def order_of(function, sizes, order, constant, dimension=2, **options):
    """For nodal values with the error constant · hᵖ."""
    samples = [sample(function, n, dimension, error=constant / n**order, **options) for n in sizes]
    rows = [{"n": n, "h": 1 / n, "norm": 1, "error_kind": "estimate"} for n in sizes]
    for row, coarse in zip(rows, samples[:-1], strict=False):
        row["error"], row["interpolation_error"] = distance_to_finer(coarse, samples[-1])
    return supported_order(runs_table(rows, []))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("order", [1, 2])
def test_small_nodal_errors_show_their_order(dimension, order):
    found = order_of(smooth, [8, 13, 18, 35], order, 0.01, dimension)
    assert found.value == pytest.approx(order, abs=0.02)


@pytest.mark.parametrize(("function", "scattered"), [(kinked, False), (smooth, True)])
def test_an_order_is_right_or_absent(function, scattered):
    sizes = [10, 15, 22, 47]
    found = [order_of(function, sizes, 2, c, scattered=scattered) for c in np.logspace(-3, 2, 6)]
    assert "interpolating" in found[0].reason and not found[-1].reason
    assert all(each.reason or abs(each.value - 2) < 0.2 for each in found)


@pytest.mark.parametrize("function", [smooth, kinked])
@pytest.mark.parametrize("scattered", [False, True])
def test_the_error_of_interpolation_is_not_much_underestimated(function, scattered):
    coarse, fine = (sample(function, n, 2, scattered=scattered) for n in (23, 40))
    distance = distance_to_finer(coarse, fine)
    assert (
        0
        < distance.value
        < 2 * distance.interpolation_error
        < 0.01 * norm(fine.values, fine.weights)
    )


def test_estimates_of_an_older_folder_count_on_nested_grids_only():
    def order(sizes):
        rows = [{"n": n, "h": 1 / n, "error": n**-2 - 80**-2, "norm": 1} for n in sizes]
        return supported_order(runs_table([*rows, {"n": 80, "h": 1 / 80}], []))

    assert order([10, 20, 30, 40]).value == pytest.approx(2)
    assert "interpolating" in order([10, 20, 30]).reason


@pytest.mark.parametrize(
    "rest",
    [
        'source = "cos(x + 2*y)*5"\nboundary = "cos(x + 2*y)"',
        # The state is 1e-7 sin(πx) sin(2πy), whose energy is −(5/8) π² 1e-14.
        'source = "5e-7*pi^2*sin(pi*x)*sin(2*pi*y)"\n[exact]\nobjective = -6.168502750680849e-14',
    ],
)
def test_five_point_differences_have_the_order_two(tmp_path, rest):
    text = f'problem = "obstacle"\nsizes = [12, 17, 26, 45]\n[data]\nlower = -5\n{rest}'
    (path := tmp_path / "a.toml").write_text(text)
    study = ssncompare.run(path, solvers=["ssn"])
    assert study.summary["order"].item() == pytest.approx(2, abs=0.03)
