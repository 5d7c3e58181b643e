"""Friction on declared boundary parts, and a nonsmooth term whose weight is 0."""

import numpy as np
import pytest
from support import assert_agree, solved

from ssncompare import solve

ROD = {
    "domain": {"shape": "box", "bounds": [[0, 1]]},
    "operator.reaction": 0,
    "data.source": 0,
}


@pytest.mark.parametrize(
    ("flux", "transfer", "friction", "slope"),
    [(2, 0, 0.5, 1.5), (-2, 0, 0.5, -1.5), (2, 2, 0.5, 0.5), (2, -0.5, 0.5, 3), (2, 0, 3, 0)],
)
def test_friction_resists_the_flux_of_a_part(flux, transfer, friction, slope):
    """The solution is u = slope · x, with (1 + transfer) slope = shrink(flux, friction)."""
    parts = {"left": {"value": 0}, "right": {"flux": flux, "transfer": transfer}}
    settings = ROD | {"boundary": parts, "data.friction": friction}
    for run in assert_agree("friction", 8, settings=settings):
        assert run.result.fields["state"] == pytest.approx(slope * np.arange(1, 9) / 8, abs=1e-6)


def test_declaring_the_free_boundary_as_a_part_changes_nothing():
    declared = solved("friction", 12, settings={"boundary": {"all": {"flux": 0}}})
    assert declared.objective == pytest.approx(solved("friction", 12).objective, rel=1e-9)


def test_friction_on_a_clamped_boundary_is_said_to_have_no_effect():
    with pytest.warns(UserWarning, match="friction: it has no effect"):
        solve("friction", 8, solver="ssn", set={"boundary": {"all": {"value": 0}}})


@pytest.mark.parametrize(
    ("model", "key"), [("bingham-duct", "data.yield_stress"), ("friction", "data.friction")]
)
def test_a_weight_of_zero_leaves_the_linear_equation_and_its_picture(model, key):
    for run in assert_agree(model, 8, settings={key: 0}):
        problem = run.problem
        linear = np.linalg.solve(problem.stiffness.toarray(), problem.load) + problem.origin
        assert run.result.fields["state"] == pytest.approx(linear, abs=1e-8)
        assert problem.pictures(run.result)
