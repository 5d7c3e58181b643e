"""Dirichlet boundary control in time."""

import meshio
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy.optimize import lsq_linear
from support import assert_agree, attempt, distance_between, solved

import ssncompare
from ssncompare.errors import InputError
from ssncompare.linalg import direct
from ssncompare.report.pictures import draw
from ssncompare.space.shapes import LShape
from ssncompare.study.conclude.order import observed_order
from ssncompare.study.conclude.verdict import verdict
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import judge

SQUARE, DISC = MODELS = ("dirichlet-control", "dirichlet-disc")
EVERY = ("ssn", "ssn-nested", "pyomo", "casadi")
UNBOUNDED = {"lower": None, "upper": None}
INTERVAL = {"domain.bounds": [[0, 1]], "operator.convection": [1], "target": "sin(pi*(x - 2*t))"}
GENERAL = {
    "diffusion": [["1 + x^2", 0.3], [-0.1, "0.5 + y^2"]],
    "drift": ["y", 0.5],
    "convection": ["3*y", "-x"],
    "reaction": "x - 1",
}
SETTINGS = {
    "interval": INTERVAL,
    "square": {"operator": GENERAL},
    "sine": {"operator": {"diffusion": 0.5, "reaction": 2}, "domain.bounds": [[0, 2], [0, 1]]},
    "cube": {"domain.bounds": [[0, 1]] * 3, "operator.convection": [1, 0, -2], "steps": 3},
    "disc": {"domain": {"shape": "disc"}, "operator": GENERAL},
    "l-shape": {"domain": {"shape": "l-shape", "grading": 2}, "operator": {}},
}


def build(n, settings=None):
    problem = load_model_file(SQUARE, settings, [n], ["ssn"]).build(n)
    problem.check()
    return problem


@pytest.mark.parametrize("model", MODELS)
def test_catalogue_models_agree(model):
    run, *_ = assert_agree(model, 10, EVERY)
    assert distance_between(solved(model, 10, "casadi", engine="casadi"), run).agrees
    control, problem = run.result.fields["control"], run.problem
    for bound in (problem.lower, problem.upper):
        assert 0.05 < np.isclose(control, bound).mean() < 0.6


@pytest.mark.parametrize("model", MODELS)
def test_counts_level_off(model):
    sizes = [8, 16, 32, 64]
    counts = [solved(model, n).result.iterations for n in sizes]
    found = verdict(sizes, counts)
    assert found.name in ("independent", "undecided") and found.rise < 1
    # The disc's count still settles on the coarsest of these grids.
    assert found.name == "independent" or model == "dirichlet-disc"


def test_nested_start_saves_steps_on_grids_that_are_not_nested_too():
    for n in (21, 32):
        nested, cold = assert_agree(DISC, n, ("ssn-nested", "ssn"))
        assert nested.result.iterations < cold.result.iterations


@pytest.mark.parametrize("name", SETTINGS)
def test_the_adjoint_passes_the_dot_product_test(name):
    problem, random = build(6, SETTINGS[name]), np.random.default_rng(1)
    equation = problem.statement.equation
    control, force = (random.normal(size=like.size) for like in (problem.lower, problem.target))
    backward = control @ (equation.control.T @ equation.adjoint(force))
    assert backward == pytest.approx(equation.response(control) @ force, rel=1e-11)


def test_sine_transforms_match_a_factorisation():
    fast = solved(SQUARE, 12, settings=SETTINGS["sine"])
    slow = solved(SQUARE, 12, settings=SETTINGS["sine"] | {"operator.reaction": "2 + 0*x"})
    assert fast.problem.step.sine is not None
    assert slow.problem.step.sine is None
    assert distance_between(fast, slow).field < 1e-9


def test_one_factorisation_serves_without_cholmod(monkeypatch):
    factorise, calls = direct.splu, []
    monkeypatch.setattr(direct, "cholmod", None)
    monkeypatch.setattr(direct, "splu", lambda *a, **k: calls.append(1) or factorise(*a, **k))
    solved(SQUARE, 8, settings=SETTINGS["l-shape"])
    assert len(calls) == 1


def test_the_disc_converges_with_first_order():
    runs = [solved(DISC, n, "ssn-nested") for n in (8, 16, 32)]
    h = np.array([run.problem.h for run in runs])
    for name in ("control", "state"):
        assert 0.9 < observed_order(h, np.array([run.errors[name] for run in runs])) < 2


