"""A `Model` with its own errors, points and limits on sizes."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
from support import studied

import ssncompare
from ssncompare import InputError, Result, Status
from ssncompare.report.pictures import draw
from ssncompare.space.panels import Curves, Map
from ssncompare.space.scattered_pictures import as_points, scattered_pictures
from ssncompare.study.plan.runs import plan_cases


def build(n):
    """−u″ = π² sin(πx), whose difference scheme has the solution (πh/2 / sin(πh/2))² sin(πx)."""
    x = np.arange(1, n) / n
    matrix = n * (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1))
    return matrix, np.pi**2 * np.sin(np.pi * x) / n, x


def direct(problem):
    return Result({"u": np.linalg.solve(*problem[:2])}, 1)


def nlp(problem):
    (matrix, load, _), opti = problem, casadi.Opti()
    assert len(load) < 16, "the judge must not build the NLP for an unjudged run"
    u = opti.variable(len(load))
    opti.minimize(casadi.bilin(matrix, u) / 2 - casadi.dot(load, u))
    return opti, {"u": u}


MODEL = ssncompare.Model(
    build,
    sizes=[8, 16, 32],
    solvers={"direct": direct},
    nlps={"ipopt": nlp},
    errors=lambda problem, fields: {"peak": abs(fields["u"].max() - 1)},
    points=lambda problem: {"u": problem[2]},
    max_size={"ipopt": 8},
    max_judged_size=16,
)


def test_a_plain_model_gets_errors_pictures_and_marked_unjudged_runs(tmp_path):
    study = ssncompare.run(MODEL, out=tmp_path)
    assert study.runs["status"].tolist() == ["converged", "converged", "unjudged", "converged"]
    errors = study.errors.query("solver == 'direct'")
    expected = [np.sinc(0.5 / n) ** -2 - 1 for n in (8, 16, 32)]
    assert errors["error"].tolist() == pytest.approx(expected) and set(errors["field"]) == {"peak"}
    assert errors["unjudged"].tolist() == [False, False, True]
    assert errors["order"].iloc[-1] == pytest.approx(2, abs=0.01)
    summary = study.summary.iloc[0]
    assert (summary["counts"], summary["unjudged"], summary["failures"]) == ("1 1 1?", 1, 0)
    assert study.ok and summary["verdict"] == "independent"
    for text in (str(study), (tmp_path / "report.md").read_text(encoding="utf-8")):
        assert "1 of 4 runs are UNJUDGED" in text
        assert "All 4 runs converged" not in text and "FAILED" not in text
    assert "1 (unjudged)" in str(study)
    panel = study._tables.pictures["build", ""][0].panel
    assert panel.lines["u"][0] == pytest.approx(np.arange(1, 32) / 32)
    again = ssncompare.run(MODEL, out=tmp_path)
    assert again.runs["seconds"].tolist() == study.runs["seconds"].tolist()


@pytest.mark.parametrize(
    ("result", "status"),
    [
        (Result({"u": np.full(31, np.nan)}, 1), "diverged"),
        (Result({"u": np.zeros(31)}, 1, Status.CYCLED), "cycled"),
    ],
)
def test_a_failure_stays_one_without_a_judge(result, status):
    study = studied(replace(MODEL, sizes=[32], solvers={"direct": lambda _: result}))
    assert study.runs["status"].tolist() == [status] and not study.ok


def test_the_gate_passes_an_unjudged_run_only_if_the_baseline_has_it_so(tmp_path):
    judged, unjudged = (
        studied(replace(MODEL, max_judged_size=limit), sizes=[8], solvers=["direct"])
        for limit in (8, 4)
    )
    ssncompare.assert_baseline(judged, path := tmp_path / "baseline.csv", update=True)
    with pytest.raises(AssertionError, match="unjudged"):
        ssncompare.assert_baseline(unjudged, path)
    ssncompare.assert_baseline(unjudged, path, update=True)
    ssncompare.assert_baseline(unjudged, path)
    assert "converged" not in path.read_text()


def test_a_solver_cannot_excuse_itself_from_the_judge():
    solvers = {"direct": lambda _: Result({"u": np.zeros(7)}, 1, Status.UNJUDGED)}
    study = studied(replace(MODEL, sizes=[8], solvers=solvers), solvers=["direct"])
    assert study.runs["status"].tolist() == ["crashed"]


@pytest.mark.parametrize("errors", [lambda *_: 1.0, lambda *_: {"u": -1}, lambda _, f: f["p"]])
def test_a_fault_in_errors_is_reported_and_keeps_the_answer(errors):
    study = studied(replace(MODEL, errors=errors), sizes=[4], solvers=["direct"])
    assert study.ok and study.errors.empty and "`errors` gave no numbers" in str(study)


def test_points_give_an_estimate_where_no_solution_is_known():
    errors = studied(replace(MODEL, errors=None), sizes=[4, 16], solvers=["direct"]).errors
    gap = np.sinc(0.5 / 4) ** -2 - np.sinc(0.5 / 16) ** -2
    assert errors["error"].tolist() == pytest.approx([gap * np.sqrt(2 / 3)])


def test_a_built_in_problem_takes_errors_beside_its_own():
    model = ssncompare.Model("manufactured-control", errors=lambda p, _: {"width": p.h})
    errors = studied(model, sizes=[4, 8], solvers=["ssn"]).errors.set_index(["n", "field"])
    assert errors.sort_index().loc[(8, "width"), "order"].item() == pytest.approx(1)
    assert "control" in errors.index.get_level_values("field")


@pytest.mark.parametrize("in_model", [False, True])
def test_a_control_from_matrices_gets_errors_and_a_picture_in_time(in_model):
    def heated(n):
        matrix, load, x = build(n)
        mass, points = np.full(n - 1, 1 / n), None if in_model else {"state": x}
        return ssncompare.Control(
            operator=matrix,
            control=mass,
            target=load,
            tracking=mass,
            alpha=1,
            weights=mass,
            mass=mass,
            steps=3,
            horizon=6,
            points=points,
        )

    model = ssncompare.Model(
        heated,
        errors=lambda control, fields: {"rows": len(fields["state"]) / control.steps},
        points=(lambda _: {"state": build(8)[2]}) if in_model else None,
    )
    study = studied(model, sizes=[8], solvers=["ssn"])
    assert study.errors["error"].tolist() == [1]
    assert study._tables.pictures["heated", ""][0].panel.y == pytest.approx([2, 4, 6])


def test_max_size_caps_only_the_sizes_of_the_model():
    assert plan_cases([MODEL])[0].sizes["ipopt"] == [8]
    assert plan_cases([MODEL], sizes=[12])[0].sizes["ipopt"] == [12]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_size": {"ipop": 8}}, "did you mean 'ipopt'"),
        ({"max_size": 8}, "max_size: expected a table"),
        ({"max_judged_size": 0}, "max_judged_size"),
        ({"solvers": {}}, "applies to your own"),
        ({"points": [0, 1]}, "points: expected a function"),
    ],
)
def test_bad_additions_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        plan_cases([replace(MODEL, **change)])


def pictured(points, values, times=None):
    panels = scattered_pictures("u", values, as_points(points), times)
    draw(panels[-1])
    return panels


def test_a_map_of_scattered_points_leaves_a_bay_empty():
    space = ssncompare.LShape(16)
    (panel,) = pictured(space.points.T, space.points[:, 0])
    x, y = space.points[panel.triangles].mean(axis=1).T
    assert not ((x > 0.2) & (y < -0.2)).any() and len(x) >= len(space.simplices)
    assert panel.values == pytest.approx(panel.x)


def test_rows_are_times():
    times, x, square = np.array([0.5, 1.0, 1.5]), np.array([3.0, 1, 2, 0]), ssncompare.Box(3).points
    (panel,) = pictured(x, np.outer(times, x), times)
    assert panel.y_label == "t" and panel.values == pytest.approx(np.outer(panel.x, panel.y))
    last = pictured(square, np.outer(times, square[:, 1]), times)[-1]
    assert last.title == "u at t = 1.5" and last.values[0] == pytest.approx(1.5 * last.y)


def test_a_boundary_gives_a_curve_and_a_body_a_slice():
    square, cube = ssncompare.Box(12), ssncompare.Box(4, [(0, 1)] * 3)
    (rim,) = pictured(square.points[square.boundary], np.ones(48))
    (layer,) = pictured(cube.points, cube.points[:, 2])
    assert isinstance(rim, Curves) and isinstance(layer, Map) and (layer.values == 0.5).all()
    with pytest.raises(InputError, match="there are 125 points"):
        pictured(cube.points, np.ones(7))
