"""Conditions on a curve or surface inside the domain, against piecewise linear solutions."""

import meshio
import numpy as np
import pytest
import skfem
from support import assert_agree

import ssncompare
from ssncompare import InputError


@pytest.fixture(params=[2, 3])
def model(request, tmp_path):
    """A bar from x = 0 to 3 with a cross-section of 1, its ends, and a `joint` at x = 1."""
    axes = [np.arange(4.0), *[np.linspace(0, 1, 2)] * (request.param - 1)]
    mesh = (skfem.MeshTri, skfem.MeshTet)[request.param - 2].init_tensor(*axes)
    places = {"start": 0, "joint": 1, "end": 3}
    groups = [mesh.facets.T[(mesh.p[0, mesh.facets] == x).all(axis=0)] for x in places.values()]
    side, cell = ("line", "triangle", "tetra")[request.param - 2 :][:2]
    tags = [np.repeat([1, 2, 3], len(groups[0])), np.ones(mesh.nelements, dtype=int)]
    meshio.Mesh(
        mesh.p.T,
        [(side, np.concatenate(groups)), (cell, mesh.t.T)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: [k, request.param - 1] for k, name in enumerate(places, 1)},
    ).write(tmp_path / "bar.msh", "gmsh22", binary=False)

    def write(problem, joint, data):
        parts = "" if joint is None else f"joint = {{ {joint} }}"
        (path := tmp_path / "bar.toml").write_text(
            f'problem = "{problem}"\nsizes = [2]\ndomain = {{ shape = "file", path = "bar.msh" }}\n'
            f"[boundary]\nstart.value = 0\nend.value = 0\nall.flux = 0\n{parts}\n[data]\n{data}"
        )
        return path

    return write


def assert_tent(solution, height):
    expected = np.interp(solution.points[:, 0], [0, 1, 3], [0, height, 0])
    assert solution.fields["state"] == pytest.approx(expected, abs=1e-5)


# A tent of the height y has slopes that jump by 1.5 y, so 1.5 y + transfer y = flux.
@pytest.mark.parametrize(
    ("joint", "height"),
    [
        ("value = 2", 2),
        ("flux = -3", -2),
        ("flux = 4, transfer = 0.5", 2),
        ("lower = 0.5", 0.5),
        ("flux = 3, upper = 1", 1),
    ],
)
def test_each_key_of_an_obstacle_problem(model, joint, height):
    solution = ssncompare.solve(model("obstacle", joint, "source = 0\nlower = -9"), 4)
    assert_tent(solution, height)
    if "value" in joint:
        assert solution.objective == pytest.approx(0.75 * height**2)


def test_a_group_that_no_part_names_has_no_effect(model):
    solution = ssncompare.solve(model("obstacle", None, "source = 2\nlower = -9"), 4)
    x = solution.points[:, 0]
    assert solution.fields["state"] == pytest.approx(x * (3 - x), abs=0.03)


def test_a_nonlinearity_and_a_control_on_the_joint(model):
    data = 'control_on = "joint"\ntarget = 50\nalpha = 1e-3\nlower = 0\nupper = 11'
    path = model("elliptic-control", 'nonlinearity = "s^3"', data)
    assert_tent(ssncompare.solve(path, 2), 2)  # 1.5 y + y³ = 11, the control's bound.
    assert_agree(path, 2)


def test_where_chooses_from_the_boundary_alone(model):
    path = model("obstacle", None, "source = 0\nlower = -9")
    with pytest.raises(InputError, match="no facet's midpoint"):
        ssncompare.solve(path, set={"boundary.cut.where": "abs(x - 1) < 0.01"})


def test_friction_acts_on_the_boundary_alone(model):
    path = model("friction", None, "source = 2\nfriction = 0.1")
    grouped = ssncompare.solve(path).objective
    mesh = meshio.read(path.with_suffix(".msh"))
    mesh.cells[0].data = mesh.cells[0].data[kept := mesh.cell_data["gmsh:physical"][0] != 2]
    for tags in mesh.cell_data.values():
        tags[0] = tags[0][kept]
    mesh.write(path.with_suffix(".msh"), "gmsh22", binary=False)
    assert ssncompare.solve(path).objective == pytest.approx(grouped)
