"""`Space.interpolation`, against functions that it must reproduce and against other libraries."""

import numpy as np
import pytest
import skfem
from scipy.interpolate import RegularGridInterpolator

from ssncompare import Box, Disc, LShape
from ssncompare.errors import InputError
from ssncompare.space.box import NodeGrid
from ssncompare.space.mesh import RefinedMesh


def solid(scale=1.0, offset=0.0):
    cube = skfem.MeshTet()
    return RefinedMesh(2, offset + scale * cube.p.T * [3, 1, 0.5], cube.t.T)


BOXES = {
    "interval": Box(5, [(-1, 0.3)]),
    "rectangle": Box(4, [(0, 0.7), (-2, 1)], cells=[7, 3]),
    "cuboid": Box(4, [(0, 1), (1, 2), (-1, 0)], cells=[2, 5, 3]),
    "nodes": NodeGrid(5, [(0, 1), (0, 2)]),
}
MESHES = {
    "disc": Disc(8, 0.3),
    "graded": LShape(16, 4.0),
    "solid": solid(),
    "tiny": solid(1e-7),
    "far": solid(1.0, 1e5),
}
SPACES = BOXES | MESHES


@pytest.mark.parametrize("name", BOXES)
def test_a_box_interpolates_like_scipy(name):
    space, random = BOXES[name], np.random.default_rng(1)
    values = random.standard_normal(space.size)
    points = random.uniform(*space.bounds.T, (50, space.dimension))
    expected = RegularGridInterpolator(space.axes, values.reshape(space.shape))(points)
    assert space.interpolation(points) @ values == pytest.approx(expected)


@pytest.mark.parametrize("name", MESHES)
def test_a_mesh_finds_the_barycentric_coordinates_in_every_cell(name):
    space, random = MESHES[name], np.random.default_rng(2)
    values = random.standard_normal(space.size)
    weights = random.dirichlet(np.full(space.dimension + 1, 0.5), len(space.simplices))
    points = np.einsum("ck,cki->ci", weights, space.points[space.simplices])
    expected = np.sum(weights * values[space.simplices], axis=1)
    assert space.interpolation(points) @ values == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", SPACES)
def test_nodes_and_the_boundary_are_inside_up_to_rounding(name):
    space = SPACES[name]
    assert space.interpolation(space.points).toarray() == pytest.approx(np.eye(space.size))
    points = np.concatenate([space.points, space.facets.centres])
    rounded = points * (1 + 1e-15 * np.random.default_rng(3).choice([-1, 1], points.shape))
    matrix = space.interpolation(rounded)
    assert matrix.min() >= 0
    assert matrix @ space.points == pytest.approx(points, abs=1e-12 * np.abs(points).max())
    assert space.interpolation([]).shape == (0, space.size)


@pytest.mark.parametrize("n", [4, 16, 64])
def test_the_circle_belongs_to_the_disc(n):
    disc, angles = Disc(n, 2.0), np.linspace(0, 7, 40)
    circle = 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    matrix = disc.interpolation(circle)
    assert np.abs(matrix @ disc.points - circle).max() < disc.h**2 / 8
    assert matrix[:, disc.interior].max() < 1e-12


@pytest.mark.parametrize(
    ("name", "point", "message"),
    [
        ("interval", 0.3000001, r"\(0.3000001\) lies outside"),
        ("rectangle", [0.5, np.nan], r"\(0.5, nan\) lies outside"),
        ("cuboid", [0.5, 0.5, -0.5], r"\(0.5, 0.5, -0.5\) lies outside"),
        ("disc", [0.22, 0.21], r"\(0.22, 0.21\) lies outside"),
        ("graded", [1e-6, -1e-6], r"\(1e-06, -1e-06\) lies outside"),
        ("graded", [1e200, 0], r"\(1e\+200, 0\) lies outside"),
        ("tiny", [-1e-13, 0, 0], r"\(-1e-13, 0, 0\) lies outside"),
        ("rectangle", [0.5], r"\(0.5\) has the wrong number of coordinates: the domain needs 2"),
        ("solid", [1, 0.5], r"\(1, 0.5\) has the wrong number"),
        ("disc", [0, 0, 0], r"\(0, 0, 0\) has the wrong number"),
        ("disc", ["a", 0], "is not a list of numbers"),
    ],
)
def test_a_bad_point_is_named(name, point, message):
    space = SPACES[name]
    with pytest.raises(InputError, match=message):
        space.interpolation([space.points[0], point])
