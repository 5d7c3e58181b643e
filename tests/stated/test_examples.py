"""The examples that state a problem, each against a closed form or a publication."""

import numpy as np
import pytest
from stated_support import example, solved

import ssncompare
from ssncompare.study.conclude.agreement import distance


def order(errors):
    return np.log2(errors[-2] / errors[-1])


@pytest.mark.parametrize(
    ("name", "n"),
    [
        ("poisson_control", 8),
        ("hertz_contact", 6),
        ("elastoplastic_torsion", 8),
        ("stokes_control", 4),
        ("heat_control", 8),
    ],
)
def test_all_solvers_agree_with_a_proved_bound_and_pictures(name, n):
    build = example(name)["build"]
    nested = ["ssn-nested"] * (build(n).prolongation is not None)
    runs = [solved(build, n, solver) for solver in ("ssn", *nested, "casadi", "pyomo")]
    for run in runs:
        assert run.error_bound <= 1e-5
        assert distance(run.answer, runs[0].answer).agrees
        panels, fault = run.pictures()
        assert panels and not fault


@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("poisson_control", [4, 8, 16, 32]),
        ("stokes_control", [4, 6, 8, 12, 16]),
        ("heat_control", [8, 16, 32, 64]),
    ],
)
def test_newton_is_mesh_independent_on_the_control_problems(name, sizes):
    counts = [solved(example(name)["build"], n).result.iterations for n in sizes]
    assert ssncompare.verdict(sizes, counts).name == "independent"


def test_poisson_control_converges_to_its_closed_form():
    names = example("poisson_control")
    runs = [solved(names["build"], n) for n in (16, 32)]
    errors = [names["errors"](run.problem.content, run.result.fields) for run in runs]
    assert order([each["state"] for each in errors]) > 1.9
    assert order([each["control"] for each in errors]) > 1.4
    assert errors[-1]["state"] < 2e-3 and errors[-1]["control"] < 0.1
    adjoint = 1e-3 * names["exact"](runs[-1].problem.content.points["state"])[1]
    assert runs[-1].result.fields["adjoint"] == pytest.approx(adjoint, abs=2e-4)


def test_the_contact_forces_are_those_of_hertz():
    names = example("hertz_contact")
    forces = solved(names["build"], 24).result.fields["multiplier_0"]
    basis, _ = names["block"](24)
    x = basis.doflocs[0, basis.get_dofs(lambda x: x[1] == 0).all("u^2")]
    modulus, total = names["YOUNG"] / (1 - names["POISSON"] ** 2), 2 * forces.sum()
    half_width = np.sqrt(4 * total * names["RADIUS"] / (np.pi * modulus))
    # Under an elliptic pressure, the means of |x| and x² are 4a/(3π) and a²/4.
    assert np.average(x, weights=forces) == pytest.approx(4 * half_width / (3 * np.pi), rel=5e-3)
    assert np.average(x**2, weights=forces) == pytest.approx(half_width**2 / 4, rel=2e-2)
    edge = x[forces > 1e-6 * total].max()
    assert edge <= half_width <= x[x > edge].min()


def test_torsion_converges_to_its_closed_form():
    errors, twist = [], 5
    for n in (16, 32):
        run = solved(example("elastoplastic_torsion")["build"], n)
        r = np.hypot(*run.problem.content.points)
        exact = np.where(r >= 2 / twist, 1 - r, 1 - 1 / twist - twist * r**2 / 4)
        errors.append(np.abs(run.result.fields["x"] - exact).max())
    assert errors[-1] < 6e-3 and order(errors) > 0.9


def test_stokes_control_converges_to_its_closed_form():
    names, errors = example("stokes_control"), []
    for n in (8, 16):
        run = solved(names["build"], n)
        control = run.result.fields["control"].reshape(-1, 2).T
        exact = names["exact"](run.problem.content.points["control"][:, ::2])[2]
        errors.append(np.sqrt(np.mean((control - exact) ** 2)))
    assert errors[-1] < 0.02 and order(errors) > 1.4
    assert 0.2 < np.mean(np.hypot(*control) > 1 - 1e-9) < 0.9


def test_heat_control_has_the_objective_of_the_optpde_collection():
    build = example("heat_control")["build"]
    coarse, fine = (solved(build, n, upper=1e3).objective for n in (64, 128))
    assert 2 * fine - coarse == pytest.approx(21.4409104, rel=3e-4)


def test_bounded_heat_control_converges_to_its_closed_form():
    names, errors = example("heat_control"), []
    for n in (32, 64):
        run = solved(names["build"], n)
        stated = run.problem.content
        free = names["exact"](stated.points["control"], stated.times[:, None], stated.alpha)[2]
        errors.append(np.abs(run.result.fields["control"] - np.minimum(free, 20)).max())
    assert errors[-1] < 0.8 and order(errors) > 0.9
