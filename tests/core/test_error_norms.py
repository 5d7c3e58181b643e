"""Norms of interpolants, against closed forms and a separate assembly by scikit-fem."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from ssncompare.space.box import Box
from ssncompare.space.error_norms import integral_norms
from ssncompare.space.grid_distance import grid_distances
from ssncompare.space.interpolant import Interpolant
from ssncompare.space.mesh import Mesh, RefinedMesh


def norms(function, known):
    return integral_norms(function, [(lambda points: known(points)[:, None], None)])


def grid_distance(coarse, fine):
    """Beside another field, which must not be mixed up with it."""
    first, second = ({"v": replace(f, values=1 + 2 * f.values), "u": f} for f in (coarse, fine))
    return grid_distances(first, second)["u"]


def simplices(n, dimension):
    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    mesh = kind.init_tensor(*[np.linspace(0, 1, n + 1)] * dimension)
    return RefinedMesh(1, mesh.p.T, mesh.t.T)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_interpolation_error_of_a_parabola(dimension):
    """On an interval of the length h, the squared norms are h⁵/30 and h³/3."""
    space = Box(4, [(-1, 1), (0, 3), (0, 0.5)][:dimension])
    found = norms(Interpolant.on(space, space.points[:, 0] ** 2), lambda p: p[:, 0] ** 2)
    volume, h = space.weights.sum(), 0.5
    assert found["L2"] ** 2 == pytest.approx(volume * h**4 / 30)
    assert found["H1"] ** 2 == pytest.approx(volume * (h**4 / 30 + h**2 / 3))


@pytest.mark.parametrize(
    ("kind", "dimension"), [(Box, 1), (Box, 2), (Box, 3), (Mesh, 2), (Mesh, 3)]
)
def test_a_function_on_one_side_has_the_derivative_along_it(kind, dimension):
    space = Box(3, [(0, 1)] * dimension) if kind is Box else simplices(3, dimension)
    side = np.isclose(space.facets.centres[:, 0], 1)
    function = Interpolant.on(space, 2 * space.points[:, 0] + space.points[:, -1], side)
    found = norms(function, lambda p: 2 * p[:, 0] ** 2)
    expected = {"L2": 1} if dimension == 1 else {"L2": 3**-0.5, "H1": (4 / 3) ** 0.5}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_norms_on_a_distorted_mesh_are_those_of_scikit_fem(dimension):
    random, regular = np.random.default_rng(dimension), simplices(3, dimension)._mesh
    mesh = type(regular)(regular.p + 0.05 * random.random(regular.p.shape), regular.t)
    values = random.normal(size=mesh.p.shape[1]) * random.integers(2, size=mesh.p.shape[1])
    basis = skfem.Basis(mesh, mesh.elem(), intorder=4)

    def integral(form):
        return skfem.Functional(form).assemble(basis, u=basis.interpolate(values))

    def slope(w):
        miss = grad(w.u) - np.array([w.x[1], w.x[0], 0 * w.x[0]][:dimension])
        return dot(miss, miss)

    square = integral(lambda w: (w.u - w.x[0] * w.x[1]) ** 2)
    found = norms(
        Interpolant.on(RefinedMesh(1, mesh.p.T, mesh.t.T), values), lambda p: p[:, 0] * p[:, 1]
    )
    assert found == pytest.approx({"L2": square**0.5, "H1": (square + integral(slope)) ** 0.5})


def test_a_jump_through_the_quadrature_points_is_not_differentiated():
    space = Box(4)
    found = norms(
        Interpolant.on(space, np.zeros(space.size)), lambda p: np.sign(p @ [1, -1] + 1e-9)
    )
    assert found == pytest.approx({"L2": 1, "H1": 1})


def test_the_distance_between_boxes_that_are_not_nested_is_exact():
    random, coarse, fine = (
        np.random.default_rng(0),
        Box(2, [(0, 1), (0, 2)]),
        Box(3, [(0, 1), (0, 2)]),
    )
    a, b = random.normal(size=coarse.size), random.normal(size=fine.size)
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 7), np.linspace(0, 2, 7))
    miss = coarse.interpolation(mesh.p.T) @ a - fine.interpolation(mesh.p.T) @ b
    basis = skfem.Basis(mesh, mesh.elem())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    stiffness = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v))).assemble(basis)
    found = grid_distance(Interpolant.on(coarse, a), Interpolant.on(fine, b))
    assert found["L2"] ** 2 == pytest.approx(miss @ mass @ miss)
    assert found["H1"] ** 2 == pytest.approx(miss @ (mass + stiffness) @ miss)
    at_nodes = a - fine.interpolation(coarse.points) @ b
    assert (found["max"], found["nodal"]) == pytest.approx(
        (np.abs(at_nodes).max(), coarse.norm(at_nodes))
    )


@pytest.mark.parametrize(("dimension", "n", "share"), [(2, 4, 1e-9), (2, 15, 0.03), (3, 7, 0.1)])
def test_the_distance_to_a_linear_function_on_a_finer_mesh_is_its_error(dimension, n, share):
    coarse, fine = simplices(2, dimension), simplices(n, dimension)
    function = Interpolant.on(coarse, np.random.default_rng(1).normal(size=coarse.size))
    found = grid_distance(function, Interpolant.on(fine, fine.points[:, 1]))
    assert {k: found[k] for k in ("L2", "H1")} == pytest.approx(
        norms(function, lambda p: p[:, 1]), rel=share
    )
    assert found["nodal"] == pytest.approx(coarse.norm(function.values[:, 0] - coarse.points[:, 1]))


def test_functions_of_time_on_the_boundary_are_compared_at_the_coarser_times():
    def function(n, offset):
        space, times = Box(n), np.arange(1, n + 1) / n * 2
        values = np.outer(space.points[:, 0], times) + offset
        return Interpolant.on(space, values, space.outer_facets, times)

    found = grid_distance(function(2, 3), function(5, 0))
    length = 3 * np.sqrt(4 * 2)
    assert found == pytest.approx({"L2": length, "H1": length, "max": 3, "nodal": length})


def test_the_distance_between_step_functions():
    coarse = Interpolant(np.array([[1.0], [-1.0]]), [np.linspace(0, 1, 3)], stepwise=True)
    fine = Interpolant(np.array([[1.0], [1.0], [-1.0]]), [np.linspace(0, 1, 4)], stepwise=True)
    assert grid_distance(coarse, fine) == pytest.approx(
        {"L2": (4 / 6) ** 0.5, "max": 0, "nodal": 0}
    )
