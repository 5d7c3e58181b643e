"""Bingham flow, denoising and friction."""

import io
import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from PIL import Image
from support import assert_agree, attempt, distance_between, solved

from ssncompare.errors import InputError
from ssncompare.linalg import direct
from ssncompare.reproduce.total_variation import comparisons
from ssncompare.space.box import Box
from ssncompare.space.shapes import Disc, LShape
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import judge

MODELS = ["bingham-pipe", "bingham-duct", "denoising", "friction"]
NEWTON = ("ssn", "ssn-nested", "al")
EVERY = (*NEWTON, "uzawa", "pyomo", "casadi")
INTERVAL = {"bounds": [[0, 1]]}
KEYS = {
    "bingham-duct": ("source", "yield_stress"),
    "denoising": ("image", "tv_weight"),
    "friction": ("source", "friction"),
}


def build(model, n, settings=None):
    return load_model_file(model, settings, [n], ["ssn"]).build(n)


def state(run):
    return run.sample.values


@pytest.mark.parametrize("model", MODELS)
def test_catalogue_models_agree(model):
    assert_agree(model, 16, (*NEWTON, "pyomo", "casadi"))


@pytest.mark.parametrize("model", MODELS)
def test_the_other_ipopt_agrees(model):
    assert distance_between(solved(model, 16, "casadi", engine="casadi"), solved(model, 16)).agrees


@pytest.mark.parametrize("model", ["bingham-pipe", "friction"])
def test_uzawa_agrees(model):
    assert_agree(model, 8, ("uzawa", "casadi"))


@pytest.mark.parametrize("model", KEYS)
def test_without_cholmod(model, monkeypatch):
    monkeypatch.setattr(direct, "cholmod", None)
    assert assert_agree(model, 16, (*NEWTON, "casadi"))[0].result.engine == "scipy"


@pytest.mark.parametrize("shape", ["interval", "rectangle", "brick", "disc", "l-shape"])
@pytest.mark.parametrize("model", KEYS)
@pytest.mark.parametrize("seed", range(2))
def test_random_data_agree(seed, model, shape):
    random = np.random.default_rng([seed, len(model), len(shape)])
    sides = [[0, side] for side in random.uniform(0.5, 2, 3).tolist()]
    domain, n = {
        "interval": ({"bounds": sides[:1]}, 201),
        "rectangle": ({"bounds": sides[:2]}, 15),
        "brick": ({"bounds": sides}, 4),
        "disc": ({"shape": "disc"}, 16),
        "l-shape": ({"shape": "l-shape", "grading": 2}, 12),
    }[shape]
    size, (load, weight) = 10 ** random.uniform(-6, 6), KEYS[model]
    settings = {
        "domain": domain,
        load: f"{size}*({random.normal()} + sin({random.uniform(1, 9)}*x) + (r < 0.6))",
        weight: f"{size * 10 ** random.uniform(-2.5, -0.5)}*(x > 0.1)*(1 + r)",
    }
    settings |= {
        "bingham-duct": {"viscosity": f"{10 ** random.uniform(-3, 3)}*(1 + r^2)"},
        "denoising": {"smoothing": seed * 1e-3},
        "friction": {"operator.reaction": 10 ** random.uniform(-3, 2)},
    }[model]
    assert_agree(model, n, (*NEWTON, "casadi"), settings)


def test_pipe_flow_converges_with_order_two():
    errors = [solved("bingham-pipe", n).errors["state"] for n in (16, 32, 64)]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)


def test_pipe_flow_stops_at_the_limit():
    for run in assert_agree("bingham-pipe", 16, (*NEWTON, "casadi"), {"yield_stress": 5}):
        assert abs(state(run)).max() < 1e-8
    flowing = solved("bingham-pipe", 64, settings={"yield_stress": 4.5})
    assert state(flowing).max() == pytest.approx(2.5 * (1 - 0.9) ** 2, rel=0.03)


def test_duct_flow_stops_at_the_cheeger_constant():
    limit = 10 / (2 + math.sqrt(math.pi))
    below, _ = assert_agree("bingham-duct", 24, settings={"yield_stress": 0.9 * limit})
    assert below.scalars["flow_rate"] > 1e-3
    assert abs(state(solved("bingham-duct", 24, settings={"yield_stress": limit}))).max() < 1e-8


def test_reproduction():
    rows = list(comparisons(quick=True))
    assert len(rows) == 4
    assert all(row.ok for row in rows), rows


