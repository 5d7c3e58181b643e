"""Models from outside the catalogue: physical units, stiff inclusions, ties and awkward sizes."""

import numpy as np
import pytest
from support import assert_agree, solved

SOLVERS = ("ssn", "ssn-nested", "casadi")
INCLUSION = "where((x - 0.5)^2 + (y - 0.45)^2 < 0.05, {}, 1)"


@pytest.mark.parametrize(
    ("model", "solver", "data", "volume_power"),
    [
        ("state-constrained-control", "ssn", {"state_lower": None, "state_upper": 0.1}, 0),
        ("state-constrained-control", "al", {"state_lower": None, "state_upper": 0.1}, 0),
        ("minimum-effort", "ssn", {"region": None}, 2),
    ],
)
def test_other_units_take_the_same_steps(model, solver, data, volume_power):
    def run(length, stiffness):
        rate = stiffness / length**2
        settings = {"domain": {"bounds": [[0, length]] * 2}, "operator": {"diffusion": stiffness}}
        settings["data"] = {key: value for key, value in data.items() if value is not None} | {
            "target": f"sin(5*x/{length}) * y/{length}",
            "alpha": 1e-4 * length**volume_power / rate**2,
        }
        return solved(model, 15, solver, settings)

    plain, steel = run(1, 1), run(0.013, 2.1e11)
    assert steel.result.iterations == plain.result.iterations
    assert steel.objective == pytest.approx(0.013**2 * plain.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        ("state-constrained-control", 23, {}),
        ("minimum-effort", 15, {}),
        ("minimal-invasion", 16, {}),
        ("dirichlet-control", 7, {}),
        ("torsion", 23, {}),
        ("friction", 15, {}),
    ],
)
def test_a_stiff_inclusion_tends_to_a_rigid_one(model, n, settings):
    stiff = solved(model, n, "ssn", settings | {"operator.diffusion": INCLUSION.format(1e7)})
    settings = settings | {"operator.diffusion": INCLUSION.format(1e9)}
    for run in assert_agree(model, n, SOLVERS, settings):
        assert run.objective == pytest.approx(stiff.objective, rel=1e-5)


def test_a_solve_across_a_stiff_inclusion_keeps_its_digits():
    """In 1D the flux is linear, and the scheme exact: 1/k only weights its integral."""
    settings = {"domain.bounds": [[0, 1]], "lower": None, "upper": None, "source": 1}
    settings["operator.diffusion"] = "where(abs(x - 0.5) < 0.25, 1e11, 1)"
    problem = solved("torsion", 400, settings=settings).problem
    assert problem.operator.solve(np.ones(399)).max() == pytest.approx(3 / 32, rel=1e-11)


@pytest.mark.parametrize(
    ("model", "n", "settings"),
    [
        ("bingham-duct", 25, {"source": 1, "yield_stress": 0.25}),
        ("bingham-duct", 12, {"viscosity": "where(x > 0.53, 1e7, 1)", "yield_stress": 0.1}),
        (
            "l1-deconvolution",
            75,
            {
                "domain.bounds": [[0, 10]],
                "kernel": "exp(-x*s)",
                "truth": "x*exp(-x)",
                "alpha": 1e-3,
            },
        ),
    ],
    ids=["near arrest", "a stiff half", "inverse Laplace transform"],
)
def test_ipopt_goes_on_until_the_judge_is_content(model, n, settings):
    assert_agree(model, n, settings=settings)


@pytest.mark.parametrize("n", [33, 50])
def test_a_median(n):
    settings = {"kernel": 1, "truth": None, "noise": None, "observations": "x^2", "alpha": 1e-6}
    for run in assert_agree("l1-deconvolution", n, SOLVERS, settings):
        assert run.sample.values == pytest.approx(0.25, abs=1 / n)


@pytest.mark.parametrize(
    ("model", "n", "most"),
    [("measure-ring", 182, 6), ("bang-off-bang", 32768, 150), ("radial-bang-off-bang", 90, 200)],
)
def test_an_awkward_size_does_not_derail_the_nested_solver(model, n, most):
    assert solved(model, n, "ssn-nested").result.iterations <= most


def test_state_and_control_on_their_bounds_with_a_weak_multiplier():
    """As radial-bang-off-bang, with p = 2 (1 − r²)(1 − 4r²)(1 + 2r²) and a tenth of its μ."""
    adjoint, state = "(1 - r^2)*(1 - 4*r^2)*(1 + 2*r^2)", "1 - max(2*r - 1, 0)^3"
    control = f"(({adjoint} > 1/2) - ({adjoint} < -1/2))"
    settings = {
        "target": f"24 + 192*r^2 - 576*r^4 + {state} + exp(-1 / max(1 - 4*r^2, 1e-9))",
        "source": f"24*max(2*r - 1, 0) + 6*max(2*r - 1, 0)^2 / max(r, 1/2) - {control}",
        "exact": {"state": state},
    }
    coarse, fine = (assert_agree("radial-bang-off-bang", n, SOLVERS, settings)[0] for n in (22, 46))
    assert fine.errors["state"] < coarse.errors["state"] / 3
