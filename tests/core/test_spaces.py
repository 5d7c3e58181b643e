import numpy as np
import pytest
import skfem

from ssncompare.space.base import Coefficients
from ssncompare.space.box import Box, NodeGrid
from ssncompare.space.mesh import RefinedMesh
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.sample import resample
from ssncompare.space.shapes import Disc, LShape


def refined(mesh):
    return lambda n: RefinedMesh(n // 4, mesh.p.T, mesh.t.T)


# Each with its volume and the measure of its boundary.
SPACES = {
    "interval": (lambda n: Box(n, [[-1, 2]]), 3, 2),
    "rectangle": (lambda n: Box(n, [[0, 1], [0, 2]]), 2, 6),
    "cube": (lambda n: Box(n, [[0, 1]] * 3), 1, 6),
    "l-shape": (LShape, 3, 8),
    "graded": (lambda n: LShape(n, 1.6), 3, 8),
    "triangles": (refined(skfem.MeshTri.init_sqsymmetric()), 1, 4),
    "tetrahedra": (refined(skfem.MeshTet().refined(1)), 1, 6),
}


@pytest.mark.parametrize("name", SPACES)
def test_weights_measure_the_domain_and_its_boundary(name):
    make, volume, surface = SPACES[name]
    space = make(8)
    assert space.weights.sum() == pytest.approx(volume)
    assert space.gradient().weights.sum() == pytest.approx(volume)
    assert space.boundary_weights().sum() == pytest.approx(surface)


def test_disc_converges_to_the_circle_at_second_order():
    coarse, fine = (4 * np.pi - Disc(n, 2.0).weights.sum() for n in (16, 32))
    assert coarse / fine == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("name", SPACES)
def test_gradient_is_exact_for_linear_functions(name):
    space = SPACES[name][0](8)
    slope = np.array([2.0, -3.0, 0.5])[: space.dimension]
    for component, expected in zip(space.gradient().components, slope, strict=True):
        np.testing.assert_allclose(component @ (space.points @ slope), expected)


@pytest.mark.parametrize("name", [name for name in SPACES if name != "graded"])
@pytest.mark.parametrize("n", [8, 10])
def test_prolongation_is_exact_for_linear_functions(name, n):
    fine = SPACES[name][0](n)
    coarse = fine.coarser()
    linear = [1 + space.points.sum(axis=1) for space in (coarse, fine)]
    np.testing.assert_allclose(fine.prolong(coarse, linear[0]), linear[1], atol=1e-13)
    np.testing.assert_allclose(fine.prolongation(coarse) @ linear[0], linear[1], atol=1e-13)


def full_operator_error(space):
    """For y = sin(πx) sin(πy), which vanishes on the unit square's and the L-shape's boundary."""
    coefficients = Coefficients(
        diffusion=[[lambda p: 2 + p[:, 0], 0.3], [0.1, 1.0]],
        drift=[lambda p: p[:, 0], 0.5],
        convection=[1.0, lambda p: p[:, 0]],
        reaction=lambda p: 2 + p[:, 1],
    )
    x, y = space.points[space.interior].T
    (sx, sy), (cx, cy) = np.sin(np.pi * np.array([x, y])), np.cos(np.pi * np.array([x, y]))
    u, ux, uy, uxy = sx * sy, np.pi * cx * sy, np.pi * sx * cy, np.pi**2 * cx * cy
    divergence = ux - (3 + x) * np.pi**2 * u + 0.4 * uxy + u + x * ux + 0.5 * uy
    source = -divergence + ux + x * uy + (2 + y) * u
    return space.norm(EllipticOperator(space, coefficients).solve(source) - u)


@pytest.mark.parametrize("make", [Box, LShape, SPACES["triangles"][0]])
def test_full_operator_is_of_second_order(make):
    ratio = full_operator_error(make(32)) / full_operator_error(make(64))
    assert np.log2(ratio) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("space", [Box(9), LShape(8, 2.0), NodeGrid(7, [[-1, 1]] * 2)])
def test_adjoint_is_taken_in_the_weighted_inner_product(space):
    operator = EllipticOperator(space, Coefficients(convection=[3.0, lambda p: p[:, 0]]))
    u, v = np.random.default_rng(0).standard_normal((2, len(operator.weights)))
    inner = operator.weights.dot
    assert inner(operator.apply(u) * v) == pytest.approx(inner(u * operator.apply_adjoint(v)))
    assert inner(operator.solve(u) * v) == pytest.approx(inner(u * operator.solve_adjoint(v)))


def test_node_grid_has_the_papers_stencil():
    grid, h = NodeGrid(4, [[-1, 1]]), 2 / 4
    operator = EllipticOperator(grid, Coefficients(0.1, convection=[-1.0]))
    second = (2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)) / h**2
    backward = (np.eye(4) - np.eye(4, k=-1)) / h
    matrix = np.column_stack([operator.apply(column) for column in np.eye(4)])
    np.testing.assert_allclose(matrix, 0.1 * second - backward)
    np.testing.assert_allclose(grid.points.ravel(), np.linspace(-1, 1, 4))


@pytest.mark.parametrize("source", [Box(5), Disc(12, 2.0)])
def test_resampling_is_exact_for_linear_functions(source):
    targets, slope = np.random.default_rng(1).uniform(0, 1, (20, 2)), np.array([2.0, -1.0])
    values = resample(source.points, source.points @ slope, targets)
    np.testing.assert_allclose(values, targets @ slope, atol=1e-13)
