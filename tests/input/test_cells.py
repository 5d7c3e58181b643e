"""`cells` in [domain], from the model file to the answer."""

import io

import numpy as np
import pytest
from PIL import Image
from support import assert_agree, solved

import ssncompare
from ssncompare.errors import InputError
from ssncompare.study.plan.model_file import load_model_file

CELLS = {"domain.cells": ["n + 5", "n/2"]}
SOLID = {"domain.bounds": [[0, 1]] * 3, "domain.cells": ["n + 1", "n/2", "n - 3"]}


def test_counts_are_rounded_up_and_give_the_estimate_of_unknowns():
    settings = {"domain.bounds": [[0, 1]] * 3, "domain.cells": ["n/4", "0.1*3*n", 2.5]}
    case = load_model_file("sparse-control", settings, [10])
    space = case.build(10).space
    assert space.shape == (4, 4, 4)
    assert case.estimate_unknowns(10) == space.size


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"domain.cells": ["n"]}, "domain.cells: expected one entry for each axis"),
        ({"domain.cells": []}, "domain.cells: expected one entry for each axis"),
        ({"domain.cells": "n"}, "domain.cells: it should be a valid list"),
        ({"domain.cells": ["n", True]}, r"domain.cells\[1\]: expected a formula"),
        ({"domain.cells": ["n", "x"]}, r"domain.cells\[1\]: .*x"),
        ({"domain.cells": ["n/4", "n"]}, r"domain.cells\[0\]: .* this is 1 at n = 4"),
        ({"domain.cells": ["n", "-n"]}, r"domain.cells\[1\]: .* this is -4"),
        ({"domain.cells": ["n", "1/(n - 4)"]}, r"domain.cells\[1\]: .* this is inf"),
        ({"domain.cells": [8, 4]}, "each size must refine the grid"),
        ({"domain.cells": ["n", "32/n"]}, "each size must refine the grid"),
        (
            CELLS | {"domain.shape": "disc", "domain.bounds": None},
            "'cells' does not apply to shape",
        ),
        (CELLS | {"domain.grid": "nodes"}, "'cells' does not apply to grid"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        load_model_file("sparse-control", settings, [4, 8])


def test_a_grid_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="cannot fit in memory"):
        ssncompare.solve("torsion", 4, set={"domain.cells": ["1e9*n", "n"]})


def test_an_axis_that_is_not_refined_gets_a_warning_and_does_not_set_h():
    with pytest.warns(UserWarning, match="every size has 2 cells along y"):
        case = load_model_file("sparse-control", {"domain.cells": ["n", 2]}, [8, 16])
    assert case.build(16).h == pytest.approx(case.build(8).h / 2)


def test_coarse_grids_are_coarse_whatever_the_factor():
    case = load_model_file("sparse-control", {"domain.cells": ["16*n", "4*n"]}, [4])
    problem = case.build(4)
    assert problem.reference.space.cell_counts == (32, 8)
    assert problem.coarser().coarser().space.cell_counts == (16, 4)


@pytest.mark.parametrize("cells", [["3*n", "n"], ["n", "n/2", "1.5*n"]], ids=str)
def test_the_closed_form_is_met_at_second_order(cells, tmp_path):
    """A product of sines is an eigenfunction of −Δ, and of the differences too."""
    lengths = np.array([3, 1, 2][: len(cells)])
    mode = "*".join(f"sin(pi*{x}/{length})" for x, length in zip("xyz", lengths, strict=False))
    (model := tmp_path / "mode.toml").write_text(
        f'problem = "elliptic-control"\nsizes = [8]\n[data]\nalpha = 0.01\ntarget = "{mode}"\n'
    )
    settings = {"domain.bounds": [[0, int(length)] for length in lengths], "domain.cells": cells}
    errors = []
    for n in (8, 16):
        run = solved(model, n, "ssn", settings)
        space, control = run.problem.space, run.result.fields["control"]
        shape = np.sin(np.pi * space.points[space.interior] / lengths).prod(axis=1)
        h = lengths / space.cell_counts
        discrete = np.sum((2 / h * np.sin(np.pi * h / lengths / 2)) ** 2)
        assert control == pytest.approx(discrete / (1 + 0.01 * discrete**2) * shape, rel=1e-6)
        exact = np.sum((np.pi / lengths) ** 2)
        errors.append(space.norm(control - exact / (1 + 0.01 * exact**2) * shape))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        *((model, CELLS) for model in ("bingham-duct", "denoising", "dirichlet-control")),
        *((model, CELLS) for model in ("friction", "l1-deblurring", "measure-control")),
        *((model, CELLS) for model in ("minimal-invasion", "minimum-effort", "signorini")),
        *((model, CELLS) for model in ("neumann-control", "torsion")),
        ("cube-control", SOLID),
    ],
)
def test_every_problem_agrees_with_ipopt_from_a_coarser_grid(model, settings):
    nested, _ = assert_agree(model, 15, ("ssn-nested", "casadi"), settings)
    assert len(set(nested.problem.space.shape)) > 1
    assert nested.problem.coarser() or nested.problem.coarsest > 8
    assert nested.problem.pictures(nested.result)


@pytest.mark.parametrize("solver", ["ssn-nested", "ssn-paper"])
def test_deblurring_on_a_grid_that_is_fine_enough_to_nest(solver):
    run = solved("l1-deblurring", 32, solver, CELLS)
    assert run.problem.coarser().space.cell_counts == (21, 8)


def test_the_exported_image_has_each_value_at_its_place(tmp_path):
    ramp = np.add.outer(10 * np.arange(7), 15 * np.arange(13)).astype(np.uint8)
    Image.fromarray(ramp).save(tmp_path / "ramp.png")
    settings = {"image": {"file": str(tmp_path / "ramp.png")}, "tv_weight": 1e-6, "smoothing": 1e-8}
    run = solved("denoising", 3, "ssn", settings | {"domain.cells": ["3*n", "n"]})
    (png,) = run.problem.export(run.result.fields).values()
    assert np.array_equal(Image.open(io.BytesIO(png)), ramp)


def test_a_matrix_kernel_has_its_rows_on_a_grid_of_the_same_formulas(tmp_path):
    def built(rows, n):
        np.save(tmp_path / "k.npy", np.random.default_rng(0).random((rows, 9 * 5)))
        settings = {"kernel": {"file": str(tmp_path / "k.npy")}, "domain.cells": ["2*n", "n"]}
        return load_model_file("l1-deblurring", settings, [n]).build(n)

    assert built(13 * 7, 4).observed.shape == (13, 7)
    assert built(5 * 3, 4).observed.shape == (5, 3)
    with pytest.raises(InputError, match="a node for each of 49 rows"):
        built(49, 4)
    with pytest.raises(InputError, match=r"45 columns.* 66 nodes at n = 5"):
        built(45, 5)