@pytest.mark.parametrize("solver", EVERY)
def test_channel_flow_is_exact_at_the_nodes(solver):
    run = solved("bingham-duct", 20, solver, {"domain": INTERVAL, "viscosity": 2})
    beyond = np.maximum(abs(run.problem.space.points[:, 0] - 0.5) - 0.1, 0)
    assert state(run) == pytest.approx(2.5 * (0.4**2 - beyond**2), abs=1e-6)


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize("bounds", [[[0, 1]], [[0, 1], [0, 3]]])
def test_a_step_loses_contrast_but_stays_sharp(bounds, solver):
    settings = {"domain.bounds": bounds, "image": "x > 0.5", "tv_weight": 0.05, "smoothing": 0}
    run = solved("denoising", 15, solver, settings)
    # Each half moves by g times its perimeter over its area.
    assert state(run) == pytest.approx(np.where(run.problem.image > 0, 0.9, 0.1), abs=1e-6)
    assert run.objective == pytest.approx((0.05 * 0.8 + 0.1**2 / 2) * run.problem.weights.sum())


def test_smoothing_damps_a_cosine():
    settings = {"domain": INTERVAL, "image": "cos(pi*x)", "tv_weight": 0, "smoothing": 0.1}
    run = solved("denoising", 200, settings=settings)
    damping = 1 / (1 + 0.1 * math.pi**2)
    assert state(run) == pytest.approx(damping * run.problem.image, abs=1e-4)
    assert run.objective == pytest.approx((1 - damping) / 4, rel=1e-4)


def test_a_heavy_weight_leaves_the_mean():
    run, _ = assert_agree("denoising", 16, settings={"tv_weight": 10})
    assert state(run) == pytest.approx(np.average(run.problem.image, weights=run.problem.weights))


@pytest.mark.parametrize("friction", [0.2, 1.0])
def test_friction_slips_or_sticks_as_in_theory(friction):
    run = solved("friction", 256, settings={"domain": INTERVAL, "source": 1, "friction": friction})
    amplitude = min(friction / math.sinh(0.5), 1 / math.cosh(0.5))
    exact = 1 - amplitude * np.cosh(run.problem.space.points[:, 0] - 0.5)
    assert state(run) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("friction", [0.1, 2])
def test_friction_with_hardly_any_reaction(friction):
    settings = {"operator.reaction": 1e-5, "friction": friction}
    assert_agree("friction", 16, (*NEWTON, "casadi"), settings)


def test_friction_with_an_anisotropic_operator():
    operator = {"diffusion": [[2, 0.5], [0.5, "1 + x"]], "reaction": "x > 0.5"}
    assert_agree("friction", 16, (*NEWTON, "casadi"), {"operator": operator})


@pytest.mark.parametrize("model", KEYS)
@pytest.mark.parametrize("zero", [0, 1], ids=["no load", "no nonsmooth term"])
def test_zero_data(model, zero):
    for run in assert_agree(model, 16, EVERY, {KEYS[model][zero]: 0}):
        problem = run.problem
        assert run.result.fields["state"] == pytest.approx(
            problem.origin + problem.solver.solve(problem.load), abs=1e-7
        )


@pytest.mark.parametrize("domain", [INTERVAL, {"shape": "box"}, {"shape": "disc"}])
def test_a_constant_image_stays(domain):
    for run in assert_agree("denoising", 16, EVERY, {"image": 0.7, "domain": domain}):
        assert state(run) == pytest.approx(0.7)


@pytest.mark.parametrize("model", MODELS)
def test_the_judge_rejects_perturbed_answers(model):
    run = solved(model, 16)
    problem, fields = run.problem, run.result.fields
    weaker = (1 - 1e-4) * fields["dual"]
    force = problem.cells.matrix.T @ (problem.cells.entry_weights * weaker.ravel())
    for change in (
        {"state": (1 + 2e-5) * fields["state"]},
        {"dual": weaker},
        # In balance, so that only complementarity is at fault.
        {
            "dual": weaker,
            "state": problem.origin + problem.solver.solve(problem.load - force),
        },
    ):
        assert judge(problem, replace(run.result, fields=fields | change), 0).status == "inaccurate"


def test_the_judge_rejects_a_stress_beyond_the_yield_limit():
    other = solved("bingham-duct", 16, settings={"yield_stress": 1.001}).result
    other.fields["dual"] *= 1.001
    assert judge(build("bingham-duct", 16), other, 0).status == "inaccurate"


def test_the_residual_ignores_the_scale_of_the_data():
    fields = attempt("bingham-duct", 16, settings={"options.ssn.max_iterations": 3}).result.fields
    scaled = build("bingham-duct", 16, {"source": 1e7, "yield_stress": 1e6, "viscosity": 1e-2})
    assert scaled.residual(fields | {"state": 1e8 * fields["state"]}) == pytest.approx(
        build("bingham-duct", 16).residual(fields)
    )


