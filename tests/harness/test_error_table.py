"""The table of errors, from a model to its folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skfem
from support import solved, studied

import ssncompare
from ssncompare.study.store.folder import Folder

ADJOINT = "sin(2*pi*x)*sin(pi*y) / 10"
SAVED = Path(__file__).parents[1] / "saved"


def finest(study, column="order"):
    errors = study.errors[study.errors["n"] == study.errors["n"].max()]
    return errors.set_index(["field", "norm"])[column]


def errors_of(run):
    return {(row["field"], row["norm"]): row["error"] for row in run.record().errors}


def manufactured(sizes, **settings):
    return studied("manufactured-control", sizes=sizes, solvers=["ssn"], settings=settings)


def test_a_control_with_kinks_has_the_order_one_and_a_half_and_its_nodal_values_two():
    study = manufactured([32, 64], **{"exact.adjoint": ADJOINT})
    assert " ".join(study.errors) == "model parameters solver n h field norm error order reference"
    expected = {("control", "L2"): 1.5, ("control", "H1"): 0.5, ("control", "nodal"): 2}
    for name in ("state", "adjoint"):
        expected |= {(name, "L2"): 2, (name, "H1"): 1, (name, "max"): 2}
    assert finest(study)[list(expected)].to_dict() == pytest.approx(expected, abs=0.07)
    assert finest(study, "error")["control", "nodal"] == study.runs["error"].iloc[-1]
    assert set(study.errors["reference"]) == {"exact"} and "Warning" not in str(study)


def test_the_error_of_the_control_is_that_of_a_separate_quadrature():
    run = solved("manufactured-control", 16)
    space, control = run.problem.space, run.problem.nodal(run.result.fields)["control"]
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 65)] * 2)
    basis = skfem.Basis(mesh, mesh.elem(), intorder=6)

    @skfem.Functional
    def square(w):
        return (w.u - np.clip(10 * np.sin(2 * np.pi * w.x[0]) * np.sin(np.pi * w.x[1]), -4, 6)) ** 2

    error = square.assemble(basis, u=basis.interpolate(space.interpolation(mesh.p.T) @ control))
    assert errors_of(run)["control", "L2"] == pytest.approx(error**0.5, rel=5e-3)


def test_a_bound_that_excludes_zero_leaves_no_layer_at_the_boundary():
    settings = {"target": 0, "source": 0, "lower": 1, "exact.control": 1, "exact.state": None}
    assert errors_of(solved("manufactured-control", 8, settings=settings))["control", "L2"] < 1e-9


def test_a_control_on_the_boundary_is_integrated_over_its_part():
    settings = {"lower": "y", "upper": "y", "control_on": ["right"], "boundary.right.flux": 0}
    settings |= {"exact.control": 0}
    found = errors_of(solved("manufactured-control", 8, settings=settings))
    assert found["control", "L2"] == pytest.approx(3**-0.5)
    assert found["control", "H1"] == pytest.approx((4 / 3) ** 0.5)


def test_fields_in_time_are_summed_over_the_steps(tmp_path):
    """Implicit Euler is exact for y = t + x²/2, whose interpolant errs by h²/√120 at each time."""
    (model := tmp_path / "rod.toml").write_text(
        'problem = "dirichlet-control"\nsizes = [4]\n[domain]\nbounds = [[0, 1]]\n[data]\n'
        'target = 0\nalpha = 1\nhorizon = 2\ninitial = "x^2/2"\n'
        'lower = "t + x^2/2"\nupper = "t + x^2/2"\n'
        '[exact]\nstate = "t + x^2/2"\ncontrol = "t + x^2/2 + 1"\n'
    )
    found = errors_of(solved(model, 4))
    assert found["state", "L2"] == pytest.approx(np.sqrt(2 / 120) / 16)
    assert found["control", "L2"] == pytest.approx(np.sqrt(2 * 2))  # Two ends, for the time 2.
    assert found["state", "max"] < 1e-12 and ("control", "H1") not in found


def test_the_state_of_an_ode_is_linear_between_its_nodes():
    """One component has the curvature τ² = 4 in the scaled time, and the nodes are exact."""
    found = errors_of(solved("double-integrator", 16))
    assert found["state", "L2"] == pytest.approx(4 / 16**2 / np.sqrt(120), rel=1e-4)
    assert found["tau", ""] < 1e-8


def test_without_an_exact_solution_the_finest_grid_gives_nearly_the_true_errors():
    estimated = manufactured([8, 64], exact=None).errors.set_index(["field", "norm"])
    assert set(estimated["n"]) == {8} and set(estimated["reference"]) == {"finest grid"}
    true = errors_of(solved("manufactured-control", 8, settings={"exact.adjoint": ADJOINT}))
    assert estimated["error"].to_dict() == pytest.approx(true, rel=0.08)


def test_a_wrong_exact_solution_gets_a_warning():
    text = str(manufactured([8, 16], **{"exact.state": "sin(pi*x)*sin(pi*y) + x"}))
    assert "does not fall for 'state' (" in text and "'control'" not in text


@pytest.mark.parametrize("settings", [{}, {"exact": None}])
def test_a_folder_keeps_its_errors_without_either_the_records_or_the_table(tmp_path, settings):
    study = studied(
        "manufactured-control",
        sizes=[4, 8, 16],
        solvers=["ssn"],
        settings=settings,
        sweep={"upper": [6, 7]},
    )

    def write(records=()):
        folder = Folder(tmp_path)
        folder.begin(list(study._results.entries.values()), {})
        folder.add_all(records)
        folder.finish()

    write(study._results.records.values())
    (tmp_path / "errors.csv").unlink()
    pd.testing.assert_frame_equal(ssncompare.load(tmp_path).errors, study.errors)
    write()
    shutil.rmtree(tmp_path / "records")
    write()
    pd.testing.assert_frame_equal(ssncompare.load(tmp_path).errors, study.errors, check_dtype=False)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_folder_gives_its_nodal_errors_and_keeps_a_file_of_the_user(tmp_path, version):
    source = next((SAVED / f"format-{version}").rglob("manifest.json")).parent
    shutil.copytree(source, path := tmp_path / "old")
    (path / "errors.csv").write_text("mine")
    study = ssncompare.load(path)
    assert sorted(study.errors["error"]) == sorted(study.runs["error"].dropna()) != []
    assert set(study.errors["norm"]) <= {"nodal", ""}
    archive = (folder := Folder(path)).begin([], {})
    folder.finish()
    assert (archive / "errors-as-found.csv").read_text() == "mine"
    assert len(ssncompare.load(path).errors) == len(study.errors)
