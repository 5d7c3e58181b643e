"""Obstacle problems whose operator is singular, so that only the obstacles hold the body."""

import meshio
import numpy as np
import pytest
from support import assert_agree, attempt, solved

from ssncompare import InputError

SOLVERS = ("ssn", "ssn-nested", "pdas", "al", "casadi")
FREE = {"boundary": {"all": {"flux": 0}}}


@pytest.mark.parametrize(("side", "source"), [("lower", -3), ("upper", 3)])
def test_a_body_pressed_onto_one_edge_takes_the_shape_of_a_parabola(side, source):
    parts = {"bottom": {"flux": 0, side: 7}, "all": {"flux": 0}}
    for run in assert_agree("signorini", 16, SOLVERS, {"boundary": parts, "source": source}):
        y = run.problem.space.points[:, 1]
        assert run.result.fields["state"] == pytest.approx(7 + source * (y - y**2 / 2), abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_for_shifted_and_disturbed_answers(seed):
    """The last two seeds have a total load of 0, and touch both obstacles."""
    random = np.random.default_rng(seed)
    mean = random.choice([-1, 1]) * 10 ** random.uniform(-3, 1) * (seed < 6)
    settings = FREE | {
        "domain.bounds": [[0, 1]] * (1 + seed % 3),
        "operator.diffusion": f"where(x < {random.random()}, {10 ** random.uniform(-1, 0)}, 1)",
        "source": f"{mean} + 9*cos(pi*x)",
        "data.lower": f"-0.1 - (x - {random.random()})^2 / 9",
        "data.upper": 0.2 if seed % 2 or seed >= 6 else 50,
    }
    run, _ = assert_agree("signorini", 6, settings=settings)
    problem, state = run.problem, run.result.fields["state"]
    assert run.error_bound < 1e-5
    for size in (1e-7, 1e-4, 1e-1):
        for change in (1, -1, random.normal(size=len(state)), problem.space.points[:, 0]):
            distance = problem.accuracy({"state": state + size * change}).distance
            assert distance >= 0.999 * problem.space.norm(size * change + 0 * state)


def test_each_piece_of_a_mesh_finds_its_own_obstacle(tmp_path):
    square = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
    halves = np.array([[0, 1, 2], [0, 2, 3]])
    points, cells = np.r_[square, square + np.array([2, 0, 0])], np.r_[halves, halves + 4]
    meshio.Mesh(points, [("triangle", cells)]).write(path := tmp_path / "two.vtu")
    settings = FREE | {
        "domain": {"shape": "file", "path": str(path)},
        "source": "where(x < 1.5, -1, 2)",
        "data.lower": -1,
    }
    with pytest.raises(InputError, match=r"no solution: the total load on the piece at x = [23]"):
        attempt("signorini", 4, settings=settings)
    for solver in SOLVERS:
        run = solved("signorini", 4, solver, settings | {"data.upper": 4})
        expected = np.where(run.problem.space.points[:, 0] < 1.5, -1, 4)
        assert run.result.fields["state"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"source": 1, "data.lower": 0}, "no solution.*no `upper` obstacle"),
        ({"source": -1}, "no solution.*no `lower` obstacle"),
        ({"source": "cos(pi*x)", "data.lower": 0}, "not unique"),
        ({"source": "cos(pi*x)", "data.lower": 0, "data.upper": 1}, "not unique"),
    ],
)
def test_a_refusal_gives_the_true_reason(settings, reason):
    with pytest.raises(InputError, match=reason):
        attempt("signorini", 8, settings=FREE | settings)