@pytest.mark.parametrize("solver", [*NEWTON, "uzawa"])
def test_the_step_limit_is_honest(solver):
    run = attempt("bingham-duct", 16, solver, {"options.ssn.max_iterations": 3})
    assert (run.status, run.result.iterations) == ("max-iterations", 3)
    assert len(run.result.history) == 4


@pytest.mark.parametrize("solver", NEWTON)
def test_an_impossible_tolerance_stalls_and_leaves_the_verdict_to_the_judge(solver):
    run = attempt("bingham-duct", 16, solver, {"options.ssn.tolerance": 1e-30})
    assert not run.result.converged
    assert run.status == "converged" and "stalled" in run.message


@pytest.mark.parametrize("model", ["bingham-pipe", "friction"])
def test_counts_stay_bounded(model):
    assert max(solved(model, n).result.iterations for n in (16, 32, 64)) <= 15


@pytest.mark.parametrize(
    ("space", "perimeter"),
    [
        (Box(5, [[0, 2]]), 2),
        (Box(5, [[0, 2], [1, 4]]), 10),
        (Box(3, [[0, 1], [0, 2], [0, 3]]), 22),
        (LShape(8, 2), 8),
        (Disc(8), 48 * math.sin(math.pi / 24)),
    ],
)
def test_gradient_and_boundary_weights(space, perimeter):
    components, volumes, _ = space.gradient()
    slope = np.arange(1.0, space.dimension + 1)
    for part, expected in zip(components, slope, strict=True):
        assert part @ (space.points @ slope) == pytest.approx(expected)
    assert volumes.sum() == pytest.approx(space.weights.sum())
    assert space.boundary_weights().sum() == pytest.approx(perimeter, rel=1e-3)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tiff"])
@pytest.mark.parametrize(("width", "height"), [(9, 17), (33, 5)])
def test_an_image_keeps_its_size_and_orientation(tmp_path, suffix, width, height):
    rows, columns = np.indices((height, width))
    path = tmp_path / f"ramp.{suffix}"
    Image.fromarray((9 * rows + 4 * columns).astype(np.uint8)).convert("RGB").save(path)
    settings = {"image": {"file": str(path)}, "tv_weight": 1e-7, "smoothing": 0}
    run = solved("denoising", 32, settings=settings)
    assert run.problem.space.bounds[:, 1] * max(width, height) == pytest.approx([width, height])
    written = io.BytesIO(run.problem.export(run.result.fields)["denoised.png"])
    with Image.open(written) as cleaned, Image.open(path) as original:
        assert cleaned.format == "PNG"
        assert np.array_equal(cleaned, original.convert("L"))


def test_given_bounds_override_the_aspect_ratio():
    bounds = [[0, 1], [0, 1]]
    assert build("denoising", 8, {"domain.bounds": bounds}).space.bounds.tolist() == bounds


def test_only_an_image_file_is_exported():
    run = solved("denoising", 8, settings={"image": "x"})
    assert run.problem.export(run.result.fields) == {}


@pytest.mark.parametrize("model", MODELS)
def test_statement_and_pictures(model):
    run = solved(model, 16)
    for line in run.problem.latex_of(run.problem.data):
        MathTextParser("path").parse(f"${line}$")
    for panel in run.problem.pictures(run.result):
        assert np.isfinite(panel.values).all()
        assert all(0 < inside.mean() < 1 for inside in panel.outlines.values())


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        ("bingham-duct", {"viscosity": 0}, "data.viscosity: it must be positive"),
        ("bingham-duct", {"viscosity": "x - 0.5"}, "data.viscosity: it must be positive"),
        ("bingham-duct", {"yield_stress": "x - 0.5"}, "data.yield_stress: it must not be negative"),
        ("bingham-duct", {"yield_stress": None}, "data.yield_stress: this key is required"),
        ("bingham-duct", {"operator.reaction": 1}, "operator: .* no such table"),
        ("bingham-duct", {"domain.grid": "nodes"}, "domain.grid"),
        ("denoising", {"smoothing": -1}, "data.smoothing"),
        ("denoising", {"tv_weight": -1}, "data.tv_weight"),
        ("denoising", {"domain": INTERVAL}, "data.image"),
        ("friction", {"friction": -1}, "data.friction"),
        ("friction", {"operator.reaction": 0}, "operator.reaction: friction needs a positive"),
        ("friction", {"operator.reaction": -1}, "operator.reaction"),
        ("friction", {"operator.convection": [1, 0]}, "operator: .* symmetric"),
    ],
)
def test_bad_input(model, settings, message):
    with pytest.raises(InputError, match=message):
        build(model, 8, settings)