@pytest.mark.parametrize(("steps", "order"), [("n", 1), ("n^2/4", 2)])
def test_the_order_on_an_interval_follows_the_time_step(steps, order):
    # The adjoint is (2 − t) sin(πx)/π, so that with α = 1 both ends get min(2 − t, 1.5).
    control = "min(2 - t, 1.5)"
    settings = INTERVAL | {
        "operator": {},
        "horizon": 2,
        "alpha": 1,
        "steps": steps,
        "lower": None,
        "upper": 1.5,
        "initial": 1.5,
        "source": "-(t > 0.5)",
        "target": f"{control} + (1/pi + pi*(2 - t)) * sin(pi*x)",
        "exact": {"control": control},
    }
    runs = [solved(SQUARE, n, settings=settings) for n in (16, 32, 64)]
    h, errors = np.array([(run.problem.h, run.errors["control"]) for run in runs]).T
    assert observed_order(h, errors) == pytest.approx(order, abs=0.25)


def test_against_dense_least_squares_written_out_by_hand():
    n, alpha = 5, 0.05
    x, t = np.linspace(0, 1, n + 1), np.arange(1, n + 1)[:, None] / n
    stencil = [-0.5 * n**2 - n / 2, n**2 + n, -0.5 * n**2 + n / 2]
    step = sum(entry * np.eye(n + 1, k=k) for k, entry in enumerate(stencil, -1))
    step[[0, n]] = np.eye(n + 1)[[0, n]]
    inertia = np.diag(np.r_[0, np.full(n - 1, n), 0])
    space_time = np.kron(np.eye(n), step) - np.kron(np.eye(n, k=-1), inertia)
    to_state = np.linalg.solve(space_time, np.kron(np.eye(n), np.eye(n + 1)[:, [0, n]]))
    roots = np.tile(np.sqrt(np.r_[0.5, np.ones(n - 1), 0.5] / n**2), n)
    matrix = np.vstack([roots[:, None] * to_state, np.sqrt(alpha / n) * np.eye(2 * n)])
    wanted = np.r_[roots * np.sin(np.pi * (x - 2 * t)).ravel(), np.zeros(2 * n)]
    best = lsq_linear(matrix, wanted, (-0.75, np.repeat(0.25 + 0.75 * t, 2)), method="bvls")
    run = solved(SQUARE, n, settings=INTERVAL)
    assert run.sample.values == pytest.approx(best.x, abs=1e-8)
    assert run.objective == pytest.approx(best.cost)


@pytest.mark.parametrize("seed", range(18))
def test_random_data_agree(seed):
    random = np.random.default_rng(seed)

    def wave(size, shift=0.0):
        k, frequency, phase = random.uniform(-6, 6, 3)
        return f"{shift} + {size} * sin({k}*x + {frequency}*t + {phase}*r)"

    settings = list(SETTINGS.values())[seed % len(SETTINGS)] | {
        "target": wave(2),
        "source": wave(5),
        "initial": wave(1),
        "alpha": 10 ** random.uniform(-8, 1),
        "horizon": 10 ** random.uniform(-1, 0.5),
        "lower": wave(0.4, -0.5) if seed % 4 else None,
        "upper": wave(0.4, 0.5) if seed % 5 else None,
    }
    assert_agree(SQUARE, 6, ("ssn", "casadi" if seed % 7 else "pyomo"), settings)


def test_the_line_search_carries_a_tiny_alpha():
    run, _ = assert_agree(SQUARE, 128, settings=INTERVAL | {"alpha": 1e-10, "steps": 16})
    assert min(step.step_length for step in run.result.history[1:]) < 1


@pytest.mark.parametrize(
    "settings",
    [
        {"target": 0, "lower": 0},
        {"target": 0} | UNBOUNDED,
        {"target": -1, "lower": 0},
        {"target": 1, "initial": 1, "alpha": 1e-6, "upper": 1},
        {"target": 1, "initial": 1, "alpha": 1e-12, "lower": 1, "upper": 2},
        {"lower": 0.3, "upper": 0.3},
        {"lower": -1e-10, "upper": 1e-10},
        {"lower": -1e12, "upper": 1e12},
        {"alpha": 1e8, "source": 10},
        {"steps": 1},
        {"operator.convection": [100, 30], "alpha": 1e-6},
        {"operator.reaction": -16, "alpha": 1e-4, "steps": 32},
    ],
    ids=str,
)
def test_degenerate_data_agree(settings):
    assert_agree(SQUARE, 6, settings=settings)


