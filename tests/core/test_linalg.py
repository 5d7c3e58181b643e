"""Every fast solver against SciPy's direct one."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ssncompare.linalg import direct
from ssncompare.linalg.multigrid import AlgebraicMultigrid
from ssncompare.linalg.separable import SeparableSolver
from ssncompare.space.base import Coefficients
from ssncompare.space.box import Box, NodeGrid
from ssncompare.space.operator import EllipticOperator
from ssncompare.space.shapes import Disc


def assert_solves(solve, matrix):
    rhs = np.random.default_rng(0).standard_normal(matrix.shape[0])
    expected = spsolve(sparse.csc_array(matrix), rhs)
    assert np.linalg.norm(solve(rhs) - expected) <= 1e-9 * np.linalg.norm(expected)


@pytest.fixture(params=["cholmod", "scipy"])
def cholesky(request, monkeypatch):
    if request.param == "scipy":
        monkeypatch.setattr(direct, "cholmod", None)
    assert direct.engine() == request.param
    return direct.Cholesky()


def test_cholesky_follows_new_values_and_new_patterns(cholesky):
    operator = EllipticOperator(Disc(12))
    shifted = operator.stiffness + sparse.diags_array(np.arange(len(operator.weights), dtype=float))
    for matrix in (operator.stiffness, shifted, operator.normal_stiffness, shifted):
        assert_solves(cholesky.factorise(matrix).solve, matrix)


def test_cholesky_refuses_an_indefinite_matrix(cholesky):
    with pytest.raises(np.linalg.LinAlgError):
        cholesky.factorise(EllipticOperator(Box(6), Coefficients(reaction=-30.0)).stiffness)


@pytest.mark.parametrize(
    ("space", "diffusion"),
    [
        (Box(11, [[0, 1], [0, 3]]), [[2.0, 0], [0, 0.1]]),
        (Box(6, [[0, 1], [0, 2], [-1, 0]]), 0.5),
        (NodeGrid(8, [[-1, 1]] * 2, 1.0), 1.0),
    ],
)
def test_sine_transform(space, diffusion):
    operator = EllipticOperator(space, Coefficients(diffusion, reaction=3.0))
    assert_solves(operator.sine.solve, operator.stiffness)
    pinned, rhs = np.arange(3, 40, 4), np.ones(len(operator.weights))
    free = np.setdiff1d(np.arange(len(rhs)), pinned)
    expected = spsolve(operator.stiffness[free][:, free], rhs[free])
    np.testing.assert_allclose(operator.sine.solve_pinned(rhs, pinned)[free], expected, rtol=1e-10)
    if space.boundary.size:
        assert_solves(operator.cosine.solve, operator.full_stiffness)
    smallest = np.linalg.eigvalsh(operator.stiffness.toarray())[0] / operator.weights[0]
    assert operator.inverse_norm == pytest.approx(1 / smallest)


@pytest.mark.parametrize(
    "coefficients",
    [
        Coefficients(lambda p: 1 + p[:, 0]),
        Coefficients([[1.0, 0.2], [0.2, 1.0]]),
        Coefficients(convection=[1.0, 0.0]),
        Coefficients(reaction=lambda p: p[:, 0]),
    ],
)
def test_sine_transform_is_not_chosen_where_it_does_not_apply(coefficients):
    operator = EllipticOperator(Box(8), coefficients)
    assert operator.sine is None
    assert_solves(operator.solver.solve, operator.stiffness)


@pytest.mark.parametrize("convection", [(), (5.0, -3.0)])
def test_algebraic_multigrid(convection):
    operator = EllipticOperator(Disc(48), Coefficients(convection=convection))
    multigrid = AlgebraicMultigrid(operator.stiffness, symmetric=operator.symmetric)
    assert_solves(multigrid.solve, operator.stiffness)
    assert_solves(multigrid.solve_transposed, operator.stiffness.T)


@pytest.mark.parametrize(
    ("space", "coefficients", "separable"),
    [
        (Box(9, [[0, 2], [0, 1]]), Coefficients(0.1, convection=[-1, 0]), True),
        (Box(8), Coefficients([[1, 0], [0, 0.01]], drift=[0, 3], reaction=-2), True),
        (NodeGrid(16, [[-1, 1]] * 2), Coefficients(0.1, drift=[1, 0], convection=[-2, 0]), True),
        (Box(13, [[0, 1], [0, 2], [0, 3]]), Coefficients(convection=[0, 4, 0]), True),
        (Box(3), Coefficients(convection=[1, 0]), False),
        (Box(8), Coefficients(convection=[1, 1]), False),
        (Box(8), Coefficients([[1, 0.2], [0.2, 1]], convection=[1, 0]), False),
        (Box(8), Coefficients(convection=[lambda points: points[:, 1], 0]), False),
    ],
)
def test_the_separable_solver_matches_a_direct_solve(space, coefficients, separable):
    operator = EllipticOperator(space, coefficients)
    rhs, matrix = np.random.default_rng(0).normal(size=space.interior.size), operator.stiffness
    assert isinstance(operator.solver, SeparableSolver) == separable
    assert operator.solver.solve(rhs) == pytest.approx(spsolve(matrix, rhs), rel=1e-9)
    assert operator.solver.solve_transposed(rhs) == pytest.approx(spsolve(matrix.T, rhs), rel=1e-9)


@pytest.mark.parametrize("penalty", [1e3, 1e30])
@pytest.mark.parametrize(
    ("method", "space", "convection"),
    [
        ("banded", Box(30, [[0, 2]]), [7.0]),
        ("factorised", Box(14, [[0, 1], [0, 3]]), [3.0, 1.0]),
        ("mixed", Box(14, [[0, 1], [0, 3]]), [3.0, 1.0]),
        ("on_support", Box(14, [[0, 1], [0, 3]]), []),
        ("on_support", NodeGrid(9, [[0, 1], [0, 2]]), []),
        ("on_support", Box(6, [[0, 1]] * 3), []),
    ],
)
def test_each_fourth_order_method_matches_a_dense_solve(method, space, convection, penalty):
    operator = EllipticOperator(space, Coefficients(convection=convection, reaction=2))
    random, size = np.random.default_rng(0), space.interior.size
    diagonal, rhs = penalty * (random.random(size) < 0.5), random.normal(size=size)
    slopes = () if method == "on_support" else (random.uniform(0.1, 2, size),)
    stiffness = operator.stiffness.toarray()
    matrix = stiffness * (np.prod(slopes, axis=0) / operator.weights) @ stiffness.T + np.diag(
        diagonal
    )
    roots = np.sqrt(matrix.diagonal())
    expected = np.linalg.solve(matrix / np.outer(roots, roots), rhs / roots) / roots
    solution = getattr(operator.fourth_order(), method)(diagonal, rhs, *slopes)
    # The forces keep their digits too; with pivoting, only under a penalty that is finite.
    pinned = method in ("banded", "mixed") and penalty == 1e30
    for factor in (1,) if pinned else (1, diagonal):
        assert factor * solution == pytest.approx(
            factor * expected, abs=1e-8 * np.abs(factor * expected).max()
        )