def test_a_control_that_varies_in_its_twelfth_digit_cannot_be_certified():
    run = attempt(SQUARE, 6, settings={"target": 1, "initial": 1, "alpha": 1e-12, "upper": 1})
    assert run.result.fields["control"] == pytest.approx(1, abs=1e-9)
    assert run.status == "inaccurate" and "double precision cannot certify" in run.message


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_answer_scales_with_the_data(scale):
    def settings(factor):
        return {"target": f"{factor} * sin(5*x + t)", "lower": -factor / 2, "upper": factor / 3}

    run, _ = assert_agree(SQUARE, 6, settings=settings(scale))
    unit = solved(SQUARE, 6, settings=settings(1))
    assert run.sample.values / scale == pytest.approx(unit.sample.values, abs=1e-8)


def test_a_mesh_file_takes_a_step_for_each_cell_across(tmp_path):
    shape, path = LShape(4), tmp_path / "corner.vtu"
    meshio.Mesh(np.pad(shape.points, ((0, 0), (0, 1))), [shape.cells()]).write(path)
    settings = {"domain": {"shape": "file", "path": str(path)}}
    _, nested, *_ = assert_agree(SQUARE, 2, EVERY, settings)
    assert len(nested.problem.times) == 6
    assert nested.result.coarse_iterations > 0


@pytest.mark.parametrize("fault", ["state", "control", "bound"])
def test_the_judge_rejects_a_perturbed_answer(fault):
    run = solved(SQUARE, 8)
    problem, fields = run.problem, run.result.fields
    if fault == "state":
        fields["state"] *= 1 + 1e-5
    else:
        moved = fields["control"] * (1 + (3e-5 if fault == "control" else 1e-5))
        clipped = np.clip(moved, problem.lower, problem.upper)
        fields["control"] = clipped if fault == "control" else fields["control"] + moved - clipped
        fields["state"] = problem.state_for(fields["control"])
    assert judge(problem, run.result, 0).status == "inaccurate"


def test_a_step_limit_is_reported():
    assert attempt(SQUARE, 8, settings={"options.ssn.max_iterations": 1}).status == "max-iterations"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": 0}, "data.alpha"),
        ({"horizon": -1}, "data.horizon"),
        ({"steps": "n - 2"}, "data.steps: expected a positive number"),
        ({"steps": "x"}, "data.steps"),
        ({"lower": "2*t"}, "data.lower and data.upper: the bounds cross"),
        ({"source": "1/(t - 0.5)"}, "data.source: .* is not finite"),
        ({"domain.grid": "nodes"}, "domain.grid"),
        ({"operator.reaction": "t"}, "operator.reaction"),
        ({"operator": {"reaction": -18}}, "operator.reaction: it makes the time step singular"),
        ({"exact.control": "z"}, "exact.control"),
        ({"exact.state": [1, 2]}, "exact.state"),
    ],
)
def test_bad_input_names_its_key(settings, message):
    with pytest.raises(InputError, match=message):
        build(2, settings)


@pytest.mark.parametrize("name", ["interval", "cube", "l-shape"])
def test_pictures_can_be_drawn(name):
    run = solved(SQUARE, 4, settings=SETTINGS[name] | {"steps": 1})
    for panel in run.problem.pictures(run.result):
        draw(panel)
    for line in run.problem.latex_of(run.problem.data):
        MathTextParser("path").parse(f"${line}$")


def test_the_control_is_pictured_along_the_perimeter():
    run = solved(SQUARE, 4, settings=SETTINGS["sine"])
    positions = run.problem.pictures(run.result)[0].x
    assert len(positions) == 16
    assert set(np.diff(positions)) == {0.25, 0.5}


def test_solve_gives_the_history_on_all_nodes():
    solution = ssncompare.solve(DISC, 16)
    x, y = solution.points.T
    fields, squares = solution.fields, x**2 + y**2
    exact = np.outer((2 + x) * squares, np.clip(2 - 2 * fields["times"], 0.5, 1.5))
    # In one time step the exact state changes by up to 0.375.
    assert fields["state"] == pytest.approx(exact, abs=0.2)
    assert fields["control"] == pytest.approx(exact * np.isclose(squares, 1)[:, None], abs=0.2)
    assert fields["final_state"] == pytest.approx(exact[:, -1], abs=0.2)
